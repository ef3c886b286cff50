"""The system (A₁⊗…⊗A_d) x = b: each factor is reduced to triangles, and substituted along its own axis."""

from blas_integer cimport blas_int
from libc.math cimport INFINITY, isfinite, sqrt

from kronfast._kernels.core cimport (
    ILL_CONDITIONED, NONFINITE, NOT_POSITIVE, OK, OUT_OF_RANGE, SINGULAR, Arena, Status, View, column_major, take,
    is_row_major, transposed,
)
from kronfast._kernels.dense cimport (
    copy, largest, largest_of, load, mirror_upper, shift_all, skew_norm, sum_of_squares,
)
from kronfast._kernels.lapack cimport gecon, getrf, pocon, potrf, trcon
from kronfast._kernels.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, Kind, abs1, complex64, complex128, condition_limit, epsilon, excess_exponent,
    exponent_of, fast_modulus, item_size, kind_of, safe_exponent, scalar,
)
from kronfast._kernels.substitution cimport (
    ABSENT, GENERAL, LANES, UNIT, Triangles, inverse_norm_bound, substitute_axis, substitution_tile,
)
from kronfast._kernels.team cimport run_team, share_start

cdef enum:
    # Up to this order a call of getrf takes longer than the arithmetic.
    LARGEST_OWN_LU = 12
    # A factor of this order takes longer to factor than a thread takes to start.
    SMALLEST_THREADED_FACTOR = 128
    # Threads share the lanes of an axis until there are this many slabs for each. Then they share the slabs.
    SLABS_PER_THREAD = 8
    # This many entries stay in the level-2 cache.
    CACHED_ENTRIES = 32768
    # Memory bounds a copy, so more threads than this do not speed it up.
    MOST_COPYING_THREADS = 8

cdef struct Factoring:
    KronFactors *product
    const View *matrices
    const Structure *structures

# A copy that finds the largest entry of each thread's rows on the way.
cdef struct Copying:
    View source, target
    double tops[MOST_COPYING_THREADS]

# Substitution along one axis, of shape (before, n, after), and unless it goes by lanes along all later ones too.
cdef struct Sweep:
    const KronFactors *product
    void *x
    void *tiles
    Py_ssize_t tile, axis, before, after
    bint by_lanes
    bint overflowed  # set by any thread that has finished slabs which are not finite


cdef void carve_factors(KronFactors *product, Arena *arena, Py_ssize_t count, const View *matrices) noexcept nogil:
    """Lay out the factorization of matrices of these orders and this type."""
    cdef Py_ssize_t size = item_size(matrices[0].kind), i, n
    cdef Triangles factor
    product.kind, product.count, product.order = matrices[0].kind, count, 1
    product.factors = <Triangles *>take(arena, count * sizeof(Triangles))
    for i in range(count):
        n = factor.n = matrices[i].rows
        factor.storage = take(arena, n * n * size)
        factor.reciprocals = take(arena, n * size)
        factor.pivots = <blas_int *>take(arena, n * sizeof(blas_int))
        factor.scratch = take(arena, n * (4 * size + 2 * sizeof(double)))
        product.order *= n
        if product.factors != NULL:
            product.factors[i] = factor


cdef double measure(Triangles *factor, const scalar *rows, bint whole) noexcept nogil:
    """Set the 1-norm of the matrix, or of the triangle that is meant, and return the size of its entries."""
    cdef Py_ssize_t n = factor.n, i, j, start, stop
    cdef bint unit = not whole and GENERAL not in (factor.lower, factor.upper)
    cdef double *sums = <double *>factor.scratch
    for j in range(n):
        sums[j] = unit
    for i in range(n):
        start = i + unit if factor.lower == ABSENT else 0
        stop = i + 1 - unit if factor.upper == ABSENT else n
        for j in range(start, stop):
            sums[j] += fast_modulus(rows[i * n + j])
    factor.norm = largest_of(n, sums)
    if excess_exponent(factor.norm, kind_of(rows)) == 0 and factor.norm > 0:
        return factor.norm
    for i in range(n):  # the sums may have left their range, so look at the entries themselves
        start = i + unit if factor.lower == ABSENT else 0
        sums[i] = largest_of((i + 1 - unit if factor.upper == ABSENT else n) - start, rows + i * n + start)
    return largest_of(n, sums)


cdef void small_lu(Py_ssize_t n, scalar *a, blas_int *pivots) noexcept nogil:
    """What getrf does, up to the first zero pivot."""
    cdef Py_ssize_t i, j, k, best
    cdef scalar multiplier
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            best = i if abs1(a[i + k * n]) > abs1(a[best + k * n]) else best
        pivots[k] = <blas_int>(best + 1)
        for j in range(n if best != k else 0):
            a[k + j * n], a[best + j * n] = a[best + j * n], a[k + j * n]
        if a[k + k * n] == 0:
            return
        for i in range(k + 1, n):
            multiplier = a[i + k * n] = a[i + k * n] / a[k + k * n]
            for j in range(k + 1, n):
                a[i + j * n] = a[i + j * n] - multiplier * a[k + j * n]


cdef Status factor_as(Triangles *factor, scalar *storage, View matrix, Structure structure,
                      Py_ssize_t count) noexcept nogil:
    # LAPACK sees the transpose, so its Aᵀ = P L U gives A = Uᵀ Lᵀ Pᵀ, and its Aᵀ = RᴴR gives A = Rᵀ conj R.
    cdef Py_ssize_t n = factor.n, i
    cdef bint whole = structure == UNSTRUCTURED or structure == POSITIVE_DEFINITE
    cdef bint unit = structure == UNIT_LOWER or structure == UNIT_UPPER
    cdef scalar one = 1
    cdef scalar *entries = <scalar *>matrix.data
    cdef scalar *reciprocals = <scalar *>factor.reciprocals
    factor.lower = ABSENT if structure == UPPER or structure == UNIT_UPPER else UNIT if unit else GENERAL
    factor.upper = ABSENT if structure == LOWER or structure == UNIT_LOWER else UNIT if unit else GENERAL
    if whole or not is_row_major(matrix):
        entries = storage
        load(transposed(matrix), storage, n, 0)
    cdef double size = measure(factor, entries, whole)
    if not isfinite(size):
        return NONFINITE
    # The factors together must stay in the safe range, so that no partial solution leaves the range of the result.
    factor.exponent = exponent_of(size) // 2 * 2
    if unit or abs(factor.exponent) * count <= safe_exponent(matrix.kind):
        factor.exponent = 0
    else:
        shift_all(n * n, entries, storage, -factor.exponent)
        entries = storage
        measure(factor, entries, whole)
    factor.entries = entries
    if structure == UNSTRUCTURED:
        factor.upper = UNIT
        if n <= LARGEST_OWN_LU:
            small_lu(n, entries, factor.pivots)
        else:
            getrf(n, entries, n, factor.pivots)
    else:
        factor.pivots = NULL
    if structure == POSITIVE_DEFINITE:
        if skew_norm(n, entries) > 100 * sqrt(n * sum_of_squares(n * n, entries)) * epsilon(matrix.kind):
            return NOT_POSITIVE
        if potrf(c'U', n, entries, n):
            return NOT_POSITIVE
        mirror_upper(n, entries, n)
    for i in range(0 if unit else n):
        if entries[i * n + i] == 0:
            return SINGULAR
        reciprocals[i] = one / entries[i * n + i]
    factor.condition = factor.norm * inverse_norm_bound(factor, entries, <double *>factor.scratch)
    factor.estimated = False
    return OK


cdef Status factor_one(KronFactors *product, Py_ssize_t index, View matrix, Structure structure) noexcept nogil:
    """Factor one nonempty matrix, always of the same structure. A triangular one may be used where it lies."""
    cdef Triangles *factor = &product.factors[index]
    if product.kind == FLOAT32:
        return factor_as(factor, <float *>factor.storage, matrix, structure, product.count)
    elif product.kind == FLOAT64:
        return factor_as(factor, <double *>factor.storage, matrix, structure, product.count)
    elif product.kind == COMPLEX64:
        return factor_as(factor, <complex64 *>factor.storage, matrix, structure, product.count)
    return factor_as(factor, <complex128 *>factor.storage, matrix, structure, product.count)


cdef void estimate_as(Triangles *factor, scalar *work) noexcept nogil:
    cdef const scalar *entries = <const scalar *>factor.entries
    cdef Py_ssize_t n = factor.n
    cdef void *extra = <char *>work + 4 * n * sizeof(scalar)
    cdef double rcond
    if factor.pivots != NULL:
        rcond = gecon(n, entries, factor.norm, work, extra)
    elif factor.lower != ABSENT and factor.upper != ABSENT:
        rcond = pocon(c'U', n, entries, factor.norm, work, extra)
    else:
        rcond = trcon(c'L' if factor.lower == ABSENT else c'U', c'U' if UNIT in (factor.lower, factor.upper) else c'N',
                      n, entries, work, extra)
    factor.condition, factor.estimated = 1 / rcond if rcond > 0 else INFINITY, True


cdef void estimate_condition(Triangles *factor, Kind kind) noexcept nogil:
    if kind == FLOAT32:
        estimate_as(factor, <float *>factor.scratch)
    elif kind == FLOAT64:
        estimate_as(factor, <double *>factor.scratch)
    elif kind == COMPLEX64:
        estimate_as(factor, <complex64 *>factor.scratch)
    else:
        estimate_as(factor, <complex128 *>factor.scratch)


cdef Status assess_factors(KronFactors *product, bint always_estimate=False) noexcept nogil:
    """Compare the product of the condition numbers with the limit, estimating only what the bounds leave open."""
    cdef Triangles *factor
    cdef Triangles *loosest
    cdef Py_ssize_t i
    while True:
        product.condition, product.culprit, loosest = 1, 0, NULL
        for i in range(product.count):
            factor = &product.factors[i]
            product.condition *= factor.condition
            if factor.condition > product.factors[product.culprit].condition:
                product.culprit = i
            if not factor.estimated and (loosest == NULL or factor.condition > loosest.condition):
                loosest = factor
        if product.condition < condition_limit(product.kind) and (loosest == NULL or not always_estimate):
            return OK
        if loosest == NULL:
            return ILL_CONDITIONED
        estimate_condition(loosest, product.kind)


cdef void factor_share(void *argument, int member, int members) noexcept nogil:
    cdef Factoring *job = <Factoring *>argument
    cdef Py_ssize_t count = job.product.count, i
    cdef Triangles *factor
    for i in range(share_start(count, member, members), share_start(count, member + 1, members)):
        factor = &job.product.factors[i]
        factor.status = factor_one(job.product, i, job.matrices[i], job.structures[i])
        # A bound that passes the limit by itself will need its estimate, and here the threads share those.
        if factor.status == OK and factor.condition >= condition_limit(job.product.kind):
            estimate_condition(factor, job.product.kind)


cdef Status factor_all(KronFactors *product, const View *matrices, const Structure *structures,
                       int threads) noexcept nogil:
    cdef Factoring job = Factoring(product, matrices, structures)
    cdef Py_ssize_t i, longest = 0
    if product.order == 0:
        return OK
    for i in range(product.count):
        longest = max(longest, matrices[i].rows)
    run_team(factor_share, &job, min(threads, product.count) if longest >= SMALLEST_THREADED_FACTOR else 1)
    for i in range(product.count):
        if product.factors[i].status != OK:
            product.culprit = i
            return <Status>product.factors[i].status
    return assess_factors(product)


cdef size_t solve_work(Py_ssize_t count, const View *matrices, Py_ssize_t columns, int threads) noexcept nogil:
    """Bytes of workspace for solve_factored, with this many right sides in all."""
    cdef Py_ssize_t size = columns, longest = 0, i
    for i in range(count):
        size, longest = size * matrices[i].rows, max(longest, matrices[i].rows)
    return threads * substitution_tile(longest, size, threads) * item_size(matrices[0].kind)


cdef void copy_share(void *argument, int member, int members) noexcept nogil:
    cdef Copying *job = <Copying *>argument
    cdef Py_ssize_t start = share_start(job.source.rows, member, members)
    cdef Py_ssize_t stop = share_start(job.source.rows, member + 1, members)
    cdef View source = job.source, target = job.target
    cdef double top = 0, candidate
    while start < stop:
        source.rows = target.rows = min(max(CACHED_ENTRIES // source.cols, 16), stop - start)
        source.data = job.source.data + start * source.row_stride
        target.data = job.target.data + start * target.row_stride
        copy(transposed(source), transposed(target), 0)
        candidate = largest(transposed(target))
        top = max(top, candidate) if isfinite(candidate) else INFINITY
        start += source.rows
    job.tops[member] = top


cdef double copy_and_measure(View source, View target, int threads) noexcept nogil:
    """Copy, and return the largest entry, or Inf unless all are finite."""
    cdef Copying job
    cdef int members = min(threads, MOST_COPYING_THREADS)
    job.source, job.target = source, target
    run_team(copy_share, &job, members)
    return largest_of(members, &job.tops[0])


cdef void substitute_share(Sweep *sweep, scalar *x, int member, int members) noexcept nogil:
    cdef const Triangles *factor = &sweep.product.factors[sweep.axis]
    cdef scalar *tile = <scalar *>sweep.tiles + member * sweep.tile
    cdef Py_ssize_t total = sweep.after if sweep.by_lanes else sweep.before, i, before, after
    cdef Py_ssize_t start = share_start(total, member, members), stop = share_start(total, member + 1, members)
    if start == stop:
        return
    if sweep.by_lanes:
        substitute_axis(factor, sweep.before, sweep.after, stop - start, x + start, tile, sweep.tile)
        return
    # Slabs are independent along every later axis, so a group of them is finished while it is in cache.
    cdef Py_ssize_t slab = factor.n * sweep.after, group = max(CACHED_ENTRIES // slab, LANES // sweep.after, 1)
    while start < stop:
        before, after = min(group, stop - start), slab
        for i in range(sweep.axis, sweep.product.count):
            after //= sweep.product.factors[i].n
            substitute_axis(&sweep.product.factors[i], before, after, after, x + start * slab, tile, sweep.tile)
            before *= sweep.product.factors[i].n
        if not isfinite(largest_of(before * after, x + start * slab)):
            sweep.overflowed = True
        start += group


cdef void sweep_share(void *argument, int member, int members) noexcept nogil:
    cdef Sweep *sweep = <Sweep *>argument
    if sweep.product.kind == FLOAT32:
        substitute_share(sweep, <float *>sweep.x, member, members)
    elif sweep.product.kind == FLOAT64:
        substitute_share(sweep, <double *>sweep.x, member, members)
    elif sweep.product.kind == COMPLEX64:
        substitute_share(sweep, <complex64 *>sweep.x, member, members)
    else:
        substitute_share(sweep, <complex128 *>sweep.x, member, members)


cdef Status solve_factored(const KronFactors *product, View b, void *x, Py_ssize_t slabs, Py_ssize_t columns,
                           void *work, int threads) noexcept nogil:
    """Solve for b, read row by row as an array of shape (slabs, order, columns). x is C-contiguous, and may be b."""
    cdef Py_ssize_t size = slabs * product.order * columns, longest = 0, i
    if size == 0:
        return OK
    cdef View result = column_major(x, product.kind, b.cols, b.rows, b.cols)
    cdef double top = copy_and_measure(b, transposed(result), threads)
    cdef int exponent = 0, early
    if not isfinite(top):
        return NONFINITE
    for i in range(product.count):
        exponent, longest = exponent - product.factors[i].exponent, max(longest, product.factors[i].n)
    # The factors' exponents are applied first, unless that would take b out of the safe range.
    early = exponent if abs(exponent_of(top) + exponent) <= safe_exponent(product.kind) else -exponent_of(top)
    if early:
        copy(result, result, early)

    cdef Sweep sweep = Sweep(product, x, work, substitution_tile(longest, size, threads), 0, slabs, size // slabs,
                             True, False)
    while sweep.by_lanes and sweep.axis < product.count:
        sweep.after //= product.factors[sweep.axis].n
        sweep.by_lanes = sweep.before < SLABS_PER_THREAD * threads and sweep.after > sweep.before and threads > 1
        run_team(sweep_share, &sweep, threads)
        sweep.before, sweep.axis = sweep.before * product.factors[sweep.axis].n, sweep.axis + 1
    if exponent != early:
        copy(result, result, exponent - early)
    if exponent != early or sweep.by_lanes:
        sweep.overflowed = not isfinite(largest(result))
    return OUT_OF_RANGE if sweep.overflowed else OK
