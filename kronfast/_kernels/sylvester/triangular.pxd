from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.sylvester.equation cimport Factors, Problem

cdef size_t triangular_bytes(const Problem *problem) noexcept nogil
cdef double solve_triangular(const Factors *factors, bint adjoint, bint hermitian, scalar *y, Arena work) noexcept nogil
