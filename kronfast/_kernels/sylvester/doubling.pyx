"""Stable standard equations without a Schur form: Smith's series X = Σ Pᵏ X₀ P′ᵏᴴ, summed by squaring.

A discrete equation is that series as it stands. A continuous one becomes it by the Cayley transform
P = I + 2p (A − p)⁻¹, X₀ = −2p (A − p)⁻¹ C (B − p)⁻ᴴ. The path declines unless the powers have decayed, the condition is
far from its limit and the residual is as small as a Schur form would leave it. The prepared sides stay as they were.
"""

from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.string cimport memcpy

from kronfast._kernels.base.arenas cimport Arena, room_for, room_for_entries, take_entries
from kronfast._kernels.base.dense cimport (
    add_adjoint, combine, euclidean_norm, largest_of, mirror_upper, set_identity, set_probe, set_zero,
)
from kronfast._kernels.base.factorizations cimport invert, invert_bytes
from kronfast._kernels.base.products cimport multiply, multiply_upper, multiply_vector
from kronfast._kernels.base.scalars cimport (
    abs2, complex_scalar, complex64, complex128, condition_limit, epsilon, exponent_of, is_single, kind_of, real_part,
    scalar, shifted, times,
)
from kronfast._kernels.schur.qr_iteration cimport hessenberg_qr, read_eigenvalues
from kronfast._kernels.sylvester.conditioning cimport operator_norm, spectral_norm
from kronfast._kernels.sylvester.equation cimport (
    CONTINUOUS, GAVE_UP, SOLVED, UNCHECKED, Factors, Outcome, Problem, larger_order, room_for_coefficient,
    room_for_solution, take_coefficient, take_solution,
)

cdef enum:
    # Arnoldi steps that outline a spectrum, and power steps that then check the rate. Each is one gemv.
    RITZ_VALUES = 16
    POWER_STEPS = 48
    # At order 1000 the Schur path costs about 13 doublings. An attempt must promise fewer, and ends two after that.
    MOST_PROMISED_DOUBLINGS = 10
    # Powers that first grow beyond this lose too many digits to cancellation.
    LARGEST_HUMP = 1000
    # The accepted residual in units of eps·(c‖X‖ + ‖Q‖). The promise is at least 10.
    ACCEPTED_ULPS = 2
    # The residual is first measured on this many pseudo-random vectors, which saves a twelfth of the path. From order
    # 80 the promise is 13 times what is accepted, and the odds that the vectors show that little of it are under 1e-15.
    PROBES = 16
    # The shifts that are tried, each a step below the last. They span three decades.
    TRIED_SHIFTS = 200

cdef double SHIFT_STEP = 0.965
# Single precision rounds a term of this share of X by no more than double precision rounds X.
cdef double LARGEST_SINGLE_TAIL = 2.0 ** -29

ctypedef fused single_scalar:
    float
    complex64

cdef struct Series:
    Py_ssize_t m, n
    int sides            # 1 where the right side is the left one
    bint hermitian
    double shift         # p, or zero for a discrete equation
    double inverse_norm  # an estimate of the 2-norm of the operator's inverse, built up on the way
    void *powers[2]      # they start where the sides will keep their bases, which no prepared side has yet


cdef bint outline_spectrum(Py_ssize_t n, const scalar *a, double weight, complex128 *ritz,
                           Arena work) noexcept nogil:
    """RITZ_VALUES estimates of the outer eigenvalues of weight·A, by Arnoldi's process."""
    cdef scalar h[RITZ_VALUES * RITZ_VALUES]
    cdef scalar z[RITZ_VALUES * RITZ_VALUES]
    cdef scalar *basis = take_entries(&work, (RITZ_VALUES + 1) * n, a)
    cdef Py_ssize_t steps = 0, i
    set_probe(n, basis)
    set_zero(RITZ_VALUES, RITZ_VALUES, &h[0], RITZ_VALUES)
    cdef double size = euclidean_norm(n, basis), before
    while steps < RITZ_VALUES:
        combine(n, 1 / size, basis + steps * n, 0, basis, basis + steps * n)
        steps += 1
        multiply_vector(c'N', n, n, 1, a, n, basis + (steps - 1) * n, 0, basis + steps * n)
        before = euclidean_norm(n, basis + steps * n)
        multiply_vector(c'C', n, steps, 1, basis, n, basis + steps * n, 0, &h[(steps - 1) * RITZ_VALUES])
        multiply_vector(c'N', n, steps, -1, basis, n, &h[(steps - 1) * RITZ_VALUES], 1, basis + steps * n)
        size = euclidean_norm(n, basis + steps * n)
        if size <= sqrt(epsilon(kind_of(a))) * before or steps == RITZ_VALUES:
            break
        h[steps + (steps - 1) * RITZ_VALUES] = <scalar>size
    set_identity(RITZ_VALUES, &z[0], RITZ_VALUES)
    if not hessenberg_qr(steps, &h[0], RITZ_VALUES, &z[0], RITZ_VALUES, 0, steps - 1):
        return False
    read_eigenvalues(RITZ_VALUES, &h[0], ritz, 1)
    for i in range(RITZ_VALUES):
        ritz[i] = ritz[i] * weight if i < steps else ritz[0]
    return True


cdef double cayley_radius(const complex128 *ritz, double shift) noexcept nogil:
    cdef double top = 0
    cdef Py_ssize_t i
    for i in range(RITZ_VALUES):
        top = max(top, abs2(<complex128>(ritz[i] + shift)) / abs2(<complex128>(ritz[i] - shift)))
    return sqrt(top)


cdef bint is_promising(double rate, double eps) noexcept nogil:
    """Whether terms that shrink at this rate fall below eps within the allowed doublings."""
    return rate < 1 and (rate == 0 or log(eps) / log(rate) <= 1 << MOST_PROMISED_DOUBLINGS)


cdef bint choose_shift(const Factors *factors, Series *series, const scalar *like, Arena work) noexcept nogil:
    """The real p, of either sign, for which the outlined spectra promise the fastest series."""
    cdef complex128 ritz[2][RITZ_VALUES]
    cdef double top = 0, mean = 0, best = INFINITY, shift, rate
    cdef Py_ssize_t k, i
    for k in range(series.sides):
        if not outline_spectrum(factors.sides[k].n, <const scalar *>factors.sides[k].t[0], factors.weight[k], ritz[k],
                                work):
            return False
        for i in range(RITZ_VALUES):
            top, mean = max(top, abs2(ritz[k][i])), mean + ritz[k][i].real
    if top == 0:
        return False
    shift = sqrt(top) if mean < 0 else -sqrt(top)
    for _ in range(TRIED_SHIFTS):
        rate = cayley_radius(ritz[0], shift) * cayley_radius(ritz[series.sides - 1], shift)
        if rate < best:
            best, series.shift = rate, shift
        shift *= SHIFT_STEP
    return is_promising(best, epsilon(kind_of(like)))


cdef double power_rate(Py_ssize_t n, const scalar *a, double scale, double diagonal, Arena work) noexcept nogil:
    """The rate at which the powers of scale·A + diagonal·I shrink a vector, once the faster parts are gone."""
    cdef scalar *x = take_entries(&work, n, a)
    cdef scalar *previous = take_entries(&work, n, a)
    cdef double size, total = 0, later = 0
    cdef int step
    set_probe(n, x)
    combine(n, 1 / euclidean_norm(n, x), x, 0, x, x)
    for step in range(POWER_STEPS):
        memcpy(previous, x, n * sizeof(scalar))
        multiply_vector(c'N', n, n, scale, a, n, previous, diagonal, x)
        size = euclidean_norm(n, x)
        total += log(size)
        if total < log(1e-6):  # a slower part would have shown by now, having started at about 1/√n
            return exp(total / (step + 1))
        combine(n, 1 / size, x, 0, x, x)
        later += log(size) if 3 * step >= 2 * POWER_STEPS else 0
    return exp(3 * later / POWER_STEPS)


cdef void sandwich(const Series *series, double alpha, const scalar *x, scalar *out, Arena work) noexcept nogil:
    """out = α P X P′ᴴ, where out may be X."""
    cdef Py_ssize_t m = series.m, n = series.n
    cdef const scalar *right = <const scalar *>series.powers[series.sides - 1]
    cdef scalar *px = take_entries(&work, m * n, x)
    multiply(c'N', c'N', m, n, m, 1, <const scalar *>series.powers[0], m, x, m, 0, px, m)
    if series.hermitian:  # as fast as trmm and her2k on a triangle of X, or a tenth faster
        multiply_upper(c'N', c'C', n, n, alpha, px, n, right, n, 0, out, n)
        mirror_upper(n, out, n)
    else:
        multiply(c'N', c'C', m, n, n, alpha, px, m, right, n, 0, out, m)


cdef void add_tail_as(const Series *series, const scalar *term, scalar *y, int count, const single_scalar *like,
                      Arena work) noexcept nogil:
    cdef Py_ssize_t size = series.m * series.n, entries, i
    cdef single_scalar *tails = take_entries(&work, size, like)
    cdef single_scalar *power
    cdef Series single = series[0]
    cdef double scale = largest_of(size, term)
    cdef int k
    for k in range(series.sides):
        entries = series.n * series.n if k else series.m * series.m
        single.powers[k] = power = take_entries(&work, entries, like)
        for i in range(entries):
            power[i] = narrowed((<const scalar *>series.powers[k])[i], like)
    for i in range(size):
        tails[i] = narrowed(times(term[i], 1 / scale), like)
    for _ in range(count):
        sandwich(&single, 1, tails, tails, work)
        for i in range(size):
            y[i] = y[i] + times(widened(tails[i], y), scale)


cdef void add_tail(const Series *series, const scalar *term, scalar *y, int count, Arena work) noexcept nogil:
    """Add P^j (term) P′^jᴴ for j = 1 … count, which are so small that single precision finds them to within eps·X."""
    if scalar is double:
        add_tail_as(series, term, y, count, <const float *>NULL, work)
    elif scalar is complex128:
        add_tail_as(series, term, y, count, <const complex64 *>NULL, work)


cdef inline single_scalar narrowed(scalar x, const single_scalar *like) noexcept nogil:
    if single_scalar is float:
        return <float>real_part(x)
    else:
        return <complex64>x


cdef inline scalar widened(single_scalar x, const scalar *like) noexcept nogil:
    if scalar in complex_scalar:
        return <scalar>x
    else:
        return <scalar>real_part(x)


cdef double joint_norm(const Series *series, bint frobenius, const scalar *like, Arena work) noexcept nogil:
    """‖P‖·‖P′‖."""
    cdef double total = 1, norm
    cdef Py_ssize_t k, n
    for k in range(series.sides):
        n = series.n if k else series.m
        if frobenius:
            norm = euclidean_norm(n * n, <scalar *>series.powers[k])
        else:
            norm = spectral_norm(n, <scalar *>series.powers[k], n, 2, work)
        total *= norm if series.sides == 2 else norm * norm
    return total


cdef double probe_sandwich(const Series *series, const scalar *x, Arena work) noexcept nogil:
    """An estimate of ‖P X P′ᴴ‖."""
    cdef Py_ssize_t m = series.m, n = series.n
    cdef scalar *v = take_entries(&work, PROBES * max(m, n), x)
    cdef scalar *w = take_entries(&work, PROBES * max(m, n), x)
    set_probe(PROBES * n, v)
    multiply(c'C', c'N', n, PROBES, n, 1, <const scalar *>series.powers[series.sides - 1], n, v, n, 0, w, n)
    multiply(c'N', c'N', m, PROBES, n, 1, x, m, w, n, 0, v, m)
    multiply(c'N', c'N', m, PROBES, m, 1, <const scalar *>series.powers[0], m, v, m, 0, w, m)
    return euclidean_norm(PROBES * m, w) / sqrt(<double>PROBES)


cdef bint start_series(const Factors *factors, Series *series, scalar *y, Arena work) noexcept nogil:
    """Form P and P′, and turn the right side into X₀, unless the series promises to be too slow."""
    cdef scalar *power
    cdef double rates[2]
    cdef double p = series.shift
    cdef Py_ssize_t k, n, i
    for k in range(series.sides):
        n, series.powers[k] = factors.sides[k].n, factors.sides[k].u
        power = <scalar *>series.powers[k]
        if p:
            combine(n * n, factors.weight[k], <scalar *>factors.sides[k].t[0], 0, power, power)
            for i in range(n):
                power[i + i * n] = power[i + i * n] - <scalar>p
            if not invert(n, power, work):
                return False
        else:
            combine(n * n, sqrt(-factors.weight[0] / factors.weight[1]), <scalar *>factors.sides[k].t[0], 0, power,
                    power)
        rates[k] = power_rate(n, power, 2 * p if p else 1, 1 if p else 0, work)
    if not is_promising(rates[0] * rates[series.sides - 1], epsilon(kind_of(y))):
        return False
    if not p:
        series.inverse_norm = 1 / factors.weight[1]
        combine(series.m * series.n, series.inverse_norm, y, 0, y, y)
        return True
    series.inverse_norm = 2 * fabs(p) * joint_norm(series, False, y, work)
    sandwich(series, -2 * p, y, y, work)
    for k in range(series.sides):
        n, power = factors.sides[k].n, <scalar *>series.powers[k]
        combine(n * n, 2 * p, power, 0, power, power)
        for i in range(n):
            power[i + i * n] = power[i + i * n] + 1
    return True


cdef scalar *square_powers(Series *series, scalar *vacant) noexcept nogil:
    """Square P and P′, by way of a vacant matrix, and return the one that is vacant then.

    Size moves between them, since only the product of their norms need shrink.
    """
    cdef double balance = 1
    cdef Py_ssize_t k, n
    cdef scalar *power
    if series.sides == 2:
        balance = shifted(<double>1, exponent_of(euclidean_norm(series.n * series.n, <scalar *>series.powers[1]))
                          - exponent_of(euclidean_norm(series.m * series.m, <scalar *>series.powers[0])))
    for k in range(series.sides):
        n, power = series.n if k else series.m, <scalar *>series.powers[k]
        multiply(c'N', c'N', n, n, n, 1 / balance if k else balance, power, n, power, n, 0, vacant, n)
        if series.m == series.n:
            series.powers[k], vacant = vacant, power
        else:
            memcpy(power, vacant, n * n * sizeof(scalar))
    return vacant


cdef bint sum_series(const Factors *factors, Series *series, scalar *y, Arena work) noexcept nogil:
    """Replace the right side by the solution. After X += P X P′ᴴ, what is missing is about P (that term) P′ᴴ."""
    cdef Py_ssize_t size = series.m * series.n
    cdef double eps = epsilon(kind_of(y)), contraction, missing, y_norm
    if not start_series(factors, series, y, work):
        return False
    cdef scalar *term = take_solution(&work, factors, y)
    cdef scalar *vacant = take_coefficient(&work, factors, y)
    for _ in range(MOST_PROMISED_DOUBLINGS + 2):
        contraction = joint_norm(series, False, y, work)
        series.inverse_norm *= 1 + contraction
        if not (contraction < LARGEST_HUMP
                and 8 * series.inverse_norm * operator_norm(factors) < condition_limit(kind_of(y))):
            return False
        sandwich(series, 1, y, term, work)
        combine(size, 1, y, 1, term, y)
        y_norm = max(euclidean_norm(size, y), 1e-300)
        missing = contraction * euclidean_norm(size, term) / y_norm
        # For a dense non-normal P that bound is ten to a hundred times too large, which near the end costs a step.
        if eps < missing < 100 * LARGEST_SINGLE_TAIL:
            missing = min(missing, probe_sandwich(series, term, work) / y_norm)
        # The Frobenius norms prove what the estimates suggest: the powers decay, so the solution is unique.
        if missing * min(contraction, 1) ** 3 <= eps and joint_norm(series, True, y, work) < 0.5:
            if missing <= eps:
                return True
            # A few more terms at this power cost less than a squaring and its term.
            if not is_single(kind_of(y)) and missing <= LARGEST_SINGLE_TAIL:
                add_tail(series, term, y, 1 + (missing * contraction > eps) + (missing * contraction ** 2 > eps), work)
                return True
            if missing * contraction <= eps:
                sandwich(series, 1, term, term, work)
                combine(size, 1, y, 1, term, y)
                return True
        vacant = square_powers(series, vacant)
    return False


cdef double accepted_residual(const Factors *factors, const Series *series, const scalar *y,
                              const scalar *c) noexcept nogil:
    cdef Py_ssize_t m = series.m, n = series.n
    cdef double a_norm = euclidean_norm(m * m, <const scalar *>factors.sides[0].t[0])
    cdef double b_norm = euclidean_norm(n * n, <const scalar *>factors.sides[1].t[0]) if factors.right else a_norm
    cdef double coefficients = factors.weight[0] * a_norm + factors.weight[1] * b_norm
    if not series.shift:  # two Frobenius norms overstate what rounding does by the square root of the order
        coefficients = -factors.weight[0] * a_norm * b_norm / sqrt(<double>min(m, n)) + factors.weight[1]
    return ACCEPTED_ULPS * epsilon(kind_of(y)) * (coefficients * euclidean_norm(m * n, y) + euclidean_norm(m * n, c))


cdef double probe_residual(const Factors *factors, const Series *series, const scalar *y, const scalar *c,
                           Arena work) noexcept nogil:
    """‖R V‖/√PROBES, whose square has the mean ‖R‖²."""
    cdef Py_ssize_t m = series.m, n = series.n
    cdef scalar *v = take_entries(&work, 2 * PROBES * n, y)   # V, and then Bᴴ V
    cdef scalar *yv = take_entries(&work, 2 * PROBES * m, y)  # Y V, and then Y Bᴴ V
    cdef scalar *under_a = yv if series.shift else yv + PROBES * m
    cdef scalar *rv = yv + PROBES * m if series.shift else yv
    set_probe(PROBES * n, v)
    multiply(c'C', c'N', n, PROBES, n, 1, <const scalar *>factors.sides[factors.right].t[0], n, v, n, 0,
             v + PROBES * n, n)
    multiply(c'N', c'N', m, 2 * PROBES, n, 1, y, m, v, n, 0, yv, m)
    multiply(c'N', c'N', m, PROBES, m, factors.weight[0], <const scalar *>factors.sides[0].t[0], m, under_a, m,
             factors.weight[1], rv, m)
    multiply(c'N', c'N', m, PROBES, n, 1, c, m, v, n, -1, rv, m)
    return euclidean_norm(PROBES * m, rv) / sqrt(<double>PROBES)


cdef double form_residual(const Factors *factors, Series *series, const scalar *y, scalar *c,
                          Arena work) noexcept nogil:
    """Replace the right side c by its residual, and return the norm of that."""
    cdef Py_ssize_t m = series.m, n = series.n
    cdef scalar *product = take_solution(&work, factors, y)
    cdef const scalar *a = <const scalar *>factors.sides[0].t[0]
    cdef const scalar *b = <const scalar *>factors.sides[factors.right].t[0]
    if series.shift:
        multiply(c'N', c'N', m, n, m, factors.weight[0], a, m, y, m, 0, product, m)
        if series.hermitian:
            add_adjoint(n, product, n, 1)
        else:
            multiply(c'N', c'C', m, n, n, factors.weight[1], y, m, b, n, 1, product, m)
    else:
        series.powers[0], series.powers[series.sides - 1] = <void *>a, <void *>b
        sandwich(series, factors.weight[0], y, product, work)
        combine(m * n, 1, product, factors.weight[1], y, product)
    combine(m * n, 1, c, -1, product, c)
    return euclidean_norm(m * n, c)


cdef size_t doubling_bytes(const Problem *problem) noexcept nogil:
    """The right side, and on top of it an inversion, or a term, a vacant power and what any one step needs."""
    cdef Py_ssize_t n = larger_order(problem)
    cdef size_t vectors = 2 * room_for_entries(2 * max(PROBES, RITZ_VALUES) * n, problem.kind)
    # The four matrices of a tail are in single precision, and take the room of two.
    cdef size_t tail = room_for_solution(problem) + room_for_coefficient(problem) + 2 * room_for(1)
    cdef size_t summing = room_for_solution(problem) + room_for_coefficient(problem) + max(vectors, tail)
    return room_for_solution(problem) + max(invert_bytes(problem.kind, n), summing)


cdef Outcome solve_by_doubling(Factors *factors, bint hermitian, scalar *y, Arena work) noexcept nogil:
    """Replace the right side y by the solution. One that needed a step of refinement is for the caller to check."""
    cdef Series series
    cdef scalar *c = take_solution(&work, factors, y)
    series.m, series.n, series.sides = factors.sides[0].n, factors.sides[factors.right].n, factors.right + 1
    series.hermitian, series.shift = hermitian, 0
    if factors.problem.form == CONTINUOUS and not choose_shift(factors, &series, y, work):
        return GAVE_UP
    memcpy(c, y, series.m * series.n * sizeof(scalar))
    if not sum_series(factors, &series, y, work):
        return GAVE_UP
    cdef double accepted = accepted_residual(factors, &series, y, c)
    if (probe_residual(factors, &series, y, c, work) <= accepted
            or form_residual(factors, &series, y, c, work) <= accepted):
        return SOLVED
    if not sum_series(factors, &series, c, work):
        return GAVE_UP
    combine(series.m * series.n, 1, y, 1, c, y)
    return UNCHECKED
