from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, scalar

cdef bint is_hermitian_coefficient(Py_ssize_t n, const scalar *a) noexcept nogil
cdef size_t hermitian_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef bint diagonalize_if_hermitian(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, Arena work) noexcept nogil
