from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.sylvester.equation cimport Factors

cdef double solve_triangular(const Factors *factors, bint adjoint, bint hermitian, scalar *y,
                             scalar *work) noexcept nogil
