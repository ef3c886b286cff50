"""The system (A₁⊗…⊗A_d) x = b: each factor is reduced to triangles, and substituted along its own axis."""

from libc.limits cimport INT_MIN
from libc.math cimport INFINITY, isfinite

from kronfast._kernels.base.core cimport (
    ILL_CONDITIONED, NONFINITE, OK, OUT_OF_RANGE, Arena, Status, View, column_major, take, transposed,
)
from kronfast._kernels.base.dense cimport copy, largest, largest_of
from kronfast._kernels.base.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, Kind, complex128, complex64, condition_limit, exponent_of, is_single, item_size,
    safe_exponent, scalar,
)
from kronfast._kernels.base.team cimport run_team, share_start
from kronfast._kernels.kronecker.factor_condition cimport sharpen_condition
from kronfast._kernels.kronecker.factoring cimport Structure, carve_triangles, factor_matrix
from kronfast._kernels.kronecker.refined_substitution cimport substitute_and_refine
from kronfast._kernels.kronecker.substitution cimport ESTIMATE, LANES, Triangles, substitute_axis, substitution_tile

cdef enum:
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
    cdef Py_ssize_t i
    cdef Triangles factor
    product.kind, product.count, product.order = matrices[0].kind, count, 1
    product.factors = <Triangles *>take(arena, count * sizeof(Triangles))
    for i in range(count):
        carve_triangles(&factor, arena, product.kind, matrices[i].rows)
        product.order *= factor.n
        if product.factors != NULL:
            product.factors[i] = factor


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
            if factor.certainty != ESTIMATE and (loosest == NULL or factor.condition > loosest.condition):
                loosest = factor
        if product.condition < condition_limit(product.kind) and (loosest == NULL or not always_estimate):
            return OK
        if loosest == NULL:
            return ILL_CONDITIONED
        sharpen_condition(loosest)


cdef void factor_share(void *argument, int member, int members) noexcept nogil:
    cdef Factoring *job = <Factoring *>argument
    cdef Py_ssize_t count = job.product.count, i
    cdef Triangles *factor
    for i in range(share_start(count, member, members), share_start(count, member + 1, members)):
        factor = &job.product.factors[i]
        factor.status = factor_matrix(factor, job.matrices[i], job.structures[i], count)
        # A bound that passes the limit by itself will need its screen, and here the threads share those.
        if factor.status == OK and factor.condition >= condition_limit(job.product.kind):
            sharpen_condition(factor)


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


cdef void solve_axis(const Sweep *sweep, Py_ssize_t axis, Py_ssize_t before, Py_ssize_t after, Py_ssize_t lanes,
                     scalar *x, scalar *tile) noexcept nogil:
    cdef const KronFactors *product = sweep.product
    if product.factors[axis].needs_refinement and product.condition < condition_limit(product.kind):
        substitute_and_refine(&product.factors[axis], before, after, lanes, x, tile, sweep.tile)
    else:
        substitute_axis(&product.factors[axis], before, after, lanes, x, tile, sweep.tile)


cdef void substitute_share(Sweep *sweep, scalar *x, int member, int members) noexcept nogil:
    cdef const Triangles *factor = &sweep.product.factors[sweep.axis]
    cdef scalar *tile = <scalar *>sweep.tiles + member * sweep.tile
    cdef Py_ssize_t total = sweep.after if sweep.by_lanes else sweep.before, i, before, after
    cdef Py_ssize_t start = share_start(total, member, members), stop = share_start(total, member + 1, members)
    if start == stop:
        return
    if sweep.by_lanes:
        solve_axis(sweep, sweep.axis, sweep.before, sweep.after, stop - start, x + start, tile)
        return
    # Slabs are independent along every later axis, so a group of them is finished while it is in cache.
    cdef Py_ssize_t slab = factor.n * sweep.after, group = max(CACHED_ENTRIES // slab, LANES // sweep.after, 1)
    while start < stop:
        before, after = min(group, stop - start), slab
        for i in range(sweep.axis, sweep.product.count):
            after //= sweep.product.factors[i].n
            solve_axis(sweep, i, before, after, after, x + start * slab, tile)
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


cdef int change_units(const KronFactors *product, Py_ssize_t axis, bint of_rows, bint apply, int exponent, char *x,
                      Py_ssize_t size) noexcept nogil:
    """Give `size` entries the powers of the factors' rows or columns from `axis` on, and `exponent`, all at once.

    Without `apply`, only return the exponent that the largest entry would have.
    """
    cdef Py_ssize_t n = 1, i
    cdef const int *powers = NULL
    cdef int top = INT_MIN
    cdef View entries = column_major(x, product.kind, size, 1, size)
    while axis < product.count and not product.factors[axis].equilibrated:
        n, axis = n * product.factors[axis].n, axis + 1
    if axis == product.count:
        if apply:
            copy(entries, entries, exponent)
            return top
        return exponent + exponent_of(largest(entries)) if largest(entries) else top
    powers = product.factors[axis].row_powers if of_rows else product.factors[axis].col_powers
    n *= product.factors[axis].n
    size //= n
    for i in range(n):
        top = max(top, change_units(product, axis + 1, of_rows, apply, exponent + powers[i % product.factors[axis].n],
                                    x + i * size * item_size(product.kind), size))
    return top


cdef int change_all_units(const KronFactors *product, bint of_rows, bint apply, int exponent, char *x, Py_ssize_t slabs,
                          Py_ssize_t slab) noexcept nogil:
    cdef int top = INT_MIN
    cdef Py_ssize_t i
    for i in range(slabs):
        top = max(top, change_units(product, 0, of_rows, apply, exponent, x + i * slab * item_size(product.kind), slab))
    return 0 if top == INT_MIN else top


cdef inline int placement(int top, Kind kind) noexcept nogil:
    """The exponent at which to solve for a solution that has about this one: its own, where the range allows."""
    if top < -safe_exponent(kind):
        return 0
    # This leaves room for the condition number, and spares the small entries beside a huge one.
    return min(top, 72 if is_single(kind) else 700)


cdef Status solve_factored(const KronFactors *product, View b, void *x, Py_ssize_t slabs, Py_ssize_t columns,
                           void *work, int threads) noexcept nogil:
    """Solve for b, read row by row as an array of shape (slabs, order, columns). x is C-contiguous, and may be b."""
    cdef Py_ssize_t size = slabs * product.order * columns, longest = 0, i
    if size == 0:
        return OK
    cdef View result = column_major(x, product.kind, b.cols, b.rows, b.cols)
    cdef double top = copy_and_measure(b, transposed(result), threads)
    cdef int exponent = 0, early
    cdef bint equilibrated = False
    if not isfinite(top):
        return NONFINITE
    for i in range(product.count):
        exponent, longest = exponent - product.factors[i].exponent, max(longest, product.factors[i].n)
        equilibrated |= product.factors[i].equilibrated
    # Of the factors' exponent, `early` is applied before the substitution and the rest after it.
    if equilibrated:
        early = 2 * safe_exponent(product.kind) - change_all_units(product, True, False, 0, <char *>x, slabs,
                                                                   size // slabs)
        change_all_units(product, True, True, early, <char *>x, slabs, size // slabs)
    else:
        early = placement(exponent_of(top) + exponent, product.kind) - exponent_of(top)
        if early:
            copy(result, result, early)

    cdef Sweep sweep = Sweep(product, x, work, substitution_tile(longest, size, threads), 0, slabs, size // slabs,
                             True, False)
    while sweep.by_lanes and sweep.axis < product.count:
        sweep.after //= product.factors[sweep.axis].n
        sweep.by_lanes = sweep.before < SLABS_PER_THREAD * threads and sweep.after > sweep.before and threads > 1
        run_team(sweep_share, &sweep, threads)
        sweep.before, sweep.axis = sweep.before * product.factors[sweep.axis].n, sweep.axis + 1
    if equilibrated:
        change_all_units(product, False, True, exponent - early, <char *>x, slabs, size // slabs)
    elif exponent != early:
        copy(result, result, exponent - early)
    if equilibrated or exponent != early or sweep.by_lanes:
        sweep.overflowed = not isfinite(largest(result))
    return OUT_OF_RANGE if sweep.overflowed else OK
