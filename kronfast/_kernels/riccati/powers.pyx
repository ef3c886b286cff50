"""The powers P, P², P⁴, … of the closed loop C, with its poles moved as doubling moved them.

They sum Smith's series for Newton's correction, and where they decay they prove that C is stable.
"""

from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport (
    Floats, LaneSet, all_lanes, filled, lanes, larger, precision_of, root_of, up_to, where,
)
from kronfast._kernels.base.scalars cimport Kind, condition_limit, epsilon
from kronfast._kernels.base.small_factorizations cimport inversion_bytes, invert_small
from kronfast._kernels.base.small_matrices cimport (
    Small, add_small, add_to_diagonal, copy_small, frobenius_norm, keep_lanes, room_for_small, scale_small,
    squared_norm, symmetrize, take_small,
)
from kronfast._kernels.base.small_products cimport ADD, REPLACE, multiply_hermitian, multiply_small
from kronfast._kernels.riccati.quadratic_doubling cimport is_shifted, most_steps, offset_of, rate_of, weight_of
from kronfast._kernels.riccati.terms cimport Candidate, Coefficients, deepest, relative_size
from kronfast._kernels.sylvester.conditioning cimport MARGIN_ULPS
from kronfast._kernels.sylvester.small_equation cimport update_by_sandwich

# The terms that a correction leaves out are at most this share of it, so that its size tells the error of X.
cdef double LARGEST_REMAINDER = 0.05


cdef size_t powers_bytes(const Coefficients *equation) noexcept nogil:
    return 6 * room_for_small(equation.f) + inversion_bytes(equation.f)


cdef void write_first_terms(const Coefficients *equation, const Candidate *candidate, lanes shift, Small power,
                            Arena work) noexcept nogil:
    """Write P, and turn the residual into the first term of the series."""
    cdef Small term = candidate.residual
    cdef lanes weight = weight_of(equation, shift)
    if equation.has_mass:
        multiply_small(equation.mass_inverse, candidate.closed_loop, c'N', REPLACE, power, &shift)
        update_by_sandwich(equation.mass_inverse, term, equation.mass_inverse, True, REPLACE, term, &shift, work)
    else:
        copy_small(candidate.closed_loop, power)
    if is_shifted(equation, shift):
        add_to_diagonal(power, -shift)
        invert_small(power, &shift, work)
        update_by_sandwich(power, term, power, True, REPLACE, term, &shift, work)
        scale_small(term, weight, term)
        scale_small(power, weight, power)
        add_to_diagonal(power, offset_of(equation, shift))


cdef LaneSet correct(const Coefficients *equation, const Candidate *candidate, LaneSet wanted, lanes shift,
                     bint thoroughly, lanes *change, lanes *leeway, Arena work) noexcept nogil:
    """Take a step of Newton's method, which replaces the residual. Return the wanted lanes in which C is stable.

    The step is summed to the rounding of X, or `thoroughly` to its own, which faint entries may need. `change` is its
    relative_size. A power must decay too soon, and after too low a hump, for rounding to be why. The proof holds for
    any closed loop within `leeway` of this one, in the Frobenius norm.
    """
    cdef Kind kind = precision_of(&shift)
    cdef Small power = take_small(&work, equation.f), other = take_small(&work, equation.f), step = candidate.residual
    cdef lanes order = filled(power.rows, &shift), hump = order, size
    cdef lanes norm = larger(frobenius_norm(candidate.closed_loop, &shift), rate_of(equation, shift))
    cdef lanes sensitivity = 1 / rate_of(equation, shift)  # of the first power that has decayed, to a change in C
    cdef LaneSet summed = 0, growing = wanted, ending
    if equation.has_mass:  # this is at least 1/‖E‖₂
        sensitivity *= frobenius_norm(equation.mass_inverse, &shift) / root_of(order)
    write_first_terms(equation, candidate, shift, power, work)
    for _ in range(most_steps(lanes is Floats)):
        size = squared_norm(power, &shift)
        hump = larger(hump, size)
        wanted &= up_to(norm * sensitivity, 1 / (4 * MARGIN_ULPS * epsilon(kind)))  # ‖Pᵏ‖ ≤ 1/2 proves rate/4k
        wanted &= up_to(norm * sensitivity * (hump - order), condition_limit(kind))
        if wanted != all_lanes(&shift):  # a lane that is done is frozen, so that its neighbours do not change its bits
            keep_lanes(power, wanted, &shift)
        multiply_small(power, step, c'N', REPLACE, other, &shift)
        multiply_hermitian(other, power, ADD, step, &shift)
        ending = wanted & up_to(size * size, epsilon(kind) if thoroughly else LARGEST_REMAINDER)
        if ending:
            change[0] = relative_size(step, candidate.x, equation.q, deepest(&shift), &shift, work)
            ending &= up_to(size * size * change[0], epsilon(kind))
        summed, wanted = summed | ending, wanted & ~ending
        if not wanted:
            break
        growing &= wanted & ~up_to(size, 0.25)
        sensitivity = where(growing, 2 * sensitivity, sensitivity)
        multiply_small(power, power, c'N', REPLACE, other, &shift)
        power, other = other, power
    leeway[0] = 1 / (16 * sensitivity * (hump - order + 1))
    keep_lanes(step, summed, &shift)
    symmetrize(step, &shift)
    add_small(step, filled(1, &shift), candidate.x)
    return summed
