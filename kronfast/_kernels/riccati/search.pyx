"""The attempts that follow doubling, in double precision. Each finds some X, which Newton's method then refines."""

from libc.math cimport sqrt

from kronfast._kernels.base.scalars cimport epsilon
from kronfast._kernels.base.statuses cimport ILL_CONDITIONED, NOT_STABLE, OK, worse
from kronfast._kernels.riccati.equation cimport (
    BOUNDARY_EIGENVALUE, DOUBLING_AND_NEWTON, NO_CAUSE, NOT_STABILIZED, QZ, SCHUR, SINGULAR_PENCIL, Path, Riccati,
    Verdict,
)
from kronfast._kernels.riccati.newton cimport newton_bytes, refine_and_judge
from kronfast._kernels.riccati.scaling cimport (
    AS_GIVEN, BALANCED, CHEAP, OF_SOLUTION, REACHABLE, Units, raise_weights, restore_solution, scale_equation,
    scaling_bytes,
)
from kronfast._kernels.riccati.schur_method cimport (
    ANYWHERE, CLEAR, CROSSING, Subspace, schur_method_bytes, solve_by_subspace,
)

cdef enum:
    # These take R down to eps^(3/2). Little below that, the slow poles are lost in the rounding of the fast ones.
    COST_STAGES = 5
    # Where nothing ill-conditioned was divided by, QZ forms rescue under one equation in a thousand, and make a failure
    # three times as slow. Up to this order that is a few milliseconds.
    LARGEST_EXHAUSTED = 20


cdef size_t search_bytes(const Riccati *given) noexcept nogil:
    return max(scaling_bytes(given), schur_method_bytes(given), newton_bytes(given))


cdef void keep_if_best(Search *search, Verdict verdict, Path path) noexcept nogil:
    """For the present candidate."""
    if verdict.cause == NOT_STABILIZED:
        if search.verdict.cause == NOT_STABILIZED and verdict.eigenvalue == verdict.eigenvalue:
            search.verdict = verdict
        return
    if verdict.cause == NO_CAUSE or verdict.cause > search.verdict.cause or (
            verdict.cause == search.verdict.cause and verdict.size < search.verdict.size):
        search.verdict, search.path, search.is_over = verdict, path, verdict.cause == NO_CAUSE
        search.status = worse(restore_solution(search.scaled, search.wanted),
                              OK if search.is_over else ILL_CONDITIONED)


cdef inline void consider(Search *search, Path path) noexcept nogil:
    keep_if_best(search, refine_and_judge(search.given, search.scaled, search.work), path)


cdef bint try_subspace(Search *search, Path path, bint is_balanced) noexcept nogil:
    """Return whether there was a candidate. Only balanced units tell how near the boundary an eigenvalue is."""
    cdef Subspace found = solve_by_subspace(search.scaled, path == QZ, search.work)
    # Where R or E is nearly singular, so may the pencil be, and then rounding puts eigenvalues anywhere.
    search.is_over = is_balanced and found.nearness == CROSSING and search.doubling.divisible
    if search.is_over or (is_balanced and found.nearness != CLEAR and search.verdict.cause == NOT_STABILIZED):
        search.verdict = Verdict(SINGULAR_PENCIL if found.nearness == ANYWHERE else BOUNDARY_EIGENVALUE,
                                 found.nearest, 0)
        search.status = NOT_STABLE
    search.needs_qz |= is_balanced and not found.is_ordered
    if found.has_x:
        consider(search, path)
    return found.has_x


cdef void try_units(Search *search, Units units, Path path) noexcept nogil:
    """And then those of the solution that they gave, which suit the Schur method best."""
    if search.is_over or not scale_equation(search.given, units, search.scaled, search.work):
        return
    if (try_subspace(search, path, units == BALANCED) and not search.is_over
            and scale_equation(search.given, OF_SOLUTION, search.scaled, search.work)):
        try_subspace(search, path, False)


cdef void try_dearer_control(Search *search, Path path) noexcept nogil:
    """Where R is lost in the rounding of the pencil, start with a larger one, and let Newton's method follow it down.

    A regulator stays stable however much its gain is raised, so the X of each stage can start the next.
    """
    cdef double ratio = sqrt(sqrt(epsilon(search.given.a.kind))), cost = ratio * ratio
    cdef int stage
    if search.is_over:
        return
    for stage in range(COST_STAGES):
        scale_equation(search.given, CHEAP, search.scaled, search.work)
        raise_weights(search.scaled.equation.r, cost)
        if stage == 0 and not solve_by_subspace(search.scaled, path == QZ, search.work).has_x:
            return
        if refine_and_judge(search.given, search.scaled, search.work).cause == NOT_STABILIZED:
            return
        cost *= ratio
    scale_equation(search.given, CHEAP, search.scaled, search.work)
    consider(search, path)


cdef void try_heavier_states(Search *search, Units units, Path path) noexcept nogil:
    """Where slow poles are lost beside the fast ones, start Newton's method from a larger Q, which speeds them up."""
    if search.is_over:
        return
    scale_equation(search.given, units, search.scaled, search.work)
    raise_weights(search.scaled.equation.q, sqrt(epsilon(search.given.a.kind)))
    if solve_by_subspace(search.scaled, path == QZ, search.work).has_x:
        scale_equation(search.given, units, search.scaled, search.work)
        consider(search, path)


cdef void try_method(Search *search, Path path) noexcept nogil:
    if search.forced < SCHUR or search.forced == path:
        try_units(search, BALANCED, path)
        try_units(search, REACHABLE, path)
        try_units(search, AS_GIVEN, path)
        try_dearer_control(search, path)
        try_heavier_states(search, BALANCED, path)
        try_heavier_states(search, REACHABLE, path)


cdef void run_search(Search *search) noexcept nogil:
    if search.doubling.converged:
        consider(search, DOUBLING_AND_NEWTON)
    try_method(search, SCHUR)
    if search.needs_qz or not search.doubling.divisible or search.given.a.rows <= LARGEST_EXHAUSTED:
        try_method(search, QZ)
