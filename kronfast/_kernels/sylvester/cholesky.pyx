"""The driver for the Cholesky factor of a stable Lyapunov equation's solution."""

from libc.math cimport isfinite
from libc.string cimport memcpy

from kronfast._kernels.base.core cimport ILL_CONDITIONED, NONFINITE, OK, OUT_OF_RANGE, Status, View, column_major
from kronfast._kernels.base.dense cimport add_adjoint, largest, largest_of, load, multiply, set_zero, shift_all
from kronfast._kernels.base.lapack cimport geqrt
from kronfast._kernels.base.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, complex128, complex64, conj, exponent_of, is_complex, magnitude, real_part, scalar,
    shifted,
)
from kronfast._kernels.base.units cimport find_maxima, tolerated_grading
from kronfast._kernels.schur.pencil cimport BALANCED, BY_COLUMNS, BY_ROWS, LEVELLED, UNSCALED, Scaling, Side
from kronfast._kernels.sylvester.conditioning cimport assess_stability
from kronfast._kernels.sylvester.coordinates cimport ATTEMPTS, Indexing, gather, indexing_of, meets_bound
from kronfast._kernels.sylvester.driver cimport Solver, factor, factor_again
from kronfast._kernels.sylvester.entrywise cimport block_spread, find_depth, measure_entries, tolerated_error
from kronfast._kernels.sylvester.equation cimport CONDITION, CONTINUOUS, SMALL_ENTRIES, Factors
from kronfast._kernels.sylvester.hammarling cimport square_root

cdef enum:
    # Each change of units resolves rows that are about eps smaller. Three cover 2^-64 in single precision.
    MOST_RESCALINGS = 6

# One factor on its way. L is 2^exponent times what the reduced equation gave, apart from the side's units.
cdef struct Root:
    View b, low
    bint adjoint
    int attempt, exponent


cdef scalar *enter(const Factors *factors, Root *root, scalar *inputs) noexcept nogil:
    """B in the coordinates of the prepared side."""
    root.exponent = gather(root.b, largest(root.b), indexing_of(&factors.sides[0], not root.adjoint),
                           Indexing(NULL, NULL), root.attempt, inputs) - factors.exponent // 2
    return inputs


cdef bint write_factor(Solver *solver, const Factors *factors, Root *root, scalar *basis) noexcept nogil:
    """Write L, and return whether it is finite. X = D Z GᴴG Zᴴ D, so Lᴴ is the R of the QR factors of G Zᴴ, times D."""
    cdef const Side *side = &factors.sides[0]
    cdef bint adjoint = root.adjoint
    cdef View low = root.low
    cdef Py_ssize_t n = side.n, p = root.b.cols, rows = n if is_complex(low.kind) else 2 * n, i, j
    cdef scalar *inputs = enter(factors, root, <scalar *>solver.inputs)
    cdef const scalar *z = <const scalar *>(side.u if adjoint else side.z)
    cdef const int *powers = side.rows if adjoint else side.cols
    cdef scalar x
    if side.has_basis:
        multiply(c'C', c'N', n, p, n, 1, <const scalar *>(side.z if adjoint else side.u), n, inputs, n, 0,
                 inputs + n * p, n)
        inputs += n * p
    cdef scalar *r = <scalar *>square_root(factors, adjoint, p, inputs, solver.root_work)
    set_zero(n, n, basis, n)
    for j in range(n):
        if side.has_basis:
            for i in range(n):
                basis[side.order[i] + j * n] = z[i + j * n]
        else:
            basis[side.order[j] + j * n] = 1
    # Read as real, a complex G has twice the rows and the Gram matrix Re GᴴG, which is all of Y for real data.
    multiply(c'N', c'C', rows, n, n, 1, <scalar *>solver.root_work, rows, basis, n, 0, r, rows)
    geqrt(rows, n, r, rows, basis, <scalar *>solver.scratch.linear)
    for i in range(n):
        for j in range(n):
            x = 0
            if j <= side.order[i]:
                x = shifted(conj(r[j + side.order[i] * rows]), root.exponent + powers[i])
                x = -x if real_part(r[j + j * rows]) < 0 else x
            (<scalar *>(low.data + side.order[i] * low.row_stride + j * low.col_stride))[0] = x
    return isfinite(largest(low))


cdef bint find_factor(Solver *solver, const Factors *factors, Root *root, scalar *basis) noexcept nogil:
    for attempt in range(ATTEMPTS):
        root.attempt = attempt
        if write_factor(solver, factors, root, basis):
            return True
    return False


cdef int gram_of(View a, double sign, scalar *temp, scalar *out) noexcept nogil:
    """out·2^e = sign·A Aᴴ, and return e."""
    cdef int exponent = exponent_of(largest(a))
    load(a, temp, a.rows, -exponent)
    multiply(c'N', c'C', a.rows, a.rows, a.cols, sign, temp, a.rows, temp, a.rows, 0, out, a.rows)
    return 2 * exponent


cdef inline double right_side_sign(const Factors *factors) noexcept nogil:
    return -1 if factors.problem.form == CONTINUOUS else 1


cdef bint meets_callers_bound(Solver *solver, const Factors *factors, const Root *root, scalar *x) noexcept nogil:
    cdef Py_ssize_t n = root.b.rows
    cdef int x_exponent = gram_of(root.low, 1, <scalar *>solver.scratch.temp, x)
    cdef int q_exponent = gram_of(root.b, right_side_sign(factors), <scalar *>solver.inputs, <scalar *>solver.scratch.y)
    return meets_bound(factors, root.adjoint, x, x_exponent, column_major(solver.scratch.y, root.b.kind, n, n, n),
                       q_exponent, &solver.scratch)


cdef void read_back(const Side *side, const Root *root, int exponent, scalar *low, double *sizes) noexcept nogil:
    """L over 2^exponent in the coordinates of the side, and the size of each of its rows."""
    cdef const int *powers = side.rows if root.adjoint else side.cols
    cdef Py_ssize_t n = side.n, i, j
    cdef const char *row
    for i in range(n):
        row, sizes[i] = root.low.data + side.order[i] * root.low.row_stride, 0
        for j in range(n):
            low[i + j * n] = shifted((<const scalar *>(row + j * root.low.col_stride))[0], -exponent - powers[i])
            sizes[i] = max(sizes[i], magnitude(low[i + j * n]))


cdef bint has_accurate_rows(Solver *solver, const Factors *factors, Root *root, scalar *low) noexcept nogil:
    """Whether each entry of L Lᴴ is right against the sizes of its two rows."""
    cdef const Side *side = &factors.sides[0]
    cdef Py_ssize_t n = side.n, p = root.b.cols
    cdef double *sizes = <double *>solver.scratch.linear
    cdef scalar *x = <scalar *>solver.scratch.y
    read_back(side, root, root.exponent, low, sizes)
    if block_spread(factors, 0, sizes) ** 2 <= tolerated_grading(root.b.kind):
        return True
    # At size one, the products stay in range.
    cdef int exponent = exponent_of(largest_of(n, sizes))
    cdef scalar *inputs = enter(factors, root, <scalar *>solver.inputs)
    shift_all(n * p, inputs, inputs, -exponent)
    shift_all(n * n, low, low, -exponent)
    multiply(c'N', c'C', n, n, p, right_side_sign(factors), inputs, n, inputs, n, 0, <scalar *>solver.scratch.spare, n)
    multiply(c'N', c'C', n, n, n, 1, low, n, low, n, 0, x, n)
    add_adjoint(n, x, n, 0.5)
    return measure_entries(factors, root.adjoint, True, False, x, &solver.scratch).enveloped <= tolerated_error(factors)


cdef void factor_in_units_of(Solver *solver, const Factors *factors, Root *root, scalar *low) noexcept nogil:
    """Factor the solver's own problem in the units that make the rows of L alike."""
    cdef const Side *side = &factors.sides[0]
    cdef Py_ssize_t n = side.n, i
    cdef double *sizes = <double *>solver.scratch.linear
    cdef int *powers = <int *>(sizes + n)
    find_maxima(n, root.b.cols, enter(factors, root, <scalar *>solver.inputs), sizes, NULL)
    cdef double depth = find_depth(n, sizes)
    read_back(side, root, root.exponent, low, sizes)
    cdef double top = largest_of(n, sizes)
    for i in range(n):
        powers[side.order[i]] = (side.rows if root.adjoint else side.cols)[i] + exponent_of(max(sizes[i] / top, depth))
    memcpy(solver.own.sides[0].rows if root.adjoint else solver.own.sides[0].cols, powers, n * sizeof(int))
    factor_again(solver, BY_ROWS if root.adjoint else BY_COLUMNS)


cdef bint resolve_small_rows(Solver *solver, const Factors *factors, Root *root, scalar *basis) noexcept nogil:
    """A factor cannot be refined, so a graded one is found again in its own units. Return whether that worked."""
    for _ in range(MOST_RESCALINGS):
        factor_in_units_of(solver, factors, root, basis)
        factors = &solver.own
        if not (solver.own.status >= OK and is_inside(&solver.own, <scalar *>solver.scratch.linear)
                and find_factor(solver, factors, root, basis)):
            return False
        if has_accurate_rows(solver, factors, root, basis):
            return meets_callers_bound(solver, factors, root, <scalar *>solver.scratch.extra)
    return False


cdef Status solve_as(Solver *solver, const Factors *factors, Root *root, scalar *basis) noexcept nogil:
    cdef Status status = factors.status
    cdef const Side *side = &factors.sides[0]
    cdef Scaling scaling = LEVELLED if side.levelled else BALANCED if side.balanced else UNSCALED
    if not find_factor(solver, factors, root, basis):
        return OUT_OF_RANGE
    if status == OK and not has_accurate_rows(solver, factors, root, basis):
        if resolve_small_rows(solver, factors, root, basis):
            return OK
        factor_again(solver, scaling)
        factors, status, solver.doubt = &solver.own, ILL_CONDITIONED, SMALL_ENTRIES
        find_factor(solver, factors, root, basis)
    if scaling == UNSCALED or meets_callers_bound(solver, factors, root, <scalar *>solver.scratch.extra):
        return status
    # Where the unbalanced pencil is not even stable to rounding, the first factor stands.
    factor_again(solver, UNSCALED)
    if solver.own.status < OK or not is_inside(&solver.own, <scalar *>solver.scratch.linear):
        return ILL_CONDITIONED
    solver.doubt = CONDITION
    return solve_as(solver, &solver.own, root, basis)


cdef bint is_inside(Factors *factors, scalar *work) noexcept nogil:
    """Whether the eigenvalues are stable at all, whatever the margin."""
    assess_stability(factors, work)
    return factors.margin > 0


cdef Status solve_cholesky(Solver *solver, bint adjoint, View b, View low) noexcept nogil:
    """Write the lower triangular L, with a diagonal that is not negative. The problem must require stability."""
    cdef const Factors *factors = solver.factors
    cdef Root root = Root(b, low, adjoint, 0, 0)
    solver.doubt = CONDITION
    if not isfinite(largest(b)):
        return NONFINITE
    if factors == &solver.own:
        factor(&solver.own, &solver.scratch, BALANCED)
    if factors.status < OK:
        return factors.status
    if b.kind == FLOAT32:
        return solve_as(solver, factors, &root, <float *>solver.scratch.square)
    elif b.kind == FLOAT64:
        return solve_as(solver, factors, &root, <double *>solver.scratch.square)
    elif b.kind == COMPLEX64:
        return solve_as(solver, factors, &root, <complex64 *>solver.scratch.square)
    return solve_as(solver, factors, &root, <complex128 *>solver.scratch.square)
