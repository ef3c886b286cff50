"""The driver for the Cholesky factor of a stable Lyapunov equation's solution."""

from libc.math cimport isfinite

from kronfast._kernels.conditioning cimport assess_stability
from kronfast._kernels.coordinates cimport ACCEPTED_PERCENT, Indexing, backward_error, gather, indexing_of
from kronfast._kernels.core cimport ILL_CONDITIONED, NONFINITE, OK, OUT_OF_RANGE, Status, View, column_major
from kronfast._kernels.dense cimport largest, load, multiply, set_zero
from kronfast._kernels.equation cimport CONTINUOUS, Factors, Side
from kronfast._kernels.equations cimport Solver, factor, factor_unbalanced
from kronfast._kernels.hammarling cimport square_root
from kronfast._kernels.lapack cimport geqrt
from kronfast._kernels.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, complex64, complex128, conj, exponent_of, is_complex, is_single, real_part, scalar,
    shifted,
)


cdef bint find_factor(Solver *solver, const Factors *factors, bint adjoint, View b, int target_exponent, View low,
                      scalar *basis) noexcept nogil:
    """Write L, and return whether it is finite. X = D Z GᴴG Zᴴ D, so Lᴴ is the R of the QR factors of G Zᴴ, times D."""
    cdef const Side *side = &factors.sides[0]
    cdef Py_ssize_t n = side.n, p = b.cols, rows = n if is_complex(b.kind) else 2 * n, i, j
    cdef scalar *inputs = <scalar *>solver.inputs
    cdef const scalar *z = <const scalar *>(side.u if adjoint else side.z)
    cdef const int *powers = side.rows if adjoint else side.cols
    cdef int exponent = gather(b, largest(b), indexing_of(side, not adjoint), Indexing(NULL, NULL), target_exponent,
                               inputs) - factors.exponent // 2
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
                x = shifted(conj(r[j + side.order[i] * rows]), exponent + powers[i])
                x = -x if real_part(r[j + j * rows]) < 0 else x
            (<scalar *>(low.data + side.order[i] * low.row_stride + j * low.col_stride))[0] = x
    return isfinite(largest(low))


cdef int gram_of(View a, double sign, scalar *temp, scalar *out) noexcept nogil:
    """out·2^e = sign·A Aᴴ, and return e."""
    cdef int exponent = exponent_of(largest(a))
    load(a, temp, a.rows, -exponent)
    multiply(c'N', c'C', a.rows, a.rows, a.cols, sign, temp, a.rows, temp, a.rows, 0, out, a.rows)
    return 2 * exponent


cdef bint meets_promise(Solver *solver, const Factors *factors, bint adjoint, View b, View low,
                        scalar *x) noexcept nogil:
    cdef int unused = 0, x_exponent = gram_of(low, 1, <scalar *>solver.scratch.temp, x)
    cdef int q_exponent = gram_of(b, -1 if factors.problem.form == CONTINUOUS else 1, <scalar *>solver.inputs,
                                  <scalar *>solver.scratch.y)
    return 100 * backward_error(factors, adjoint, x, x_exponent,
                                column_major(solver.scratch.y, b.kind, b.rows, b.rows, b.rows), q_exponent,
                                &solver.scratch, &unused) <= ACCEPTED_PERCENT


cdef Status solve_as(Solver *solver, const Factors *factors, bint adjoint, View b, View low,
                     scalar *basis) noexcept nogil:
    if not (find_factor(solver, factors, adjoint, b, 0, low, basis)
            or find_factor(solver, factors, adjoint, b, -64 if is_single(b.kind) else -800, low, basis)):
        return OUT_OF_RANGE
    if not factors.sides[0].balanced or meets_promise(solver, factors, adjoint, b, low, <scalar *>solver.scratch.extra):
        return factors.status
    # A factor cannot be refined. Where the unbalanced pencil is not even stable to rounding, the first one stands.
    factor_unbalanced(solver)
    if solver.own.status < OK or not is_inside(&solver.own, <scalar *>solver.scratch.linear):
        return ILL_CONDITIONED
    return solve_as(solver, &solver.own, adjoint, b, low, basis)


cdef bint is_inside(Factors *factors, scalar *work) noexcept nogil:
    """Whether the eigenvalues are stable at all, whatever the margin."""
    assess_stability(factors, work)
    return factors.margin > 0


cdef Status solve_cholesky(Solver *solver, bint adjoint, View b, View low) noexcept nogil:
    """Write the lower triangular L, with a diagonal that is not negative. The problem must require stability."""
    cdef const Factors *factors = solver.factors
    if not isfinite(largest(b)):
        return NONFINITE
    if factors == &solver.own:
        factor(&solver.own, &solver.scratch, True)
    if factors.status < OK:
        return factors.status
    if b.kind == FLOAT32:
        return solve_as(solver, factors, adjoint, b, low, <float *>solver.scratch.square)
    elif b.kind == FLOAT64:
        return solve_as(solver, factors, adjoint, b, low, <double *>solver.scratch.square)
    elif b.kind == COMPLEX64:
        return solve_as(solver, factors, adjoint, b, low, <complex64 *>solver.scratch.square)
    return solve_as(solver, factors, adjoint, b, low, <complex128 *>solver.scratch.square)
