from kronfast._kernels.scalars cimport scalar

cdef bint schur_form(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, bint lapack_only, scalar *work) noexcept nogil
