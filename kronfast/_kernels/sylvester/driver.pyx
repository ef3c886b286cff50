"""The driver for every Sylvester and Lyapunov equation: Bartels and Stewart's method, behind the fast paths."""

from libc.limits cimport INT_MIN
from libc.math cimport fabs, isfinite, sqrt

from kronfast._kernels.base.core cimport NONFINITE, NOT_STABLE, OK, UNBALANCE, Arena, Status, View, part_of, take, worse
from kronfast._kernels.base.dense cimport copy, largest
from kronfast._kernels.base.lapack cimport blocked_work
from kronfast._kernels.base.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, complex128, complex64, conj, epsilon, is_complex, is_single, item_size, real_kind,
    real_scalar, scalar, shifted,
)
from kronfast._kernels.base.team cimport LowerBlas, run_team
from kronfast._kernels.base.units cimport ROUNDING_ULPS, is_hermitian
from kronfast._kernels.schur.pencil cimport BALANCED, LEVELLED, UNSCALED, Scaling, Side
from kronfast._kernels.schur.reduction cimport (
    carve_side, conjugate_side, is_hermitian_coefficient, prepare_side, reduce_side, reduction_bytes,
)
from kronfast._kernels.sylvester.conditioning cimport assess_condition, assess_stability
from kronfast._kernels.sylvester.doubling cimport solve_by_doubling
from kronfast._kernels.sylvester.equation cimport (
    CHOOSE, CONDITION, DISCRETE, DOUBLING, GAVE_UP, HESSENBERG, LAPACK_SCHUR, PACKED, SCHUR, UNCHECKED, Factors, Form,
    Outcome, Path, Problem, Scratch, right_index, term_sign,
)
from kronfast._kernels.sylvester.hammarling cimport hammarling_bytes
from kronfast._kernels.sylvester.hessenberg_schur cimport solve_by_hessenberg
from kronfast._kernels.sylvester.packed cimport solve_packed
from kronfast._kernels.sylvester.paths cimport (
    SMALLEST_DOUBLING, SMALLEST_THREADED_SCHUR, choose_path, largest_block, takes_lu,
)
from kronfast._kernels.sylvester.solution cimport RightSide, enter, is_acceptable, leave, solve_factored

cdef struct Reduction:
    Factors *factors
    const Scratch *scratch


cdef Problem make_problem(Form form, View a, View e, View b, View f) noexcept nogil:
    """The equation on the pencils (A, E) and (B, F). A view with null data is the identity, or for B the same as A."""
    cdef Problem problem
    problem.kind, problem.form, problem.generalized, problem.lyapunov = a.kind, form, e.data != NULL, b.data == NULL
    problem.pencils[0][0], problem.pencils[0][1] = a, e
    problem.pencils[1][0], problem.pencils[1][1] = (a if problem.lyapunov else b), (e if problem.lyapunov else f)
    problem.require_stable, problem.reused, problem.path, problem.leaf = False, False, CHOOSE, 0
    problem.lower_blas = NULL
    return problem


cdef void narrow_to_real(Problem *problem) noexcept nogil:
    """Make one problem real if its complex coefficients are. The two parts of a right side are then solved apart."""
    cdef View parts
    cdef int k
    if not is_complex(problem.kind):
        return
    for k in range(4):
        parts = part_of(problem.pencils[k // 2][k % 2], True)
        if parts.data != NULL and largest(parts) != 0:
            return
    for k in range(4):
        problem.pencils[k // 2][k % 2] = part_of(problem.pencils[k // 2][k % 2], False)
    problem.kind = real_kind(problem.kind)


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
    scratch.sizes = take(arena, m * n * size)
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


cdef Status prepare(Factors *factors, Scaling scaling, scalar *work) noexcept nogil:
    """Prepare the sides that have changed, and weigh the two terms so that the larger has weight one."""
    cdef const Problem *problem = &factors.problem
    cdef Side *side
    cdef int exponents[2]
    cdef int k
    factors.right = not (problem.lyapunov or sides_match(problem, False, work))
    for k in range(factors.right + 1):
        side = &factors.sides[k]
        if not (scaling == BALANCED and is_current(factors, k)):
            # Any other scaling is a stopgap for one right side, and is not kept for the next.
            side.source[0] = problem.pencils[k][0].data if scaling == BALANCED else <char *>NULL
            side.source[1] = problem.pencils[k][1].data
            factors.assessed = -1
            if prepare_side(side, problem.pencils[k], scaling, work) != OK:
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
        factors.status = assess_condition(factors, y, <scalar *>scratch.temp, <double *>scratch.linear)
    factors.assessed = factors.right
    return factors.status


cdef Status reduce_and_judge(Factors *factors, const Scratch *scratch, scalar *y) noexcept nogil:
    """The same, but a side that seems not to be stable gets a second trial if its band has a slope."""
    cdef Status status = reduce_and_assess(factors, scratch, y)
    if status == NOT_STABLE and prepare(factors, LEVELLED, y) == OK and factors.sides[0].levelled:
        return reduce_and_assess(factors, scratch, y)
    return status


cdef Status factor_as(Factors *factors, const Scratch *scratch, Scaling scaling, scalar *y) noexcept nogil:
    if prepare(factors, scaling, y) != OK:
        return NONFINITE
    return reduce_and_judge(factors, scratch, y)


cdef Status factor(Factors *factors, const Scratch *scratch, Scaling scaling) noexcept nogil:
    """Reduce both sides of a nonempty problem, and judge its condition and, where asked, its stability."""
    if factors.problem.kind == FLOAT32:
        factors.status = factor_as(factors, scratch, scaling, <float *>scratch.y)
    elif factors.problem.kind == FLOAT64:
        factors.status = factor_as(factors, scratch, scaling, <double *>scratch.y)
    elif factors.problem.kind == COMPLEX64:
        factors.status = factor_as(factors, scratch, scaling, <complex64 *>scratch.y)
    else:
        factors.status = factor_as(factors, scratch, scaling, <complex128 *>scratch.y)
    return factors.status


cdef void factor_again(Solver *solver, Scaling scaling) noexcept nogil:
    """Factor the solver's own problem in other units. Stability is defined after balancing, and is not judged."""
    cdef bint require_stable = solver.own.problem.require_stable
    solver.own.problem.require_stable = False
    factor(&solver.own, &solver.scratch, scaling)
    solver.own.problem.require_stable = require_stable


cdef bint try_fast_path(Factors *factors, RightSide *rhs, const Scratch *scratch, scalar *y) noexcept nogil:
    """Return whether a fast path left the solution in y. If not, the sides are prepared or reduced."""
    cdef int large = factors.sides[factors.right].n > factors.sides[0].n
    cdef Side *side = &factors.sides[large]
    cdef Reduction job = Reduction(factors, scratch)
    cdef Outcome outcome = GAVE_UP
    cdef Path path = choose_path(factors, rhs.hermitian,
                                 side.n >= SMALLEST_DOUBLING and is_hermitian_coefficient(side.n, <scalar *>side.t[0]))
    if path == SCHUR:
        return False
    if path == HESSENBERG:
        reduce_share(&job, 1 - large, 2)
    enter(factors, rhs, y)
    if path == PACKED:
        outcome = solve_packed(factors, y)
    elif path == DOUBLING:
        outcome = solve_by_doubling(factors, scratch, rhs.hermitian, y)
    elif factors.sides[1 - large].reduced:
        outcome = solve_by_hessenberg(factors, scratch, y)
    if outcome != GAVE_UP and is_acceptable(factors, rhs, outcome == UNCHECKED, scratch, y):
        return True
    if path == HESSENBERG:
        prepare_side(side, factors.problem.pencils[large], BALANCED, y)
    return False


cdef Status solve_as(Solver *solver, bint adjoint, bint known_hermitian, View q, View x, scalar *y) noexcept nogil:
    cdef Factors *own = &solver.own
    cdef const Factors *factors = solver.factors
    cdef const Scratch *scratch = &solver.scratch
    cdef RightSide rhs = RightSide(q, largest(q), adjoint, False, 0, 0, CONDITION)
    if not isfinite(rhs.top) or (factors == own and prepare(own, BALANCED, y) != OK):
        return NONFINITE
    # Only an equation whose two sides are one keeps the symmetry of its right side.
    rhs.hermitian = factors.right == 0 and (known_hermitian or is_hermitian(q, ROUNDING_ULPS))
    if factors == own:
        if not adjoint and try_fast_path(own, &rhs, scratch, y):
            return leave(own, &rhs, y, x)
        own.status = reduce_and_judge(own, scratch, y)
    cdef Status status = solve_factored(factors, &rhs, scratch, y)
    if status == UNBALANCE:
        factor_again(solver, UNSCALED)
        factors, rhs.doubt = own, CONDITION
        status = solve_factored(own, &rhs, scratch, y)
    if status < OK:
        return status
    solver.doubt = max(solver.doubt, rhs.doubt)
    return worse(status, leave(factors, &rhs, y, x))


cdef inline real_scalar *entry(const real_scalar *like, View a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return <real_scalar *>(a.data + i * a.row_stride + j * a.col_stride)


cdef bint has_skew_imaginary_part(View q, const real_scalar *like) noexcept nogil:
    """Whether the symmetric part of Im Q is only the rounding of its skew part, and not a complex step."""
    cdef View parts = part_of(q, True)
    cdef double limit = sqrt(epsilon(q.kind)) * largest(parts)
    cdef Py_ssize_t i, j
    for j in range(q.cols):
        for i in range(j + 1):
            if fabs(<double>entry(like, parts, i, j)[0] + entry(like, parts, j, i)[0]) > limit:
                return False
    return True


cdef void make_skew(View x, const real_scalar *like) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef real_scalar value
    for j in range(x.cols):
        for i in range(j + 1):
            value = entry(like, x, i, j)[0] / 2 - entry(like, x, j, i)[0] / 2
            entry(like, x, j, i)[0] = -value
            entry(like, x, i, j)[0] = value


cdef Status solve_parts(Solver *solver, bint adjoint, View q, View x, real_scalar *y) noexcept nogil:
    """A complex right side of a real equation. Neither part's rounding reaches the other, however small that is."""
    cdef Factors *own = &solver.own
    cdef bint reused = own.problem.reused
    if not isfinite(largest(q)):
        return NONFINITE
    cdef bint hermitian = q.rows == q.cols and is_hermitian(q, ROUNDING_ULPS) and has_skew_imaginary_part(q, y)
    cdef Status status = solve_as(solver, adjoint, hermitian, part_of(q, False), part_of(x, False), y)
    if status < OK:
        return status
    if largest(part_of(q, True)) == 0:
        copy(part_of(q, True), part_of(x, True), 0)
        return status
    if solver.factors == own and own.sides[0].reduced and own.sides[own.right].reduced:
        own.problem.reused = True
    status = worse(status, solve_as(solver, adjoint, False, part_of(q, True), part_of(x, True), y))
    own.problem.reused = reused
    if status >= OK and hermitian and solver.factors.right == 0:
        make_skew(part_of(x, True), y)
    return status


cdef Status solve(Solver *solver, bint adjoint, View q, View x) noexcept nogil:
    """Solve the nonempty problem in solver.own, or its adjoint. x may be q. Both may be complex for a real problem."""
    cdef void *y = solver.scratch.y
    solver.doubt = CONDITION
    if q.kind != solver.own.problem.kind:
        if is_single(q.kind):
            return solve_parts(solver, adjoint, q, x, <float *>y)
        return solve_parts(solver, adjoint, q, x, <double *>y)
    if q.kind == FLOAT32:
        return solve_as(solver, adjoint, False, q, x, <float *>y)
    elif q.kind == FLOAT64:
        return solve_as(solver, adjoint, False, q, x, <double *>y)
    elif q.kind == COMPLEX64:
        return solve_as(solver, adjoint, False, q, x, <complex64 *>y)
    return solve_as(solver, adjoint, False, q, x, <complex128 *>y)
