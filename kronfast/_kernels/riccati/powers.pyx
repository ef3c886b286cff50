"""The powers P, P², P⁴, … of the closed loop C, or in continuous time of P = I + 2γ (C − γI)⁻¹."""

from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport (
    Floats, LaneSet, all_lanes, at_most, filled, lanes, larger, precision_of, up_to,
)
from kronfast._kernels.base.scalars cimport Kind, condition_limit, epsilon
from kronfast._kernels.base.small_factorizations cimport inversion_bytes, invert_small
from kronfast._kernels.base.small_matrices cimport (
    Small, add_small, add_to_diagonal, copy_small, frobenius_norm, keep_lanes, room_for_small, scale_small,
    squared_norm, symmetrize, take_small,
)
from kronfast._kernels.base.small_products cimport ADD, REPLACE, multiply_hermitian, multiply_small
from kronfast._kernels.riccati.quadratic_doubling cimport most_steps
from kronfast._kernels.riccati.terms cimport Candidate, Coefficients, transform_by

cdef enum:
    # Stable means a margin of 100·eps·‖C‖, and ‖Pᵏ‖ ≤ 1/2 proves one of 1/2k, or of γ/4k in continuous time.
    MARGIN_ULPS = 400

# The terms that a correction leaves out are at most this share of it, so that its size tells the error of X.
cdef double LARGEST_REMAINDER = 0.1


cdef size_t powers_bytes(const Coefficients *equation) noexcept nogil:
    return 3 * room_for_small(equation.f) + inversion_bytes(equation.f)


cdef void write_first_power(const Coefficients *equation, const Candidate *candidate, lanes shift, Small power,
                            const Small *right_side, Arena work) noexcept nogil:
    """Also turn a residual, unless it is null, into the first term of Smith's series for the correction."""
    if equation.has_mass:
        multiply_small(equation.mass_inverse, candidate.closed_loop, c'N', REPLACE, power, &shift)
        if right_side != NULL:
            transform_by(equation.mass_inverse, right_side[0], &shift, work)
    else:
        copy_small(candidate.closed_loop, power)
    if equation.discrete:
        return
    add_to_diagonal(power, -shift)
    invert_small(power, &shift, work)
    if right_side != NULL:
        transform_by(power, right_side[0], &shift, work)
        scale_small(right_side[0], 2 * shift, right_side[0])
    scale_small(power, 2 * shift, power)
    add_to_diagonal(power, filled(1, &shift))


cdef LaneSet prove_stable(const Coefficients *equation, const Candidate *candidate, LaneSet wanted, lanes shift,
                          Arena work) noexcept nogil:
    """Return the wanted lanes in which a power decays too soon, and after too low a hump, for rounding to be why."""
    cdef Kind kind = precision_of(&shift)
    cdef Small power = take_small(&work, equation.f), square = take_small(&work, equation.f)
    cdef lanes order = filled(power.rows, &shift), hump = order, size
    # ‖C‖ over the margin that the present power would prove.
    cdef lanes stiffness = frobenius_norm(candidate.closed_loop, &shift)
    cdef LaneSet proved = 0
    if equation.has_mass:
        stiffness *= frobenius_norm(equation.mass_inverse, &shift)
    stiffness = larger(stiffness if equation.discrete else stiffness / shift, filled(1, &shift))
    write_first_power(equation, candidate, shift, power, NULL, work)
    while True:
        size = squared_norm(power, &shift)
        hump = larger(hump, size)
        wanted &= up_to(stiffness, 1 / (MARGIN_ULPS * epsilon(kind)))
        wanted &= up_to(stiffness * (hump - order), condition_limit(kind))
        proved |= wanted & up_to(size, 0.25)
        wanted &= ~proved
        if not wanted:
            return proved
        if wanted != all_lanes(&shift):  # further powers would be subnormal, and slow
            keep_lanes(power, wanted, &shift)
        multiply_small(power, power, c'N', REPLACE, square, &shift)
        power, square, stiffness = square, power, 2 * stiffness


cdef LaneSet correct(const Coefficients *equation, const Candidate *candidate, LaneSet wanted, lanes shift,
                     bint thoroughly, Arena work) noexcept nogil:
    """Take a step of Newton's method, which replaces the residual. Return the wanted lanes whose series converged.

    It is summed to the rounding of X, or `thoroughly` to its own, which small entries may need.
    """
    cdef Small power = take_small(&work, equation.f), other = take_small(&work, equation.f), step = candidate.residual
    cdef LaneSet summed = 0, ending
    cdef double eps = epsilon(precision_of(&shift))
    cdef lanes size, negligible = filled(eps / 4, &shift) * frobenius_norm(candidate.x, &shift)
    write_first_power(equation, candidate, shift, power, &step, work)
    for _ in range(most_steps(lanes is Floats)):
        size = squared_norm(power, &shift)
        wanted &= up_to(size, condition_limit(precision_of(&shift)))
        if wanted != all_lanes(&shift):
            keep_lanes(power, wanted, &shift)
        multiply_small(power, step, c'N', REPLACE, other, &shift)
        multiply_hermitian(other, power, ADD, step, &shift)
        ending = wanted & up_to(size * size, eps if thoroughly else LARGEST_REMAINDER)
        if ending and not thoroughly:
            ending &= at_most(size * size * frobenius_norm(step, &shift), negligible)
        summed, wanted = summed | ending, wanted & ~ending
        if not wanted:
            break
        multiply_small(power, power, c'N', REPLACE, other, &shift)
        power, other = other, power
    keep_lanes(step, summed, &shift)
    symmetrize(step, &shift)
    add_small(step, filled(1, &shift), candidate.x)
    return summed
