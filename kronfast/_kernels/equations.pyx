"""The driver for every Sylvester and Lyapunov equation: Bartels and Stewart's method, behind the fast paths."""

from libc.limits cimport INT_MIN
from libc.math cimport isfinite, sqrt

from kronfast._kernels.conditioning cimport assess_condition, assess_stability, operator_norm
from kronfast._kernels.coordinates cimport (
    ACCEPTED_PERCENT, Indexing, backward_error, change_basis, gather, indexing_of, scatter, scattered_exponent,
)
from kronfast._kernels.core cimport (
    ILL_CONDITIONED, NONFINITE, OK, OUT_OF_RANGE, SINGULAR, UNBALANCE, Arena, Status, View, column_major, take,
)
from kronfast._kernels.dense cimport add_adjoint, combine, euclidean_norm, largest, largest_of, load, shift_all
from kronfast._kernels.doubling cimport solve_by_doubling
from kronfast._kernels.equation cimport (
    CHOOSE, DISCRETE, DOUBLING, GAVE_UP, HESSENBERG, LAPACK_SCHUR, PACKED, SCHUR, UNCHECKED, Factors, Form, Outcome,
    Path, Problem, Scratch, Side, right_index, term_sign,
)
from kronfast._kernels.hammarling cimport hammarling_bytes
from kronfast._kernels.hessenberg_schur cimport solve_by_hessenberg
from kronfast._kernels.lapack cimport blocked_work
from kronfast._kernels.packed cimport solve_packed
from kronfast._kernels.paths cimport SMALLEST_DOUBLING, SMALLEST_THREADED_SCHUR, choose_path, largest_block, takes_lu
from kronfast._kernels.reduction cimport (
    carve_side, conjugate_side, is_hermitian, prepare_side, reduce_side, reduction_bytes,
)
from kronfast._kernels.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, complex64, complex128, conj, epsilon, excess_exponent, is_complex, is_single,
    item_size, scalar, shifted,
)
from kronfast._kernels.team cimport LowerBlas, run_team
from kronfast._kernels.triangular cimport solve_triangular

cdef enum:
    MOST_REFINEMENTS = 3

cdef struct Reduction:
    Factors *factors
    const Scratch *scratch

# One right side on its way: y·2^exponent, in the coordinates of the prepared sides.
cdef struct RightSide:
    View q
    double top
    bint adjoint, hermitian
    int exponent


cdef Problem make_problem(Form form, View a, View e, View b, View f) noexcept nogil:
    """The equation on the pencils (A, E) and (B, F). A view with null data is the identity, or for B the same as A."""
    cdef Problem problem
    problem.kind, problem.form, problem.generalized, problem.lyapunov = a.kind, form, e.data != NULL, b.data == NULL
    problem.pencils[0][0], problem.pencils[0][1] = a, e
    problem.pencils[1][0], problem.pencils[1][1] = (a if problem.lyapunov else b), (e if problem.lyapunov else f)
    problem.require_stable, problem.reused, problem.path, problem.leaf = False, False, CHOOSE, 0
    problem.lower_blas = NULL
    return problem


cdef void carve_factors(Factors *factors, Arena *arena, const Problem *problem) noexcept nogil:
    cdef int k
    factors.problem, factors.right = problem[0], not problem.lyapunov
    factors.assessed = -1
    for k in range(factors.right + 1):
        carve_side(&factors.sides[k], arena, problem.kind, problem.pencils[k][0].rows, problem.generalized)


cdef void carve_solver(Solver *solver, Arena *arena, const Problem *problem, Py_ssize_t inputs) noexcept nogil:
    """Lay out a solver. `inputs` is the number of columns of B where it is to find Cholesky factors, or else −1."""
    cdef Py_ssize_t m = problem.pencils[0][0].rows, n = problem.pencils[1][0].rows, size = item_size(problem.kind)
    cdef Scratch *scratch = &solver.scratch
    carve_factors(&solver.own, arena, problem)
    solver.factors = &solver.own
    scratch.linear = take(arena, blocked_work(max(m, n)) * size)
    solver.inputs = take(arena, 2 * m * max(inputs, 0) * size)
    # The reductions, a solve and Hammarling's method follow one another, so they share the rest.
    cdef Arena reducing = arena[0], rooting = arena[0]
    scratch.reduction[0] = take(&reducing, reduction_bytes(problem.kind, m))
    scratch.reduction[1] = take(&reducing, 0 if problem.lyapunov else reduction_bytes(problem.kind, n))
    solver.root_work = take(&rooting, hammarling_bytes(problem.kind, m, inputs, problem.generalized) * (inputs >= 0))
    scratch.y, scratch.temp = take(arena, m * n * size), take(arena, m * n * size)
    scratch.extra, scratch.spare = take(arena, m * n * size), take(arena, m * n * size)
    arena.used = max(arena.used, rooting.used)
    scratch.square = take(arena, max(m, n) * max(m, n) * (
        sizeof(complex128) if takes_lu(problem.kind, max(m, n), min(m, n)) else size))
    arena.used = max(arena.used, reducing.used)


cdef bint have_equal_entries(View a, View b, bint conjugate, scalar *like) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef scalar x
    for j in range(a.cols if a.data != NULL else 0):
        for i in range(a.rows):
            x = (<scalar *>(a.data + i * a.row_stride + j * a.col_stride))[0]
            if conjugate != (a.conjugate != b.conjugate):
                x = conj(x)
            if x != (<scalar *>(b.data + i * b.row_stride + j * b.col_stride))[0]:
                return False
    return True


cdef bint sides_match(const Problem *problem, bint conjugate, scalar *like) noexcept nogil:
    return (problem.pencils[0][0].rows == problem.pencils[1][0].rows
            and have_equal_entries(problem.pencils[0][0], problem.pencils[1][0], conjugate, like)
            and have_equal_entries(problem.pencils[0][1], problem.pencils[1][1], conjugate, like))


cdef inline bint is_current(const Factors *factors, int k) noexcept nogil:
    """Whether a side is still the reduction of the problem's pencil, as in a batch that shares it."""
    return (factors.problem.reused and factors.sides[k].reduced
            and factors.sides[k].source[0] == factors.problem.pencils[k][0].data
            and factors.sides[k].source[1] == factors.problem.pencils[k][1].data)


cdef Status prepare(Factors *factors, bint may_balance, scalar *work) noexcept nogil:
    """Prepare the sides that have changed, and weigh the two terms so that the larger has weight one."""
    cdef const Problem *problem = &factors.problem
    cdef Side *side
    cdef int exponents[2]
    cdef int k
    factors.right = not (problem.lyapunov or sides_match(problem, False, work))
    for k in range(factors.right + 1):
        side = &factors.sides[k]
        if not (may_balance and is_current(factors, k)):
            # An unbalanced side is a stopgap for one right side, and is not kept for the next.
            side.source[0] = problem.pencils[k][0].data if may_balance else <char *>NULL
            side.source[1] = problem.pencils[k][1].data
            factors.assessed = -1
            if prepare_side(side, problem.pencils[k], may_balance, work) != OK:
                return NONFINITE
    side, factors.exponent = &factors.sides[factors.right], INT_MIN
    for k in range(2):
        exponents[k] = factors.sides[0].exponent[k] + side.exponent[right_index(problem.form, k)]
        if factors.sides[0].norm[k] != 0 and side.norm[right_index(problem.form, k)] != 0:
            factors.exponent = max(factors.exponent, exponents[k])
    factors.exponent = 0 if factors.exponent == INT_MIN else factors.exponent
    for k in range(2):
        # A term that is negligible keeps a trace of weight, which shows the leaves where its 2×2 blocks are.
        factors.weight[k] = shifted(term_sign(problem.form, k), min(max(
            exponents[k] - factors.exponent, -100 if is_single(problem.kind) else -800), 0))
    return OK


cdef void reduce_share(void *argument, int member, int members) noexcept nogil:
    cdef Reduction *job = <Reduction *>argument
    cdef bint lapack_only = job.factors.problem.path == LAPACK_SCHUR, discrete = job.factors.problem.form == DISCRETE
    cdef LowerBlas lower_blas = NULL
    cdef Side *side
    cdef int k
    if members == 1:
        lower_blas = job.factors.problem.lower_blas
    for k in range(member, job.factors.right + 1 if members == 1 else member + 1):
        side = &job.factors.sides[k]
        if side.reduced:
            continue
        if job.factors.problem.kind == FLOAT32:
            side.status = reduce_side(side, lapack_only, discrete, lower_blas, <float *>job.scratch.reduction[k])
        elif job.factors.problem.kind == FLOAT64:
            side.status = reduce_side(side, lapack_only, discrete, lower_blas, <double *>job.scratch.reduction[k])
        elif job.factors.problem.kind == COMPLEX64:
            side.status = reduce_side(side, lapack_only, discrete, lower_blas, <complex64 *>job.scratch.reduction[k])
        else:
            side.status = reduce_side(side, lapack_only, discrete, lower_blas, <complex128 *>job.scratch.reduction[k])


cdef Status reduce_and_assess(Factors *factors, const Scratch *scratch, scalar *y) noexcept nogil:
    cdef const Problem *problem = &factors.problem
    cdef Reduction job = Reduction(factors, scratch)
    cdef Side *left = &factors.sides[0]
    cdef Side *right = &factors.sides[factors.right]
    if left.reduced and right.reduced and factors.assessed == factors.right:
        return factors.status
    factors.assessed = -1
    if factors.right and is_complex(problem.kind) and not problem.generalized and sides_match(problem, True, y):
        reduce_share(&job, 0, 2)
        if left.reduced:
            conjugate_side(left, right, y)
    if (problem.lower_blas != NULL and factors.right and not (left.reduced or right.reduced)
            and min(largest_block(left), largest_block(right)) >= SMALLEST_THREADED_SCHUR
            and problem.lower_blas(True)):
        run_team(reduce_share, &job, 2)
        problem.lower_blas(False)
    reduce_share(&job, 0, 1)
    if not (left.reduced and right.reduced):
        return right.status if left.reduced else left.status
    factors.status = assess_stability(factors, <scalar *>scratch.linear) if problem.require_stable else OK
    if factors.status == OK:
        factors.status = assess_condition(factors, y, <scalar *>scratch.temp)
    factors.assessed = factors.right
    return factors.status


cdef Status factor_as(Factors *factors, const Scratch *scratch, bint may_balance, scalar *y) noexcept nogil:
    if prepare(factors, may_balance, y) != OK:
        return NONFINITE
    return reduce_and_assess(factors, scratch, y)


cdef Status factor(Factors *factors, const Scratch *scratch, bint may_balance) noexcept nogil:
    """Reduce both sides of a nonempty problem, and judge its condition and, where asked, its stability."""
    if factors.problem.kind == FLOAT32:
        factors.status = factor_as(factors, scratch, may_balance, <float *>scratch.y)
    elif factors.problem.kind == FLOAT64:
        factors.status = factor_as(factors, scratch, may_balance, <double *>scratch.y)
    elif factors.problem.kind == COMPLEX64:
        factors.status = factor_as(factors, scratch, may_balance, <complex64 *>scratch.y)
    else:
        factors.status = factor_as(factors, scratch, may_balance, <complex128 *>scratch.y)
    return factors.status


cdef void factor_unbalanced(Solver *solver) noexcept nogil:
    """Factor the solver's own problem again without balancing. Stability is defined with it, and is not judged."""
    cdef bint require_stable = solver.own.problem.require_stable
    solver.own.problem.require_stable = False
    factor(&solver.own, &solver.scratch, False)
    solver.own.problem.require_stable = require_stable


cdef bint is_hermitian_view(const RightSide *rhs, scalar *temp) noexcept nogil:
    load(rhs.q, temp, rhs.q.rows, -excess_exponent(rhs.top, rhs.q.kind))
    return is_hermitian(rhs.q.rows, temp, 10)


cdef void enter(const Factors *factors, RightSide *rhs, int target_exponent, scalar *y) noexcept nogil:
    rhs.exponent = gather(rhs.q, rhs.top, indexing_of(&factors.sides[0], not rhs.adjoint),
                          indexing_of(&factors.sides[factors.right], not rhs.adjoint), target_exponent,
                          y) - factors.exponent
    if rhs.hermitian:
        add_adjoint(rhs.q.rows, y, rhs.q.rows, 0.5)


cdef Status leave(const Factors *factors, const RightSide *rhs, const scalar *y, View x) noexcept nogil:
    cdef bint balanced = factors.sides[0].balanced or factors.sides[factors.right].balanced
    scatter(y, indexing_of(&factors.sides[0], rhs.adjoint), indexing_of(&factors.sides[factors.right], rhs.adjoint),
            rhs.exponent, x)
    return OK if (rhs.exponent <= 0 and not balanced) or isfinite(largest(x)) else OUT_OF_RANGE


cdef Status solve_reduced(const Factors *factors, RightSide *rhs, scalar *y, scalar *temp) noexcept nogil:
    """Leave the solution in y. One that overflows on the way is found again from a right side near underflow."""
    cdef Py_ssize_t m = rhs.q.rows, n = rhs.q.cols
    cdef double dropped, q_norm
    cdef int attempt
    for attempt in range(2):
        enter(factors, rhs, attempt * (-96 if is_single(rhs.q.kind) else -960), y)
        q_norm = euclidean_norm(m * n, y) if factors.status != OK else 0
        change_basis(factors, rhs.adjoint, True, rhs.hermitian, y, temp)
        dropped = solve_triangular(factors, rhs.adjoint, rhs.hermitian, y, temp)
        change_basis(factors, rhs.adjoint, False, rhs.hermitian, y, temp)
        if not isfinite(largest_of(m * n, y)):
            continue
        if dropped < 0:
            return OK
        # What a zero pivot left of the right side must be within the promised residual.
        return ILL_CONDITIONED if dropped <= max(5, sqrt(<double>max(m, n))) * epsilon(rhs.q.kind) * (
            q_norm + operator_norm(factors) * euclidean_norm(m * n, y)) else SINGULAR
    return SINGULAR if dropped > 0 else OUT_OF_RANGE


cdef double error_of(const Factors *factors, const RightSide *rhs, const Scratch *scratch, const scalar *y,
                     int *residual_exponent) noexcept nogil:
    """The backward error of y on the caller's matrices, with the residual left in scratch.spare."""
    cdef Py_ssize_t m = rhs.q.rows, n = rhs.q.cols
    cdef Indexing rows = indexing_of(&factors.sides[0], rhs.adjoint)
    cdef Indexing cols = indexing_of(&factors.sides[factors.right], rhs.adjoint)
    cdef int exponent = scattered_exponent(m, n, y, rows, cols)
    scatter(y, rows, cols, -exponent, column_major(scratch.extra, rhs.q.kind, m, n, m))
    return backward_error(factors, rhs.adjoint, <scalar *>scratch.extra, exponent + rhs.exponent, rhs.q, 0, scratch,
                          residual_exponent)


cdef bint refine(const Factors *factors, const RightSide *rhs, const Scratch *scratch, scalar *y) noexcept nogil:
    """Correct y until its residual meets the promise for the caller's matrices, and return whether it does."""
    cdef Py_ssize_t m = rhs.q.rows, n = rhs.q.cols
    cdef scalar *correction = <scalar *>scratch.extra
    cdef RightSide residual = rhs[0]
    cdef int exponent = 0, step
    residual.q = column_major(scratch.spare, rhs.q.kind, m, n, m)
    for step in range(MOST_REFINEMENTS + 1):
        if 100 * error_of(factors, rhs, scratch, y, &exponent) <= ACCEPTED_PERCENT:
            return True
        residual.top = largest(residual.q)
        if step == MOST_REFINEMENTS or solve_reduced(factors, &residual, correction, <scalar *>scratch.temp) < OK:
            break
        shift_all(m * n, correction, correction, residual.exponent + exponent - rhs.exponent)
        if not isfinite(4 * largest_of(m * n, correction)):
            break
        combine(m * n, 1, y, 1, correction, y)
    return False


cdef Status solve_factored(const Factors *factors, RightSide *rhs, const Scratch *scratch, View x,
                           scalar *y) noexcept nogil:
    cdef bint balanced = factors.sides[0].balanced or factors.sides[factors.right].balanced
    if factors.status < OK:
        return factors.status
    cdef Status status = solve_reduced(factors, rhs, y, <scalar *>scratch.temp)
    if status < OK:
        return status
    if balanced and not refine(factors, rhs, scratch, y):
        return UNBALANCE
    return leave(factors, rhs, y, x) or status or factors.status


cdef bint try_fast_path(Factors *factors, RightSide *rhs, const Scratch *scratch, scalar *y) noexcept nogil:
    """Return whether a fast path left the solution in y. If not, the sides are prepared or reduced."""
    cdef int large = factors.sides[factors.right].n > factors.sides[0].n, unused = 0
    cdef Side *side = &factors.sides[large]
    cdef Reduction job = Reduction(factors, scratch)
    cdef Outcome outcome = GAVE_UP
    cdef Path path = choose_path(factors, rhs.hermitian,
                                 side.n >= SMALLEST_DOUBLING and is_hermitian(side.n, <scalar *>side.t[0], 4))
    if path == SCHUR:
        return False
    if path == HESSENBERG:
        reduce_share(&job, 1 - large, 2)
    enter(factors, rhs, 0, y)
    if path == PACKED:
        outcome = solve_packed(factors, y)
    elif path == DOUBLING:
        outcome = solve_by_doubling(factors, scratch, rhs.hermitian, y)
    elif factors.sides[1 - large].reduced:
        outcome = solve_by_hessenberg(factors, scratch, y)
    if outcome != GAVE_UP and isfinite(largest_of(rhs.q.rows * rhs.q.cols, y)):
        if not (outcome == UNCHECKED or factors.sides[0].balanced or factors.sides[factors.right].balanced):
            return True
        if 100 * error_of(factors, rhs, scratch, y, &unused) <= ACCEPTED_PERCENT:
            return True
    if path == HESSENBERG:
        prepare_side(side, factors.problem.pencils[large], True, y)
    return False


cdef Status solve_as(Solver *solver, RightSide *rhs, View x, scalar *y) noexcept nogil:
    cdef Factors *own = &solver.own
    cdef const Scratch *scratch = &solver.scratch
    cdef Status status
    if solver.factors == own and prepare(own, True, y) != OK:
        return NONFINITE
    rhs.hermitian = solver.factors.right == 0 and is_hermitian_view(rhs, y)
    if solver.factors == own:
        if not rhs.adjoint and try_fast_path(own, rhs, scratch, y):
            return leave(own, rhs, y, x)
        own.status = reduce_and_assess(own, scratch, y)
    status = solve_factored(solver.factors, rhs, scratch, x, y)
    if status != UNBALANCE:
        return status
    factor_unbalanced(solver)
    return solve_factored(own, rhs, scratch, x, y)


cdef Status solve(Solver *solver, bint adjoint, View q, View x) noexcept nogil:
    """Solve the nonempty problem in solver.own, or its adjoint. x may be q, and is written only at the end."""
    cdef RightSide rhs = RightSide(q, largest(q), adjoint, False, 0)
    if not isfinite(rhs.top):
        return NONFINITE
    if q.kind == FLOAT32:
        return solve_as(solver, &rhs, x, <float *>solver.scratch.y)
    elif q.kind == FLOAT64:
        return solve_as(solver, &rhs, x, <double *>solver.scratch.y)
    elif q.kind == COMPLEX64:
        return solve_as(solver, &rhs, x, <complex64 *>solver.scratch.y)
    return solve_as(solver, &rhs, x, <complex128 *>solver.scratch.y)
