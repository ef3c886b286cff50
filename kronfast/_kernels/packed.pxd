from kronfast._kernels.equation cimport Factors, Outcome
from kronfast._kernels.scalars cimport scalar

cdef enum:
    # Up to this order, the n(n + 1)/2 equations of a symmetric solution are solved faster than a Schur form is found.
    LARGEST_PACKED = 4

cdef Outcome solve_packed(const Factors *factors, scalar *y) noexcept nogil
