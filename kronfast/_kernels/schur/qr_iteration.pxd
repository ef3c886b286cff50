from kronfast._kernels.base.scalars cimport complex128, scalar

cdef Py_ssize_t window_start(scalar *h, Py_ssize_t ld, Py_ssize_t last) noexcept nogil
cdef bint hessenberg_qr(Py_ssize_t n, scalar *h, Py_ssize_t ldh, scalar *z, Py_ssize_t ldz, Py_ssize_t top,
                        Py_ssize_t last) noexcept nogil
cdef double read_eigenvalues(Py_ssize_t n, const scalar *t, complex128 *values, Py_ssize_t step) noexcept nogil
