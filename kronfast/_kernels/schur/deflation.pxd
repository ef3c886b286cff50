from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, real_scalar

cdef size_t deflation_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef bint iterate_with_early_deflation(Py_ssize_t n, real_scalar *h, real_scalar *z, Py_ssize_t ld,
                                       Arena work) noexcept nogil
