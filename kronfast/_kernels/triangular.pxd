from kronfast._kernels.equation cimport Factors
from kronfast._kernels.scalars cimport scalar

cdef double solve_triangular(const Factors *factors, bint adjoint, bint hermitian, scalar *y,
                             scalar *work) noexcept nogil
