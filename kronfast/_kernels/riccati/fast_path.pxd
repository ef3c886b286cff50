from libc.math cimport sqrt

from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport LaneSet
from kronfast._kernels.base.scalars cimport Kind, epsilon
from kronfast._kernels.riccati.equation cimport Riccati, Scaled

# The lanes that are solved, those that have an X for Newton's method to start from, and those that could be tried.
cdef struct Outcome:
    LaneSet solved, converged, divisible

# The excess of a residual: with the small entries followed as far as ever, and only to eps of the largest.
cdef struct Assessment:
    double excess, shallow_excess
    double weight_condition  # of R + BᴴXB, or 1
    double swamping          # the most that the terms of a diagonal entry exceed its weight in Q, where it has one

# The same two for the relative_size of a step, but the second only to √eps.
cdef struct Change:
    double deep, shallow

cdef size_t fast_path_bytes(const Riccati *given, bint interleaved) noexcept nogil
cdef Outcome solve_by_doubling(const Scaled *members, LaneSet wanted, bint interleaved, bint with_gain,
                               Arena work) noexcept nogil
cdef Assessment assess(const Scaled *scaled, Arena work) noexcept nogil
cdef Change measure_step(const Scaled *scaled, Arena work) noexcept nogil


cdef inline double settled_step(Kind kind) noexcept nogil:
    """After a step of this relative size, quadratic convergence leaves only rounding.

    A residual that passes is not enough. Where the control is cheap, one did with X wrong in its eighth digit.
    """
    return 8 * sqrt(epsilon(kind))


cdef inline double tolerated_step(Kind kind) noexcept nogil:
    """Steps that rounding keeps longer than this leave less than a quarter of the digits."""
    return sqrt(sqrt(epsilon(kind)))


cdef inline double trusted_weight(Kind kind) noexcept nogil:
    """The condition up to which R + BᴴXB gives the gain. The residual cannot tell, since it shares the error."""
    return 1 / sqrt(epsilon(kind))
