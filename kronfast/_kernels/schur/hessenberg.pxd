from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, scalar

cdef size_t hessenberg_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef void reflect_to_hessenberg(Py_ssize_t n, scalar *a, Py_ssize_t ld, scalar *t, Arena work) noexcept nogil
cdef void hessenberg_form(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, bint lapack_only,
                          Arena work) noexcept nogil
