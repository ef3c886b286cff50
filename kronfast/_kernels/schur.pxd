from kronfast._kernels.scalars cimport complex128, scalar

cdef bint hessenberg_qr(Py_ssize_t n, scalar *h, Py_ssize_t ldh, scalar *z, Py_ssize_t ldz) noexcept nogil
cdef bint schur_form(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, bint lapack_only, scalar *work) noexcept nogil
cdef double read_eigenvalues(Py_ssize_t n, const scalar *t, complex128 *values, Py_ssize_t step) noexcept nogil
