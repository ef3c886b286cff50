"""Small standard equations from the caller's memory and back: a lone one, or one in each lane of a vector.

A member is written only if it is proved to be well conditioned, and its residual is small in norm and entry by entry.
The Schur path would report nothing of it either. Any other is left as it was, for the ordinary driver.
No lane's bits depend on its neighbours.
"""

from libc.math cimport sqrt

from kronfast._kernels.base.arenas cimport CACHE_LINE, Arena, aligned_arena_on, check_fences
from kronfast._kernels.base.lanes cimport (
    Doubles, Floats, LaneSet, all_lanes, at_most, filled, finite_lanes, lane_count, lanes, larger, power_below,
    precision_of, recall, remember, up_to, where,
)
from kronfast._kernels.base.scalars cimport Kind, epsilon, is_complex, is_single, power_of_two
from kronfast._kernels.base.small_matrices cimport (
    Small, add_small, frobenius_norm, largest_part, load_small, real_column, scale_small, small_shape, store_small,
    symmetrize, take_small,
)
from kronfast._kernels.base.small_units cimport (
    balance_small, equal_lanes, hermitian_lanes, lanes_without_dust, scale_lines, write_reciprocals,
)
from kronfast._kernels.base.views cimport View
from kronfast._kernels.sylvester.equation cimport CHOOSE, CONTINUOUS, DIRECT, SMALL_DOUBLING, Path, Problem
from kronfast._kernels.sylvester.paths cimport can_pack, small_path
from kronfast._kernels.sylvester.small_direct cimport apply_inverse, direct_bytes, invert_operator
from kronfast._kernels.sylvester.small_doubling cimport apply_stages, find_stages, stages_bytes
from kronfast._kernels.sylvester.small_equation cimport SmallEquation, room_for_either_side, solution_shape
from kronfast._kernels.sylvester.small_residual cimport accurate_lanes, residual_bytes, subtract_terms

cdef enum:
    # One step is the rule where any is needed. The second is for entries that the first had not reached.
    MOST_REFINEMENTS = 2


cdef inline LaneSet within_powers(lanes x, int single, int double_) noexcept nogil:
    """The lanes in which x lies within 2^±this, for the one or the other precision."""
    cdef double limit = power_of_two(single if lanes is Floats else double_)
    return up_to(x, limit) & at_most(filled(1 / limit, &x), x)


cdef inline lanes scale_of(lanes top) noexcept nogil:
    """The power of two that brings data with this largest entry to size one."""
    return where(up_to(top, 0), filled(1, &top), power_below(top))


cdef inline LaneSet moderate_lanes(lanes size) noexcept nogil:
    """Those in which a size can be squared, or divided by another, with room to spare."""
    return within_powers(size, 40, 300)


cdef void shape_equation(SmallEquation *equation, const Problem *problem, bint interleaved,
                         const lanes *like) noexcept nogil:
    cdef int parts = 2 if is_complex(problem.kind) else 1
    equation.form, equation.sides = problem.form, 1 if problem.lyapunov else 2
    equation.coefficients[0] = small_shape(problem.m, problem.m, parts, interleaved, like)
    equation.coefficients[1] = small_shape(problem.n, problem.n, parts, interleaved, like)


cdef size_t small_bytes_as(const Problem *problem, bint interleaved, const lanes *like) noexcept nogil:
    cdef SmallEquation equation
    cdef size_t inverse = 0
    shape_equation(&equation, problem, interleaved, like)
    cdef size_t square = room_for_either_side(&equation)
    if small_path(problem, False) == SMALL_DOUBLING:
        inverse = stages_bytes(&equation, like)
    else:
        inverse = direct_bytes(&equation, False, like)
    if small_path(problem, can_pack(problem)) == DIRECT:
        inverse = max(inverse, direct_bytes(&equation, can_pack(problem), like))
    # Each side and its units; the right side, the solution and the residual.
    return CACHE_LINE + (2 * equation.sides + 3) * square + inverse + residual_bytes(&equation)


cdef void carve_as(SmallSolver *solver, Arena arena, bint interleaved, const lanes *like) noexcept nogil:
    cdef SmallEquation *equation = &solver.equation
    cdef int k
    shape_equation(equation, solver.problem, interleaved, like)
    for k in range(equation.sides):
        equation.coefficients[k] = take_small(&arena, equation.coefficients[k])
        equation.units[k] = take_small(&arena, real_column(equation.coefficients[k]))
    if equation.sides == 1:
        equation.coefficients[1], equation.units[1] = equation.coefficients[0], equation.units[0]
    solver.right_side = take_small(&arena, solution_shape(equation, like))
    solver.for_inverse, solver.sources[0][0] = arena, NULL


cdef LaneSet moderate_units(Small units, const lanes *like, Arena work) noexcept nogil:
    """The lanes in which a residual that has gained or lost two of these units can still be squared."""
    cdef Small inverses = take_small(&work, units)
    write_reciprocals(units, inverses, like)
    return within_powers(larger(largest_part(units, like), largest_part(inverses, like)), 12, 100)


cdef LaneSet load_coefficients(SmallSolver *solver, const Members *members, const lanes *like) noexcept nogil:
    """Load, balance and scale them, and return the lanes in which they are in range."""
    cdef SmallEquation *equation = &solver.equation
    cdef Small *sides = equation.coefficients
    cdef lanes callers[2]   # the Frobenius norms before balancing
    cdef lanes balanced[2]  # the norms that balancing leaves
    cdef lanes scale = filled(1, like), weight, norm
    cdef LaneSet in_range = all_lanes(like), lopsided
    cdef int last = equation.sides - 1, k
    equation.balanced = 0
    for k in range(equation.sides):
        load_small(solver.problem.pencils[k][0], members.coefficients[k], sides[k], like)
        callers[k] = frobenius_norm(sides[k], like)
        lopsided = balance_small(sides[k], equation.units[k], &balanced[k], solver.for_inverse)
        if lopsided:
            equation.balanced |= lopsided
            in_range &= moderate_units(equation.units[k], like, solver.for_inverse)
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


cdef bint has_new_coefficients(SmallSolver *solver, const Members *members, Py_ssize_t count) noexcept nogil:
    cdef bint changed = False
    cdef Py_ssize_t lane
    cdef int k
    for k in range(solver.equation.sides):
        for lane in range(count):
            changed = changed or solver.sources[k][lane] != members.coefficients[k][lane]
            solver.sources[k][lane] = members.coefficients[k][lane]
    return changed


cdef void invert_for(SmallSolver *solver, bint hermitian, const lanes *like) noexcept nogil:
    """Make the inverse that suits such right sides, unless it is at hand."""
    cdef bint packed = hermitian and can_pack(solver.problem)
    cdef Path path = small_path(solver.problem, packed)
    if path == solver.path and (path == SMALL_DOUBLING or packed == solver.packed):
        return
    solver.path, solver.packed, solver.work = path, packed, solver.for_inverse
    if path == DIRECT:
        solver.solvable = solver.in_range & invert_operator(&solver.equation, packed, &solver.inverse, like,
                                                            &solver.work)
    else:
        solver.solvable = find_stages(&solver.equation, solver.in_range, solver.problem.require_stable,
                                      epsilon(precision_of(like)), &solver.stages, like, &solver.work)


cdef void solve_in_place(const SmallSolver *solver, bint hermitian, Small x, const lanes *like,
                         Arena work) noexcept nogil:
    if solver.path == SMALL_DOUBLING:
        apply_stages(&solver.equation, &solver.stages, hermitian, x, like, work)
        return
    apply_inverse(solver.inverse, solver.packed, x, like, work)
    if hermitian and not solver.packed:
        symmetrize(x, like)


cdef LaneSet write_solutions(const SmallEquation *equation, Small y, lanes scale, LaneSet chosen,
                             const Members *members, View x, Arena work) noexcept nogil:
    """Store scale·D Y D′ in the chosen lanes, and return those of them in which it did not overflow."""
    cdef Small out = take_small(&work, y)
    if equation.balanced:
        scale_lines(y, equation.units[0], equation.units[1], out, &scale)
    scale_small(out if equation.balanced else y, scale, out)
    chosen &= finite_lanes(largest_part(out, &scale))
    store_small(out, chosen, x, members.x, &scale)
    return chosen


cdef LaneSet solve_lanes(SmallSolver *solver, LaneSet wanted, bint hermitian, lanes q_norm, lanes scale,
                         const Members *members, View x) noexcept nogil:
    """Solve, check and refine the wanted lanes of the loaded right side. Return those that were written."""
    cdef const SmallEquation *equation = &solver.equation
    invert_for(solver, hermitian, &scale)
    wanted &= solver.solvable
    if not wanted:
        return 0
    cdef Arena work = solver.work
    cdef Small y = take_small(&work, solver.right_side), residual = take_small(&work, y)
    cdef LaneSet written = 0, accurate
    cdef lanes one = filled(1, &scale)
    cdef int step
    scale_small(solver.right_side, one, y)
    solve_in_place(solver, hermitian, y, &scale, work)
    for step in range(MOST_REFINEMENTS + 1):
        scale_small(solver.right_side, one, residual)
        subtract_terms(equation, hermitian, y, residual, &scale, work)
        accurate = wanted & accurate_lanes(equation, hermitian, y, residual, q_norm, work)
        if accurate:
            written |= write_solutions(equation, y, scale, accurate, members, x, work)
        wanted &= ~accurate
        if not wanted or step == MOST_REFINEMENTS:
            break
        if hermitian:
            symmetrize(residual, &scale)
        solve_in_place(solver, hermitian, residual, &scale, work)
        add_small(residual, one, y)
    return written


cdef void enter_units(const SmallEquation *equation, Small c, const lanes *like, Arena work) noexcept nogil:
    """C becomes D⁻¹ C D′⁻¹."""
    cdef Small rows = take_small(&work, equation.units[0]), cols = take_small(&work, equation.units[1])
    write_reciprocals(equation.units[0], rows, like)
    write_reciprocals(equation.units[1], cols, like)
    scale_lines(c, rows, cols, c, like)


cdef LaneSet symmetric_lanes(const SmallSolver *solver, LaneSet wanted, bint known_hermitian,
                             const lanes *like) noexcept nogil:
    """The wanted lanes whose solution is Hermitian: the two sides are one, and the right side is Hermitian."""
    cdef const Small *sides = &solver.equation.coefficients[0]
    if solver.equation.sides == 2:
        if sides[0].rows != sides[1].rows:
            return 0
        wanted &= equal_lanes(sides[0], sides[1], like) & equal_lanes(solver.equation.units[0],
                                                                      solver.equation.units[1], like)
    return hermitian_lanes(solver.right_side, wanted, like, solver.work) if wanted and not known_hermitian else wanted


cdef LaneSet solve_as(SmallSolver *solver, const Members *members, bint known_hermitian, View q, View x,
                      const lanes *like) noexcept nogil:
    cdef Small c = solver.right_side
    if has_new_coefficients(solver, members, lane_count(like) if c.interleaved else 1):
        solver.in_range = load_coefficients(solver, members, like)
        solver.path, solver.work = CHOOSE, solver.for_inverse
    if not solver.in_range:
        return 0
    load_small(q, members.q, c, like)
    cdef lanes scale = scale_of(largest_part(c, like))
    # An entry so far below the largest could underflow on the way, and no check would miss it.
    cdef lanes dust = scale * filled(power_of_two(-50 if lanes is Floats else -500), like)
    cdef LaneSet wanted = solver.in_range & moderate_lanes(scale) & lanes_without_dust(c, dust), written = 0
    scale_small(c, 1 / scale, c)
    scale /= recall(&solver.equation.scale, like)
    cdef lanes q_norm = frobenius_norm(c, like)
    cdef LaneSet hermitian = symmetric_lanes(solver, wanted, known_hermitian, like)
    if solver.equation.balanced:
        enter_units(&solver.equation, c, like, solver.work)
    if wanted & ~hermitian:
        written = solve_lanes(solver, wanted & ~hermitian, False, q_norm, scale, members, x)
    if hermitian:
        symmetrize(c, like)
        written |= solve_lanes(solver, hermitian, True, q_norm, scale, members, x)
    check_fences(solver.work)
    return written


cdef Py_ssize_t members_at_once(Kind kind) noexcept nogil:
    return lane_count(<Floats *>NULL) if is_single(kind) else lane_count(<Doubles *>NULL)


cdef size_t small_bytes(const Problem *problem, bint interleaved) noexcept nogil:
    if is_single(problem.kind):
        return small_bytes_as(problem, interleaved, <Floats *>NULL)
    return small_bytes_as(problem, interleaved, <Doubles *>NULL)


cdef void carve_small(SmallSolver *solver, void *memory, size_t size, const Problem *problem,
                      bint interleaved) noexcept nogil:
    """Lay out a solver in its small_bytes, however they are aligned. The problem must outlive it."""
    cdef Arena arena = aligned_arena_on(memory, size - CACHE_LINE)
    solver.problem = problem
    if is_single(problem.kind):
        carve_as(solver, arena, interleaved, <Floats *>NULL)
    else:
        carve_as(solver, arena, interleaved, <Doubles *>NULL)


cdef LaneSet solve_small(SmallSolver *solver, const Members *members, bint known_hermitian, View q,
                         View x) noexcept nogil:
    """Return the lanes whose solutions were written: all or none for a lone member. X may be Q."""
    if is_single(solver.problem.kind):
        return solve_as(solver, members, known_hermitian, q, x, <Floats *>NULL)
    return solve_as(solver, members, known_hermitian, q, x, <Doubles *>NULL)
