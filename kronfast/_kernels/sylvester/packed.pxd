from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.sylvester.equation cimport Factors, Outcome

cdef enum:
    # Up to this order, the n(n + 1)/2 equations of a symmetric solution are solved faster than a Schur form is found.
    LARGEST_PACKED = 4

cdef Outcome solve_packed(const Factors *factors, scalar *y) noexcept nogil
