from kronfast._kernels.base.scalars cimport real_scalar

cdef bint iterate_with_early_deflation(Py_ssize_t n, real_scalar *h, real_scalar *z, Py_ssize_t ld, int threads,
                                       real_scalar *work) noexcept nogil
