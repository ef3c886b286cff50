from kronfast._kernels.scalars cimport scalar
from kronfast._kernels.team cimport LowerBlas

cdef bint schur_form(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, bint lapack_only, LowerBlas lower_blas,
                     scalar *work) noexcept nogil
