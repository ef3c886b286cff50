"""From the caller's units to those in which a Riccati equation is solved, and back, by powers of two.

Units are chosen from the exponents of the entries alone. So a product is a sum and a norm is a maximum, and nothing
can overflow. The Hamiltonian has A and Aᴴ on its diagonal, and G = B R⁻¹Bᴴ and Q beside it. Raising the unit of a
state lowers its row of A and G, and raises its column of A and Q.
"""

from libc.math cimport INFINITY, exp2, isfinite, log2, sqrt
from libc.stdlib cimport abs

from kronfast._kernels.base.arenas cimport Arena, room_for_ints, take, take_ints
from kronfast._kernels.base.dense cimport add_adjoint, largest, load, set_identity, set_zero
from kronfast._kernels.base.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, Kind, abs2, complex64, complex128, conj, epsilon, exponent_of, item_size, magnitude,
    scalar, shifted,
)
from kronfast._kernels.base.statuses cimport BAD_ARGUMENT, NONFINITE, OK, OUT_OF_RANGE, Status
from kronfast._kernels.base.units cimport MOST_BALANCING_SWEEPS, equilibration_bytes, find_equilibration, is_hermitian
from kronfast._kernels.base.views cimport View, adjoint_of, column_major, part_of
from kronfast._kernels.riccati.equation cimport SKEW_Q, SKEW_R, Cause, Riccati, Scaled, Solution, is_given
from kronfast._kernels.sylvester.equation cimport promised_ulps

cdef enum:
    # The exponent of zero. Sums of a few such stay below PRESENT, and those of any true exponents above it.
    ABSENT = -(1 << 26)
    PRESENT = -(1 << 22)
    # Each of Ruiz's sweeps halves the logarithm of the imbalance, so these cover the range of a double.
    RUIZ_SWEEPS = 12
    # Other units are worth another attempt where they move some state by this many bits.
    NOTABLE_BITS = 3

# The exponents of the entries, where E has lines of size one, and the units that are being found on top of that.
cdef struct Exponents:
    Py_ssize_t n, m
    bint discrete
    bint limits_b  # to the size of A in continuous time, and to one in discrete time
    int *a        # with those of E off the diagonal
    int *b
    int *q
    int *s        # or null
    int *weights  # the units of the inputs in which R has size one
    int *states
    int *inputs
    int *reach    # for each state, its row of B and of S in the units of the inputs
    int *cross

# Powers of two for the rows and columns of a matrix. Null powers are zeros.
cdef struct Powers:
    const int *rows
    const int *cols
    int row_sign, col_sign, overall


cdef inline View take_matrix(Arena *arena, Kind kind, Py_ssize_t rows, Py_ssize_t cols, bint wanted) noexcept nogil:
    return column_major(take(arena, rows * cols * item_size(kind)) if wanted else NULL, kind, rows, cols, rows)


cdef void carve_scaled(Scaled *scaled, const Riccati *given, Arena *arena) noexcept nogil:
    cdef Py_ssize_t n = given.a.rows, m = max(given.b.cols, 1)
    cdef Kind kind = given.a.kind
    cdef Riccati *equation = &scaled.equation
    equation.discrete = given.discrete
    equation.a, equation.q = take_matrix(arena, kind, n, n, True), take_matrix(arena, kind, n, n, True)
    equation.b, equation.r = take_matrix(arena, kind, n, m, True), take_matrix(arena, kind, m, m, True)
    equation.e = take_matrix(arena, kind, n, n, is_given(given.e))
    equation.s = take_matrix(arena, kind, n, m, is_given(given.s) and given.b.cols)
    scaled.solution.x, scaled.residual = take_matrix(arena, kind, n, n, True), take_matrix(arena, kind, n, n, True)
    scaled.solution.gain = take_matrix(arena, kind, n, m, True)
    scaled.solution.closed_loop = take_matrix(arena, kind, n, n, True)
    scaled.rows, scaled.cols, scaled.inputs = take_ints(arena, n), take_ints(arena, n), take_ints(arena, m)


cdef size_t scaling_bytes(const Riccati *given) noexcept nogil:
    cdef Py_ssize_t n = given.a.rows, m = max(given.b.cols, 1)
    cdef size_t matrices = 3 * room_for_ints(n * n) + 2 * room_for_ints(n * m) + room_for_ints(m * m)
    return matrices + 6 * room_for_ints(n) + room_for_ints(m) + equilibration_bytes(n)


cdef Status check_arguments(const Riccati *given, Cause *cause) noexcept nogil:
    cdef double skew_ulps = 1 / sqrt(epsilon(given.a.kind))
    if not (isfinite(largest(given.a)) and isfinite(largest(given.b)) and isfinite(largest(given.q))
            and isfinite(largest(given.r)) and (not is_given(given.e) or isfinite(largest(given.e)))
            and (not is_given(given.s) or isfinite(largest(given.s)))):
        return NONFINITE
    if not is_hermitian(given.q, skew_ulps):
        cause[0] = SKEW_Q
    elif not is_hermitian(given.r, skew_ulps):
        cause[0] = SKEW_R
    else:
        return OK
    return BAD_ARGUMENT


cdef inline scalar *entry_of(View x, Py_ssize_t i, Py_ssize_t j, const scalar *like) noexcept nogil:
    return <scalar *>(x.data + i * x.row_stride + j * x.col_stride)


cdef inline int row_power(Powers powers, Py_ssize_t i) noexcept nogil:
    return powers.row_sign * powers.rows[i] if powers.rows != NULL else 0


cdef inline int column_power(Powers powers, Py_ssize_t j) noexcept nogil:
    return powers.overall + (powers.col_sign * powers.cols[j] if powers.cols != NULL else 0)


cdef inline int size_of(scalar x) noexcept nogil:
    return exponent_of(magnitude(x)) if x != 0 else ABSENT


cdef int *read_exponents(View x, const int *rows, const int *cols, const scalar *like, Arena *arena) noexcept nogil:
    cdef int *sizes = take_ints(arena, x.rows * x.cols)
    cdef Powers powers = Powers(rows, cols, 1, 1, 0)
    cdef Py_ssize_t i, j
    for j in range(x.cols):
        for i in range(x.rows):
            sizes[i + j * x.rows] = size_of(entry_of(x, i, j, like)[0]) + row_power(powers, i) + column_power(powers, j)
    return sizes


cdef void copy_in_units(View source, View target, Powers powers, const scalar *like) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef scalar x
    cdef int power
    for j in range(target.cols):
        power = column_power(powers, j)
        for i in range(target.rows):
            x = entry_of(source, i, j, like)[0]
            entry_of(target, i, j, like)[0] = shifted(conj(x) if source.conjugate else x, power + row_power(powers, i))


cdef inline int largest_sum(Py_ssize_t count, const int *sizes, Py_ssize_t step, const int *units,
                            int sign) noexcept nogil:
    """The largest entry of a line, in the units of the other side."""
    cdef int top = ABSENT
    cdef Py_ssize_t i
    for i in range(count):
        top = max(top, sizes[i * step] + sign * units[i])
    return top


cdef void weigh_inputs(Py_ssize_t m, const int *r, int *weights) noexcept nogil:
    """By the diagonal of R, and by Ruiz's iteration where that is too small for the rest, as in an indefinite R."""
    cdef Py_ssize_t j
    cdef bint settled
    cdef int excess
    for j in range(m):
        weights[j] = -(r[j + j * m] >> 1) if r[j + j * m] > PRESENT else 0
    for _ in range(RUIZ_SWEEPS):
        settled = True
        for j in range(m):
            excess = largest_sum(m, r + j * m, 1, weights, 1) + weights[j]
            if excess > PRESENT and abs(excess) > 2:
                weights[j], settled = weights[j] - excess // 2, False
        if settled:
            break
    for j in range(m):
        if largest_sum(m, r + j * m, 1, weights, 1) < PRESENT:
            weights[j] = -ABSENT


cdef void choose_inputs(Exponents *sizes) noexcept nogil:
    """In discrete time the inputs are weighed by R + BᴴXB, so B is kept to size one however small R is."""
    cdef Py_ssize_t n = sizes.n, i, j
    cdef int level = largest_rate(sizes) if sizes.limits_b and not sizes.discrete else 0, unit
    for i in range(n):
        sizes.reach[i] = sizes.cross[i] = ABSENT
    for j in range(sizes.m):
        unit = sizes.weights[j]
        if sizes.limits_b and level > PRESENT:
            unit = min(unit, level // 2 - largest_sum(n, sizes.b + j * n, 1, sizes.states, -1))
        sizes.inputs[j] = unit = unit if -unit > PRESENT else 0
        for i in range(n):
            sizes.reach[i] = max(sizes.reach[i], sizes.b[i + j * n] + unit)
        for i in range(n if sizes.s != NULL else 0):
            sizes.cross[i] = max(sizes.cross[i], sizes.s[i + j * n] + unit)


cdef inline int diagonal_size(const Exponents *sizes, Py_ssize_t i) noexcept nogil:
    return max(sizes.a[i + i * sizes.n], 0 if sizes.discrete else ABSENT)


cdef inline int g_size(const Exponents *sizes, Py_ssize_t i) noexcept nogil:
    return 2 * (sizes.reach[i] - sizes.states[i])


cdef inline int q_size(const Exponents *sizes, Py_ssize_t i) noexcept nogil:
    return max(sizes.q[i + i * sizes.n], 2 * sizes.cross[i]) + 2 * sizes.states[i]


cdef inline int useful_step(int row, int g, int column, int q, int diagonal) noexcept nogil:
    """How far a unit can rise before max(row − s, g − 2s) meets max(column + s, q + 2s, diagonal).

    The diagonal stops a state that only dust reaches from being scaled without end.
    """
    if max(column, q, diagonal) < PRESENT:
        return 0
    return max(min((row - column) // 2, (row - q) // 3, row - diagonal),
               min((g - column) // 3, (g - q) // 4, (g - diagonal) // 2), 0)


cdef int largest_rate(const Exponents *sizes) noexcept nogil:
    """The largest entry of A."""
    cdef Py_ssize_t n = sizes.n, j
    cdef int top = 0 if sizes.discrete else ABSENT
    for j in range(n):
        top = max(top, largest_sum(n, sizes.a + j * n, 1, sizes.states, -1) + sizes.states[j])
    return top


cdef (int, int) largest_weights(const Exponents *sizes) noexcept nogil:
    """The largest entries of G and of Q."""
    cdef Py_ssize_t n = sizes.n, j
    cdef int g = ABSENT, q = ABSENT
    for j in range(n):
        g = max(g, g_size(sizes, j))
        q = max(q, q_size(sizes, j), largest_sum(j, sizes.q + j * n, 1, sizes.states, 1) + sizes.states[j])
    return g, q


cdef bint balance_weights(Exponents *sizes) noexcept nogil:
    """Move all states alike, until G is as large as Q. Where one of them is zero, the other gets the size of A."""
    cdef int g, q, step
    cdef Py_ssize_t i
    g, q = largest_weights(sizes)
    if min(g, q) > PRESENT:
        step = (g - q) // 4
    elif max(g, q) > PRESENT and largest_rate(sizes) > PRESENT:
        step = (g - largest_rate(sizes)) // 2 if g > PRESENT else (largest_rate(sizes) - q) // 2
    else:
        return False
    for i in range(sizes.n):
        sizes.states[i] += step
    return step != 0


cdef bint balance_state(Exponents *sizes, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t n = sizes.n
    cdef int unit = sizes.states[i], g = g_size(sizes, i), q = q_size(sizes, i), diagonal = diagonal_size(sizes, i)
    sizes.states[i] = ABSENT  # which leaves out the diagonal
    cdef int row = largest_sum(n, sizes.a + i, n, sizes.states, 1) - unit
    cdef int column = largest_sum(n, sizes.q + i * n, 1, sizes.states, 1) + unit
    sizes.states[i] = -ABSENT
    column = max(column, largest_sum(n, sizes.a + i * n, 1, sizes.states, -1) + unit)
    sizes.states[i] = unit + useful_step(row, g, column, q, diagonal) - useful_step(column, q, row, g, diagonal)
    return sizes.states[i] != unit


cdef void balance(Exponents *sizes) noexcept nogil:
    """Osborne's iteration, on each state and its adjoint together."""
    cdef Py_ssize_t i
    cdef bint moved
    for _ in range(MOST_BALANCING_SWEEPS):
        choose_inputs(sizes)
        moved = balance_weights(sizes) and sizes.limits_b
        for i in range(sizes.n):
            moved |= balance_state(sizes, i)
        if not moved:
            break


cdef void strengthen_inputs(Exponents *sizes, Arena work) noexcept nogil:
    """Lower each unit by the loss on the strongest path from an input to its state, as Dijkstra's algorithm finds it.

    A link loses what it lacks of the largest entry of A or G. States that no path reaches follow the weakest.
    """
    cdef Py_ssize_t n = sizes.n, i, j
    cdef int *gains = take_ints(&work, n)
    cdef int *settled = take_ints(&work, n)
    cdef int level = max(largest_rate(sizes), largest_weights(sizes)[0]), weakest = 0
    for i in range(n):
        gains[i], settled[i] = (g_size(sizes, i) - level) // 2 if level > PRESENT else ABSENT, False
    for _ in range(n):
        j = -1
        for i in range(n):
            if not settled[i] and gains[i] > PRESENT and (j < 0 or gains[i] > gains[j]):
                j = i
        if j < 0:
            break
        settled[j], weakest = True, gains[j]
        for i in range(n):
            gains[i] = max(gains[i], weakest + sizes.a[i + j * n] + sizes.states[j] - sizes.states[i] - level)
    for i in range(n):
        sizes.states[i] += gains[i] if settled[i] else weakest


cdef void equilibrate_mass(View e, Scaled *scaled, scalar *copy, Arena work) noexcept nogil:
    """Set the rows and columns in which E has lines of size one."""
    cdef Py_ssize_t n = e.rows, i
    load(e, copy, n, 0)
    if not find_equilibration(n, copy, scaled.rows, scaled.cols, work):
        for i in range(n):
            scaled.rows[i] = -exponent_of(largest(e)) if i == 0 else scaled.rows[0]


cdef void add_mass(Exponents *sizes, const int *e) noexcept nogil:
    """Let E count off the diagonal as much as the largest √|aᵢⱼ aⱼᵢ|, so that balancing keeps its size too."""
    cdef Py_ssize_t n = sizes.n, i, j
    cdef int rate = ABSENT
    for j in range(0 if sizes.discrete else n):
        for i in range(j + 1):
            rate = max(rate, (sizes.a[i + j * n] + sizes.a[j + i * n]) // 2)
    for j in range(n):
        for i in range(n):
            if i != j:
                sizes.a[i + j * n] = max(sizes.a[i + j * n], e[i + j * n] + (rate if rate > PRESENT else 0))


cdef Exponents read_equation(const Riccati *given, Scaled *scaled, scalar *like, Arena *arena) noexcept nogil:
    cdef Py_ssize_t n = given.a.rows, m = given.b.cols, i
    cdef Exponents sizes
    sizes.n, sizes.m, sizes.discrete, sizes.inputs = n, m, given.discrete, scaled.inputs
    sizes.states, sizes.reach, sizes.cross = take_ints(arena, n), take_ints(arena, n), take_ints(arena, n)
    sizes.weights = take_ints(arena, m)
    for i in range(n):
        scaled.rows[i] = scaled.cols[i] = sizes.states[i] = 0
    if is_given(given.e):
        equilibrate_mass(given.e, scaled, <scalar *>scaled.equation.e.data, arena[0])
    sizes.a = read_exponents(given.a, scaled.rows, scaled.cols, like, arena)
    sizes.b = read_exponents(given.b, scaled.rows, NULL, like, arena)
    sizes.q = read_exponents(given.q, scaled.cols, scaled.cols, like, arena)
    sizes.s = read_exponents(given.s, scaled.cols, NULL, like, arena) if is_given(given.s) else NULL
    weigh_inputs(m, read_exponents(given.r, NULL, NULL, like, arena), sizes.weights)
    if is_given(given.e):
        add_mass(&sizes, read_exponents(given.e, scaled.rows, scaled.cols, like, arena))
    return sizes


cdef void adopt_units(Exponents *sizes, Scaled *scaled) noexcept nogil:
    """In continuous time, the largest entry of the Hamiltonian also gets size one."""
    cdef Py_ssize_t i
    cdef int g, q, level = ABSENT
    choose_inputs(sizes)
    if not sizes.discrete:
        g, q = largest_weights(sizes)
        level = max(largest_rate(sizes), g, q)
    scaled.time = -(level // 2 * 2) if level > PRESENT else 0
    for i in range(sizes.m):
        scaled.inputs[i] -= scaled.time // 2
    for i in range(sizes.n):
        scaled.rows[i] -= sizes.states[i]
        scaled.cols[i] += sizes.states[i]


cdef void write_scaled(const Riccati *given, Scaled *scaled, scalar *like) noexcept nogil:
    cdef const Riccati *equation = &scaled.equation
    cdef Py_ssize_t n = equation.a.rows, m = equation.b.cols
    copy_in_units(given.a, equation.a, Powers(scaled.rows, scaled.cols, 1, 1, scaled.time), like)
    copy_in_units(given.q, equation.q, Powers(scaled.cols, scaled.cols, 1, 1, scaled.time), like)
    add_adjoint(n, <scalar *>equation.q.data, n, 0.5)
    if is_given(equation.e):
        copy_in_units(given.e, equation.e, Powers(scaled.rows, scaled.cols, 1, 1, 0), like)
    if given.b.cols == 0:
        scaled.inputs[0] = 0
        set_zero(n, 1, <scalar *>equation.b.data, n)
        set_identity(1, <scalar *>equation.r.data, 1)
        return
    copy_in_units(given.b, equation.b, Powers(scaled.rows, scaled.inputs, 1, 1, scaled.time), like)
    copy_in_units(given.r, equation.r, Powers(scaled.inputs, scaled.inputs, 1, 1, scaled.time), like)
    add_adjoint(m, <scalar *>equation.r.data, m, 0.5)
    if is_given(equation.s):
        copy_in_units(given.s, equation.s, Powers(scaled.cols, scaled.inputs, 1, 1, scaled.time), like)


cdef bint scale_as(const Riccati *given, Units units, Scaled *scaled, scalar *x, Arena work) noexcept nogil:
    cdef Py_ssize_t n = given.a.rows, i
    cdef int *rows = take_ints(&work, n)  # the present ones, or those that the solution asks for
    cdef int change = NOTABLE_BITS if units == BALANCED else 0, step
    for i in range(0 if units == BALANCED else n):
        step = size_of(x[i + i * n]) // 2 if units == OF_SOLUTION and x[i + i * n] != 0 else 0
        rows[i], change = scaled.rows[i] + step, max(change, abs(step))
    cdef Exponents sizes = read_equation(given, scaled, x, &work)
    # Without Q, only R sets the size of X, and nothing would keep the units from drifting.
    sizes.limits_b = (given.discrete or units == CHEAP) and largest(given.q) != 0
    if units == BALANCED or units == REACHABLE or units == CHEAP:
        balance(&sizes)
    if units == REACHABLE:
        strengthen_inputs(&sizes, work)
    for i in range(n if units == OF_SOLUTION else 0):
        sizes.states[i] = scaled.rows[i] - rows[i]
    adopt_units(&sizes, scaled)
    for i in range(0 if units == BALANCED else n):
        change = max(change, abs(scaled.rows[i] - rows[i]))
    write_scaled(given, scaled, x)
    return change >= NOTABLE_BITS


cdef bint scale_equation(const Riccati *given, Units units, Scaled *scaled, Arena work) noexcept nogil:
    """Return whether the units differ notably from those before. BALANCED ones come first, and always do."""
    cdef void *x = scaled.solution.x.data
    if given.a.kind == FLOAT32:
        return scale_as(given, units, scaled, <float *>x, work)
    elif given.a.kind == FLOAT64:
        return scale_as(given, units, scaled, <double *>x, work)
    elif given.a.kind == COMPLEX64:
        return scale_as(given, units, scaled, <complex64 *>x, work)
    return scale_as(given, units, scaled, <complex128 *>x, work)


cdef void raise_weights(View weights, double amount) noexcept nogil:
    """Add to the diagonal of a scaled Q or R."""
    cdef View real = part_of(weights, False)
    cdef Py_ssize_t j
    for j in range(real.rows):
        if real.kind == FLOAT32:
            entry_of(real, j, j, <float *>NULL)[0] += <float>amount
        else:
            entry_of(real, j, j, <double *>NULL)[0] += amount


cdef Status restore_as(const Scaled *scaled, const Solution *wanted, const scalar *like) noexcept nogil:
    cdef const Solution *found = &scaled.solution
    copy_in_units(found.x, wanted.x, Powers(scaled.rows, scaled.rows, 1, 1, 0), like)
    if not is_given(wanted.closed_loop):
        return OK if isfinite(largest(wanted.x)) else OUT_OF_RANGE
    copy_in_units(adjoint_of(found.gain), wanted.gain, Powers(scaled.inputs, scaled.cols, 1, -1, 0), like)
    copy_in_units(adjoint_of(found.closed_loop), wanted.closed_loop,
                  Powers(scaled.rows, scaled.cols, -1, -1, -scaled.time), like)
    if isfinite(largest(wanted.x)) and isfinite(largest(wanted.gain)) and isfinite(largest(wanted.closed_loop)):
        return OK
    return OUT_OF_RANGE


cdef Status restore_solution(const Scaled *scaled, const Solution *wanted) noexcept nogil:
    if wanted.x.kind == FLOAT32:
        return restore_as(scaled, wanted, <float *>NULL)
    elif wanted.x.kind == FLOAT64:
        return restore_as(scaled, wanted, <double *>NULL)
    elif wanted.x.kind == COMPLEX64:
        return restore_as(scaled, wanted, <complex64 *>NULL)
    return restore_as(scaled, wanted, <complex128 *>NULL)


cdef double log_norm(View x, Powers powers, const scalar *like) noexcept nogil:
    """log₂ of the Frobenius norm in other units, where the norm itself may be out of range."""
    cdef Py_ssize_t i, j
    cdef int top = ABSENT
    cdef double total = 0
    if not is_given(x):
        return -INFINITY
    for j in range(x.cols):
        for i in range(x.rows):
            top = max(top, size_of(entry_of(x, i, j, like)[0]) + row_power(powers, i) + column_power(powers, j))
    for j in range(x.cols):
        for i in range(x.rows):
            total += abs2(shifted(entry_of(x, i, j, like)[0], row_power(powers, i) + column_power(powers, j) - top))
    return top + log2(total) / 2


cdef double compare_with_bound(const Riccati *given, const Scaled *scaled, const scalar *like) noexcept nogil:
    cdef Powers same = Powers(NULL, NULL, 1, 1, 0)
    cdef double residual = log_norm(scaled.residual, Powers(scaled.cols, scaled.cols, -1, -1, -scaled.time), like)
    if residual == -INFINITY:
        return 0
    cdef double x = log_norm(scaled.solution.x, Powers(scaled.rows, scaled.rows, 1, 1, 0), like) - residual
    cdef double gain = log_norm(scaled.solution.gain, Powers(scaled.cols, scaled.inputs, -1, 1, 0), like)
    cdef double a = log_norm(given.a, same, like), e = log_norm(given.e, same, like) if is_given(given.e) else 0
    cdef double terms = exp2(2 * a + x) + exp2(2 * e + x) if given.discrete else 2 * exp2(a + e + x)
    terms += exp2((a if given.discrete else e) + x + log_norm(given.b, same, like) + gain)
    terms += exp2(log_norm(given.s, same, like) + gain - residual) + exp2(log_norm(given.q, same, like) - residual)
    return 1 / (promised_ulps(given.a.rows) * epsilon(given.a.kind) * terms)


cdef double residual_over_bound(const Riccati *given, const Scaled *scaled) noexcept nogil:
    """The norm of the residual over the one that is promised, both in the caller's units."""
    if given.a.kind == FLOAT32:
        return compare_with_bound(given, scaled, <float *>NULL)
    elif given.a.kind == FLOAT64:
        return compare_with_bound(given, scaled, <double *>NULL)
    elif given.a.kind == COMPLEX64:
        return compare_with_bound(given, scaled, <complex64 *>NULL)
    return compare_with_bound(given, scaled, <complex128 *>NULL)
