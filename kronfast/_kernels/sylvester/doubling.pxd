from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.sylvester.equation cimport Factors, Outcome, Problem

cdef size_t doubling_bytes(const Problem *problem) noexcept nogil
cdef Outcome solve_by_doubling(Factors *factors, bint hermitian, scalar *y, Arena work) noexcept nogil
