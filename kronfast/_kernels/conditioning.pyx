"""Whether a reduced equation is singular to working precision, and whether its pencil is stable."""

from libc.math cimport INFINITY, fabs, isfinite, sqrt

from kronfast._kernels.blas cimport gemv
from kronfast._kernels.core cimport ILL_CONDITIONED, NOT_STABLE, OK, Status
from kronfast._kernels.dense cimport combine, euclidean_norm, set_probe
from kronfast._kernels.equation cimport CONTINUOUS, Factors, Side, right_index
from kronfast._kernels.scalars cimport (
    abs2, complex128, condition_limit, conj, epsilon, modulus, real_part, scalar, shifted, times,
)
from kronfast._kernels.triangular cimport solve_triangular

cdef enum:
    # Solves after the probe, alternately with the adjoint. Near singularity the first already settles the estimate.
    POWER_STEPS = 3
    # Power steps for a 2-norm that decides on stability.
    STABILITY_STEPS = 30


cdef double operator_norm(const Factors *factors) noexcept nogil:
    cdef double total = 0
    cdef int k
    for k in range(2):
        total += (fabs(factors.weight[k]) * factors.sides[0].norm[k]
                  * factors.sides[factors.right].norm[right_index(factors.problem.form, k)])
    return total


cdef double spectral_norm(Py_ssize_t n, const scalar *a, int steps, scalar *work) noexcept nogil:
    """A lower estimate of ‖A‖₂ by the power method. `work` holds 2n entries."""
    cdef scalar zero = 0
    cdef int step
    set_probe(n, work)
    cdef double size = euclidean_norm(n, work)
    for step in range(2 * steps):
        if not isfinite(real_part(<scalar>(1 / size))):
            break
        gemv(<char>(c'C' if step % 2 else c'N'), n, n, <scalar>(1 / size), a, n, work + step % 2 * n, zero,
             work + (1 - step % 2) * n)
        size = euclidean_norm(n, work + (1 - step % 2) * n)
    return size


cdef double smallest_pivot(Factors *factors) noexcept nogil:
    """The least eigenvalue of the operator in modulus, which bounds its least singular value from above."""
    cdef const Side *left = &factors.sides[0]
    cdef const Side *right = &factors.sides[factors.right]
    cdef int first = right_index(factors.problem.form, 0)
    cdef complex128 x, y
    cdef double least = INFINITY, size
    cdef Py_ssize_t i, j
    factors.pair[0] = factors.pair[1] = 0
    for j in range(right.n):
        x = times(conj(right.eigenvalues[2 * j + first]), factors.weight[0])
        y = times(conj(right.eigenvalues[2 * j + 1 - first]), factors.weight[1])
        for i in range(left.n if factors.right else j + 1):
            size = abs2(<complex128>(left.eigenvalues[2 * i] * x + left.eigenvalues[2 * i + 1] * y))
            if size < least:
                least, factors.pair[0], factors.pair[1] = size, i, j
    return sqrt(least)


cdef double spectral_radius(const Side *side) noexcept nogil:
    cdef double top = 0
    cdef Py_ssize_t i
    for i in range(side.n):
        top = max(top, abs2(side.eigenvalues[2 * i]))
    return sqrt(top)


cdef double neumann_bound(const Factors *factors, double pivot) noexcept nogil:
    """An upper bound on the 2-norm of a standard equation's inverse, from the nilpotent part N of its Schur form.

    (D + N)⁻¹ = Σ (−D⁻¹N)ᵏ D⁻¹, and the sum ends before k = m + n − 1.
    """
    cdef const Side *left = &factors.sides[0]
    cdef const Side *right = &factors.sides[factors.right]
    cdef double nilpotent, total = 1
    if factors.problem.form == CONTINUOUS:
        nilpotent = factors.weight[0] * left.departure + factors.weight[1] * right.departure
    else:
        nilpotent = fabs(factors.weight[0]) * (
            left.departure * (spectral_radius(right) + right.departure) + spectral_radius(left) * right.departure)
    nilpotent /= pivot
    for _ in range(left.n + right.n - 2):
        total = 1 + nilpotent * total
    return total / pivot


cdef Status assess_condition(Factors *factors, scalar *y, scalar *work) noexcept nogil:
    """Set the condition number: by the pivots or a bound where those settle it, by a probe, and else by iteration."""
    cdef double limit = condition_limit(factors.problem.kind), norm = operator_norm(factors)
    cdef double pivot = smallest_pivot(factors), growth
    cdef Py_ssize_t size = factors.sides[0].n * factors.sides[factors.right].n
    cdef int step
    factors.condition = norm / pivot if pivot else INFINITY
    if factors.condition >= limit:
        return ILL_CONDITIONED
    if not factors.problem.generalized and norm * neumann_bound(factors, pivot) < limit:
        return OK
    # For entries of variance one, the squared norm of the solution has the mean ‖inverse‖_F².
    set_probe(size, y)
    for step in range(POWER_STEPS + 1):
        growth = euclidean_norm(size, y) if solve_triangular(factors, step % 2, False, y, work) < 0 else INFINITY
        if not isfinite(growth):
            factors.condition = INFINITY
        elif step == 0 and max(norm * growth, factors.condition) * PROBE_MARGIN < limit:
            return OK
        elif step:
            factors.condition = max(factors.condition, norm * growth)
        if factors.condition >= limit:
            return ILL_CONDITIONED
        combine(size, 1 / growth, y, 0, y, y)
    return OK


cdef Status assess_stability(Factors *factors, scalar *work) noexcept nogil:
    """Set the margin, and compare it with 100·eps·‖A‖₂/‖E‖₂. An eigenvalue with β at rounding level is infinite."""
    cdef const Side *side = &factors.sides[0]
    cdef Py_ssize_t n = side.n, i
    cdef int exponent = side.exponent[0] - side.exponent[1]
    cdef double rounding = 100 * epsilon(factors.problem.kind), worst = -INFINITY, value, margin, e_norm = 1
    cdef complex128 eigenvalue
    if side.t[1] != NULL:
        e_norm = spectral_norm(n, <scalar *>side.t[1], STABILITY_STEPS, work)
    for i in range(n):
        value = INFINITY
        if modulus(side.eigenvalues[2 * i + 1]) > 10 * epsilon(factors.problem.kind) * e_norm:
            eigenvalue = side.eigenvalues[2 * i] / side.eigenvalues[2 * i + 1]
            value = eigenvalue.real if factors.problem.form == CONTINUOUS else modulus(eigenvalue)
        worst = max(worst, value)
    # `margin` is in the units of the scaled pencil.
    if factors.problem.form == CONTINUOUS:
        margin, factors.margin = -worst, 0 - shifted(worst, exponent)
    else:
        factors.margin = 1 - shifted(worst, exponent)
        margin = shifted(factors.margin, -exponent)
    if not margin > 0:
        return NOT_STABLE
    if margin * e_norm > rounding * euclidean_norm(n * n, <scalar *>side.t[0]):
        return OK
    if margin * e_norm > rounding * spectral_norm(n, <scalar *>side.t[0], STABILITY_STEPS, work):
        return OK
    return NOT_STABLE
