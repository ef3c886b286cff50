from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.sylvester.equation cimport Factors, Outcome, Scratch

cdef Outcome solve_by_doubling(Factors *factors, const Scratch *scratch, bint hermitian, scalar *y) noexcept nogil
