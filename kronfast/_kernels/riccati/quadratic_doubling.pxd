from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport LaneSet, filled, lanes, up_to
from kronfast._kernels.base.small_matrices cimport Small
from kronfast._kernels.riccati.terms cimport Coefficients

cdef size_t doubling_bytes(const Coefficients *equation) noexcept nogil
cdef LaneSet find_by_doubling(const Coefficients *equation, LaneSet wanted, Small x, lanes *shift,
                              Arena work) noexcept nogil


cdef inline int most_steps(bint single) noexcept nogil:
    """These reach a pole that is a few hundred eps from the boundary, which is barely stable."""
    return 18 if single else 47


# With a shift γ, a pole λ becomes  offset + weight/(λ − γ).  That is Cayley's (λ + γ)/(λ − γ) in continuous time. In
# discrete time it is (γλ − 1)/(λ − γ), which draws the poles of a finely sampled plant away from 1.

cdef inline bint is_shifted(const Coefficients *equation, lanes shift) noexcept nogil:
    return not (equation.discrete and up_to(shift, 0))


cdef inline lanes offset_of(const Coefficients *equation, lanes shift) noexcept nogil:
    return shift if equation.discrete else filled(1, &shift)


cdef inline lanes weight_of(const Coefficients *equation, lanes shift) noexcept nogil:
    return (shift - 1) * (shift + 1) if equation.discrete else 2 * shift


cdef inline lanes rate_of(const Coefficients *equation, lanes shift) noexcept nogil:
    """A pole that is moved to the radius 1 − δ had a margin of at least half of this times δ."""
    if not is_shifted(equation, shift):
        return filled(1, &shift)
    return (shift - 1) / (shift + 1) if equation.discrete else shift
