from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, scalar

cdef size_t deflation_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef bint iterate_with_early_deflation(Py_ssize_t n, scalar *h, scalar *z, Py_ssize_t ld,
                                       Arena work) noexcept nogil
