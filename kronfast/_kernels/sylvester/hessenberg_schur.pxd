from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.sylvester.equation cimport Factors, Outcome, Problem

cdef size_t hessenberg_schur_bytes(const Problem *problem) noexcept nogil
cdef Outcome solve_by_hessenberg(Factors *factors, scalar *y, Arena work) noexcept nogil
