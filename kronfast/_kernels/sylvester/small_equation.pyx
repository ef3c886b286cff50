"""From the caller's memory to a small equation of size one in balanced units, and back.

All scalings are exact. A lane whose data are too far from one for that is left to the ordinary driver.
"""

from libc.math cimport sqrt

from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport (
    Floats, LaneSet, all_lanes, filled, finite_lanes, lanes, larger, power_below, remember, up_to, where,
)
from kronfast._kernels.base.scalars cimport is_complex, power_of_two
from kronfast._kernels.base.small_matrices cimport (
    Small, frobenius_norm, largest_part, load_small, plane_of, real_column, scale_small, small_shape, store_small,
    take_small,
)
from kronfast._kernels.base.small_units cimport balance_small, lanes_without_dust, scale_lines, write_reciprocals
from kronfast._kernels.base.views cimport View
from kronfast._kernels.sylvester.equation cimport CONTINUOUS, Problem

cdef enum:
    # Units within 2^±this leave a residual that has gained or lost two of them in range to be squared.
    SINGLE_UNITS = 12
    DOUBLE_UNITS = 100
    # An entry that is this many powers of two below the largest could underflow on the way, and no check would miss it.
    SINGLE_DUST = 50
    DOUBLE_DUST = 500


cdef inline lanes scale_of(lanes top) noexcept nogil:
    """The power of two that brings data with this largest entry to size one."""
    return where(up_to(top, 0), filled(1, &top), power_below(top))


cdef void shape_equation(SmallEquation *equation, const Problem *problem, bint interleaved,
                         const lanes *like) noexcept nogil:
    cdef int parts = 2 if is_complex(problem.kind) else 1
    equation.form, equation.sides = problem.form, 1 if problem.lyapunov else 2
    equation.coefficients[0] = small_shape(problem.m, problem.m, parts, interleaved, like)
    equation.coefficients[1] = small_shape(problem.n, problem.n, parts, interleaved, like)


cdef void carve_equation(SmallEquation *equation, Arena *arena) noexcept nogil:
    """Give one that has its shape the room for two matrices of each side."""
    cdef int k
    for k in range(equation.sides):
        equation.coefficients[k] = take_small(arena, equation.coefficients[k])
        equation.units[k] = take_small(arena, real_column(equation.coefficients[k]))
    if equation.sides == 1:
        equation.coefficients[1], equation.units[1] = equation.coefficients[0], equation.units[0]


cdef LaneSet moderate_units(Small units, const lanes *like, Arena work) noexcept nogil:
    cdef Small inverses = take_small(&work, units)
    write_reciprocals(units, inverses, like)
    return within_power(larger(largest_part(units, like), largest_part(inverses, like)),
                        SINGLE_UNITS if lanes is Floats else DOUBLE_UNITS)


cdef LaneSet load_coefficients(SmallEquation *equation, const Problem *problem, const Members *members,
                               const lanes *like, Arena work) noexcept nogil:
    """Load, balance and scale them, and return the lanes in which they are in range."""
    cdef Small *sides = equation.coefficients
    cdef lanes callers[2]   # the Frobenius norms before balancing
    cdef lanes balanced[2]  # the norms that balancing leaves
    cdef lanes scale = filled(1, like), weight, norm
    cdef LaneSet in_range = all_lanes(like), lopsided
    cdef int last = equation.sides - 1, k
    equation.balanced = 0
    for k in range(equation.sides):
        load_small(problem.pencils[k][0], members.pencils[k][0], sides[k], like)
        callers[k] = frobenius_norm(sides[k], like)
        lopsided = balance_small(sides[k], equation.units[k], &balanced[k], work)
        if lopsided:
            equation.balanced |= lopsided
            in_range &= moderate_units(equation.units[k], like, work)
    if sides[0].parts == 2 and not problem.root:  # real coefficients have the parts of Q judged apart
        in_range &= ~up_to(largest_part(plane_of(sides[0], 1), like) + largest_part(plane_of(sides[last], 1), like), 0)
    if equation.form == CONTINUOUS:
        weight, norm = callers[0] + callers[last], balanced[0] + balanced[last]
        in_range &= moderate_lanes(weight) & moderate_lanes(norm)
        scale = scale_of(norm / 2)
        for k in range(equation.sides):
            scale_small(sides[k], 1 / scale, sides[k])
    else:  # two Frobenius norms overstate what rounding does by the square root of the order
        weight = 1 + callers[0] * callers[last] * filled(1 / sqrt(<double>min(sides[0].rows, sides[1].rows)), like)
        norm = 1 + balanced[0] * balanced[last]
        in_range &= moderate_lanes(1 + callers[0] + callers[last])
    remember(&equation.scale, scale)
    remember(&equation.weight, weight / scale)
    remember(&equation.norm, norm / scale)
    return in_range


cdef LaneSet load_right_side(View first, char *const *members, Small c, lanes *scale) noexcept nogil:
    """Load the matrices over a power of two, which `scale` receives. Return the lanes in which they are in range."""
    load_small(first, members, c, scale)
    scale[0] = scale_of(largest_part(c, scale))
    cdef lanes dust = scale[0] * filled(power_of_two(-(SINGLE_DUST if lanes is Floats else DOUBLE_DUST)), scale)
    cdef LaneSet in_range = moderate_lanes(scale[0]) & lanes_without_dust(c, dust)
    scale_small(c, 1 / scale[0], c)
    return in_range


cdef void enter_units(const SmallEquation *equation, bint both_sides, Small c, const lanes *like,
                      Arena work) noexcept nogil:
    """C becomes D⁻¹ C D′⁻¹, or only D⁻¹ C."""
    if not equation.balanced:
        return
    cdef Small rows = take_small(&work, equation.units[0]), cols = take_small(&work, equation.units[1])
    write_reciprocals(equation.units[0], rows, like)
    write_reciprocals(equation.units[1], cols, like)
    scale_lines(c, rows, &cols if both_sides else NULL, c, like)


cdef LaneSet write_solutions(const SmallEquation *equation, bint both_sides, Small y, lanes scale, LaneSet chosen,
                             View first, char *const *members, Arena work) noexcept nogil:
    """Store scale·D Y D′, or only scale·D Y, in the chosen lanes. Return those of them in which it did not overflow."""
    cdef Small out = take_small(&work, y), cols = equation.units[1]
    if equation.balanced:
        scale_lines(y, equation.units[0], &cols if both_sides else NULL, out, &scale)
    scale_small(out if equation.balanced else y, scale, out)
    chosen &= finite_lanes(largest_part(out, &scale))
    store_small(out, chosen, first, members, &scale)
    return chosen
