"""The driver for algebraic Riccati equations: doubling, and behind it the Schur method in several units."""

from libc.math cimport NAN, sqrt

from kronfast._kernels.base.arenas cimport (
    Arena, check_fences, counting_arena, room_for_entries, room_for_ints, take, take_arena, take_entries, take_ints,
)
from kronfast._kernels.base.dense cimport largest, load, one_norm
from kronfast._kernels.base.factorizations cimport invert, invert_bytes
from kronfast._kernels.base.lanes cimport LaneSet
from kronfast._kernels.base.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, complex64, complex128, epsilon, exponent_of, scalar,
)
from kronfast._kernels.base.statuses cimport ILL_CONDITIONED, NOT_STABLE, OK, SINGULAR, Status, worse
from kronfast._kernels.base.units cimport apply_powers, equilibration_bytes, find_equilibration
from kronfast._kernels.base.views cimport View
from kronfast._kernels.riccati.blocks cimport (
    Block, block_bytes, clear_solution, extract_block, insert_solution, label_blocks,
)
from kronfast._kernels.riccati.equation cimport (
    BOUNDARY_EIGENVALUE, CHOOSE, DOUBLING, DOUBLING_AND_NEWTON, LANES, NO_CAUSE, NOT_STABILIZED, QZ,
    SCHUR, SINGULAR_E, SINGULAR_PENCIL, SINGULAR_R, Path, Riccati, Scaled, Solution, Verdict, is_given,
)
from kronfast._kernels.riccati.fast_path cimport Outcome, fast_path_bytes, solve_by_doubling
from kronfast._kernels.riccati.newton cimport newton_bytes, refine_and_judge
from kronfast._kernels.riccati.scaling cimport (
    AS_GIVEN, BALANCED, CHEAP, OF_SOLUTION, REACHABLE, Units, carve_scaled, check_arguments, raise_weights,
    restore_solution, scale_equation, scaling_bytes,
)
from kronfast._kernels.riccati.schur_method cimport (
    ANYWHERE, CLEAR, CROSSING, Subspace, schur_method_bytes, solve_by_subspace,
)
from kronfast._kernels.sylvester.small_driver cimport members_at_once

cdef enum:
    # In the lanes a member takes a third of its time alone at order 6, and as long at 24.
    LARGEST_INTERLEAVED = 20
    # These take R down to eps^(3/2). Little below that, the slow poles are lost in the rounding of the fast ones.
    COST_STAGES = 5

# What the attempts on one equation have come to.
cdef struct Search:
    RiccatiSolver *solver
    const Riccati *given
    const Solution *wanted
    Status status  # of the best candidate, which is in `wanted` already
    bint is_over


cdef Py_ssize_t lanes_for(const Riccati *given, Py_ssize_t count, Path forced) noexcept nogil:
    """How many members of a batch go at a time. Alone, a member takes about 1 + width/order times as long."""
    cdef Py_ssize_t order = max(given.a.rows, given.b.cols), width = members_at_once(given.a.kind)
    if order > LARGEST_INTERLEAVED or forced != CHOOSE:
        return width if forced == LANES and order <= LARGEST_INTERLEAVED else 1
    return width if count > 1 and min(count, width) * (order + width) >= width * order else 1


cdef size_t singularity_bytes(View matrix) noexcept nogil:
    cdef Py_ssize_t n = matrix.rows
    return (room_for_entries(n * n, matrix.kind) + room_for_ints(2 * n)
            + max(equilibration_bytes(n), invert_bytes(matrix.kind, n)))


cdef void carve_riccati_solver(RiccatiSolver *solver, Arena *arena, const Riccati *given,
                               Py_ssize_t width) noexcept nogil:
    cdef Scaled counted
    cdef Py_ssize_t lane
    solver.members = <Scaled *>take(arena, width * sizeof(Scaled))
    solver.width, solver.forced, solver.path = width, CHOOSE, CHOOSE
    for lane in range(width):
        carve_scaled(&solver.members[lane] if solver.members != NULL else &counted, given, arena)
    solver.labels = take_ints(arena, given.a.rows + given.b.cols)
    cdef Arena for_block = counting_arena()
    carve_scaled(&counted, given, &for_block)
    solver.work = take_arena(arena, block_bytes(given) + for_block.used + max(
        scaling_bytes(given), singularity_bytes(given.a), singularity_bytes(given.r), schur_method_bytes(given),
        newton_bytes(given), fast_path_bytes(given, True) if width > 1 else 0))


cdef bint is_singular_as(View matrix, scalar *like, Arena work) noexcept nogil:
    cdef Py_ssize_t n = matrix.rows
    cdef scalar *a = take_entries(&work, n * n, like)
    cdef int *powers = take_ints(&work, 2 * n)
    load(matrix, a, n, 0)
    if find_equilibration(n, a, powers, powers + n, work):
        apply_powers(n, a, powers, powers + n)
    else:
        load(matrix, a, n, -exponent_of(largest(matrix)))
    cdef double norm = one_norm(n, n, a, n)
    return not (invert(n, a, work) and norm * one_norm(n, n, a, n) * epsilon(matrix.kind) < 1)


cdef bint is_singular(View matrix, Arena work) noexcept nogil:
    """To working precision, in the units of its own rows and columns."""
    if matrix.kind == FLOAT32:
        return is_singular_as(matrix, <float *>NULL, work)
    elif matrix.kind == FLOAT64:
        return is_singular_as(matrix, <double *>NULL, work)
    elif matrix.kind == COMPLEX64:
        return is_singular_as(matrix, <complex64 *>NULL, work)
    return is_singular_as(matrix, <complex128 *>NULL, work)


cdef void consider(Search *search, Path path) noexcept nogil:
    """Refine the present candidate, and keep it if it is the best so far."""
    cdef RiccatiSolver *solver = search.solver
    cdef Verdict verdict = refine_and_judge(search.given, solver.members, solver.work)
    if verdict.cause == NOT_STABILIZED:
        if solver.verdict.cause == NOT_STABILIZED and verdict.eigenvalue == verdict.eigenvalue:
            solver.verdict = verdict
        return
    if verdict.cause == NO_CAUSE or verdict.cause > solver.verdict.cause or (
            verdict.cause == solver.verdict.cause and verdict.size < solver.verdict.size):
        solver.verdict, solver.path, search.is_over = verdict, path, verdict.cause == NO_CAUSE
        search.status = worse(restore_solution(solver.members, search.wanted),
                              OK if search.is_over else ILL_CONDITIONED)


cdef bint try_subspace(Search *search, Path path, bint is_balanced) noexcept nogil:
    """Return whether there was a candidate. Only balanced units tell how near the boundary an eigenvalue is."""
    cdef RiccatiSolver *solver = search.solver
    cdef Subspace found = solve_by_subspace(solver.members, path == QZ, solver.work)
    if is_balanced and found.nearness != CLEAR and solver.verdict.cause == NOT_STABILIZED:
        solver.verdict = Verdict(SINGULAR_PENCIL if found.nearness == ANYWHERE else BOUNDARY_EIGENVALUE,
                                 found.nearest, 0)
    search.is_over = is_balanced and found.nearness == CROSSING
    if found.has_x:
        consider(search, path)
    return found.has_x


cdef void try_units(Search *search, Units units, Path path) noexcept nogil:
    """And then those of the solution that they gave, which suit the Schur method best."""
    cdef RiccatiSolver *solver = search.solver
    if search.is_over or not scale_equation(search.given, units, solver.members, solver.work):
        return
    if (try_subspace(search, path, units == BALANCED) and not search.is_over
            and scale_equation(search.given, OF_SOLUTION, solver.members, solver.work)):
        try_subspace(search, path, False)


cdef void try_dearer_control(Search *search, Path path) noexcept nogil:
    """Where R is lost in the rounding of the pencil, start with a larger one, and let Newton's method follow it down.

    A regulator stays stable however much its gain is raised, so the X of each stage can start the next.
    """
    cdef RiccatiSolver *solver = search.solver
    cdef double ratio = sqrt(sqrt(epsilon(search.given.a.kind))), cost = ratio * ratio
    cdef int stage
    if search.is_over:
        return
    for stage in range(COST_STAGES):
        scale_equation(search.given, CHEAP, solver.members, solver.work)
        raise_weights(solver.members.equation.r, cost)
        if stage == 0 and not solve_by_subspace(solver.members, path == QZ, solver.work).has_x:
            return
        if refine_and_judge(search.given, solver.members, solver.work).cause == NOT_STABILIZED:
            return
        cost *= ratio
    scale_equation(search.given, CHEAP, solver.members, solver.work)
    consider(search, path)


cdef void try_heavier_states(Search *search, Units units, Path path) noexcept nogil:
    """Where slow poles are lost beside the fast ones, start Newton's method from a larger Q, which speeds them up."""
    cdef RiccatiSolver *solver = search.solver
    if search.is_over:
        return
    scale_equation(search.given, units, solver.members, solver.work)
    raise_weights(solver.members.equation.q, sqrt(epsilon(search.given.a.kind)))
    if solve_by_subspace(solver.members, path == QZ, solver.work).has_x:
        scale_equation(search.given, units, solver.members, solver.work)
        consider(search, path)


cdef void try_method(Search *search, Path path) noexcept nogil:
    if search.solver.forced < SCHUR or search.solver.forced == path:
        try_units(search, BALANCED, path)
        try_units(search, REACHABLE, path)
        try_units(search, AS_GIVEN, path)
        try_dearer_control(search, path)
        try_heavier_states(search, BALANCED, path)
        try_heavier_states(search, REACHABLE, path)


cdef Status solve_by_blocks(RiccatiSolver *solver, const Riccati *given, const Solution *wanted) noexcept nogil:
    cdef Status worst = OK, status
    cdef RiccatiSolver part
    cdef Scaled scaled
    cdef Block block
    cdef int label
    clear_solution(wanted)
    for label in range(given.a.rows):
        if solver.labels[label] != label:
            continue
        part = solver[0]
        block = extract_block(given, solver.labels, label, &part.work)
        carve_scaled(&scaled, &block.equation, &part.work)
        part.members, part.labels = &scaled, NULL
        status = solve_riccati(&part, &block.equation, &block.solution)
        if worse(worst, status) != worst:
            worst, solver.verdict, solver.blamed = status, part.verdict, label
        if status < OK:
            break
        insert_solution(&block, wanted)
        solver.path = max(solver.path, part.path)
    return worst


cdef Status solve_carefully(RiccatiSolver *solver, const Riccati *given, const Solution *wanted,
                            bint has_candidate) noexcept nogil:
    cdef Search search = Search(solver, given, wanted, NOT_STABLE, False)
    if is_given(given.e) and is_singular(given.e, solver.work):
        solver.verdict.cause = SINGULAR_E
        return SINGULAR
    if not given.discrete and given.r.rows and is_singular(given.r, solver.work):
        solver.verdict.cause = SINGULAR_R
        return SINGULAR
    if solver.labels != NULL and label_blocks(given, solver.labels):
        return solve_by_blocks(solver, given, wanted)
    solver.verdict = Verdict(NOT_STABILIZED, NAN, 0)
    if has_candidate:
        consider(&search, DOUBLING_AND_NEWTON)
    try_method(&search, SCHUR)
    try_method(&search, QZ)
    return search.status


cdef Status solve_riccati(RiccatiSolver *solver, const Riccati *given, const Solution *wanted) noexcept nogil:
    """For an equation with at least one state. The solution must not overlap it."""
    cdef Outcome outcome = Outcome(0, 0)
    solver.path, solver.verdict.cause, solver.blamed = CHOOSE, NO_CAUSE, WHOLE
    cdef Status status = check_arguments(given, &solver.verdict.cause)
    if status != OK:
        return status
    if solver.forced < SCHUR:
        scale_equation(given, BALANCED, solver.members, solver.work)
        outcome = solve_by_doubling(solver.members, 1, False, is_given(wanted.closed_loop), solver.work)
    if outcome.solved and solver.forced != DOUBLING_AND_NEWTON:
        solver.path, status = DOUBLING, restore_solution(solver.members, wanted)
    else:
        status = solve_carefully(solver, given, wanted, outcome.converged != 0)
    check_fences(solver.work)
    return status


cdef LaneSet solve_in_lanes(RiccatiSolver *solver, Py_ssize_t count, const Riccati *given,
                            const Solution *wanted) noexcept nogil:
    """For arrays of up to `width` equations. Return those that were solved, and leave the rest to solve_riccati."""
    cdef LaneSet valid = 0, solved = 0
    cdef Py_ssize_t lane
    for lane in range(count):
        if check_arguments(&given[lane], &solver.verdict.cause) == OK:
            scale_equation(&given[lane], BALANCED, &solver.members[lane], solver.work)
            valid |= 1 << lane
    if valid:
        solved = solve_by_doubling(solver.members, valid, True, is_given(wanted.closed_loop), solver.work).solved
    for lane in range(count):
        if solved >> lane & 1 and restore_solution(&solver.members[lane], &wanted[lane]) != OK:
            solved &= ~(1 << lane)
    return solved
