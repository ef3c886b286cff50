from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.sylvester.equation cimport Factors, Outcome, Scratch

cdef Outcome solve_by_hessenberg(Factors *factors, const Scratch *scratch, scalar *y) noexcept nogil
