from kronfast._kernels.equation cimport Factors, Outcome, Scratch
from kronfast._kernels.scalars cimport scalar

cdef Outcome solve_by_doubling(Factors *factors, const Scratch *scratch, bint hermitian, scalar *y) noexcept nogil
