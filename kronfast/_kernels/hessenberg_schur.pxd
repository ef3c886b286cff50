from kronfast._kernels.equation cimport Factors, Outcome, Scratch
from kronfast._kernels.scalars cimport scalar

cdef Outcome solve_by_hessenberg(Factors *factors, const Scratch *scratch, scalar *y) noexcept nogil
