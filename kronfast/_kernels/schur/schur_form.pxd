from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.base.team cimport LowerBlas

cdef bint schur_form(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, bint lapack_only, LowerBlas lower_blas,
                     scalar *work) noexcept nogil
