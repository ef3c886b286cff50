from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, scalar
from kronfast._kernels.schur.pencil cimport Method

cdef size_t schur_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef Method schur_form(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, bint lapack_only, Arena work) noexcept nogil
