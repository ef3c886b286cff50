from kronfast._kernels.base.scalars cimport scalar

cdef void hessenberg_form(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, bint lapack_only,
                          scalar *work) noexcept nogil
