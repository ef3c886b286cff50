"""The product (A₁⊗…⊗A_d) b, as one matrix product along each axis of the C-ordered tensor b."""

from libc.math cimport isfinite
from libc.string cimport memcpy, memset

from kronfast._kernels.base.core cimport View, column_major, fits_blas, is_row_major, transposed
from kronfast._kernels.base.dense cimport largest, load, multiply
from kronfast._kernels.base.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, Kind, complex128, complex64, exponent_of, item_size, kind_of, safe_exponent, scalar,
)
from kronfast._kernels.base.team cimport run_team, share_start
from kronfast._kernels.kronecker.assembly cimport kron
from kronfast._kernels.kronecker.panels cimport FEWEST_LANES, Panel, gather, next_panel, scatter

cdef enum:
    # Neighbouring factors are merged up to this side. A pass of 2×2 products is bound by memory, one of 16×16 is not.
    MERGED_SIDE = 16
    # Forming a merged factor pays from about this many entries of the tensor.
    SMALLEST_MERGED_TENSOR = 2048
    # A tile of this many entries stays in the level-2 cache.
    TILE_ENTRIES = 32768
    # BLAS packs the factor anew for each panel, which takes this many lanes to amortize.
    PACKING_LANES = 256
    # A partial product may stray this many powers of two from both b and the result. More costs a copy of each factor.
    LARGEST_EXCURSION = 16

# Factors first … first + count − 1, merged into one matrix that acts on a tensor of shape (before, cols, after).
cdef struct Stage:
    Py_ssize_t first, count, rows, cols, before, after
    bint done

cdef struct Plan:
    Py_ssize_t count
    Stage stages[MOST_FACTORS]
    unsigned char order[MOST_FACTORS]
    Py_ssize_t result, matrix, tile, spill  # entries of the result, and of the parts of the workspace

# One stage at work. `at` is the transpose of its matrix, and each thread has a tile of `tile` entries.
cdef struct Pass:
    Kind kind
    const Stage *stage
    const void *at
    const void *source
    void *target
    void *tiles
    Py_ssize_t tile


cdef inline Py_ssize_t panel_width(const Stage *stage) noexcept nogil:
    return min(max(TILE_ENTRIES // max(stage.rows, stage.cols), PACKING_LANES), stage.before * stage.after)


cdef inline bint lanes_are_direct(const Stage *stage) noexcept nogil:
    """Whether BLAS can reach the fibres where they lie."""
    return stage.after == 1 or (fits_blas(stage.after) and (stage.before == 1 or stage.after >= FEWEST_LANES))


cdef bint find_shifts(Py_ssize_t count, const View *factors, int *shifts) noexcept nogil:
    """Powers of two, of sum zero, that cancel large factors against small ones. Return whether the range needs them.

    After that all factors are large or all are small, so every partial product lies between b and the result.
    """
    cdef int totals[2]  # of the exponents above zero, and of those below
    cdef int widest = 0, moved
    cdef double top
    cdef Py_ssize_t i
    if count == 1:
        return False
    totals[0] = totals[1] = 0
    for i in range(count):
        top = largest(factors[i])
        shifts[i] = exponent_of(top) if isfinite(top) else 0
        totals[shifts[i] < 0] += abs(shifts[i])
        widest = max(widest, abs(shifts[i]))
    totals[0] = totals[1] = min(totals[0], totals[1])
    if totals[0] <= LARGEST_EXCURSION and widest <= safe_exponent(factors[0].kind):
        return False
    for i in range(count):
        moved = min(abs(shifts[i]), totals[shifts[i] < 0])
        totals[shifts[i] < 0] -= moved
        shifts[i] = moved if shifts[i] < 0 else -moved
    return True


cdef bint make_plan(Plan *plan, Py_ssize_t count, const View *factors, bint shifted, Py_ssize_t slabs,
                    Py_ssize_t columns) noexcept nogil:
    """Order the factors, and merge them unless they are to be shifted. Return False where b or the result is empty."""
    cdef Py_ssize_t size = slabs * columns, i, step, best, peak = 0
    cdef Stage *stage = NULL
    plan.count, plan.result, plan.matrix, plan.tile, plan.spill = 0, size, 0, 0, 0
    for i in range(count):
        size, plan.result = size * factors[i].cols, plan.result * factors[i].rows
    if size == 0 or plan.result == 0:
        return False
    for i in range(count):
        if (i == 0 or shifted or size < SMALLEST_MERGED_TENSOR
                or max(stage.rows * factors[i].rows, stage.cols * factors[i].cols) > MERGED_SIDE):
            stage = &plan.stages[plan.count]
            stage[0] = Stage(i, 0, 1, 1, slabs, columns, False)
            plan.count += 1
        stage.count += 1
        stage.rows, stage.cols = stage.rows * factors[i].rows, stage.cols * factors[i].cols
    for step in range(plan.count):
        # Rising 1/cols − 1/rows needs the fewest operations. It also shrinks the tensor before it grows it.
        best = -1
        for i in range(plan.count):
            if not plan.stages[i].done and (best < 0 or growth(&plan.stages[i]) < growth(&plan.stages[best])):
                best = i
        stage = &plan.stages[best]
        for i in range(best):
            stage.before *= plan.stages[i].rows if plan.stages[i].done else plan.stages[i].cols
        for i in range(best + 1, plan.count):
            stage.after *= plan.stages[i].rows if plan.stages[i].done else plan.stages[i].cols
        stage.done, plan.order[step] = True, <unsigned char>best
        if step < plan.count - 1:
            peak = max(peak, stage.before * stage.rows * stage.after)
    plan.spill = peak if peak > plan.result else 0
    for step in range(plan.count):
        stage = &plan.stages[plan.order[step]]
        if stage.count > 1 or shifted or not is_row_major(factors[stage.first]):
            plan.matrix = max(plan.matrix, stage.rows * stage.cols * (3 if stage.count > 1 else 1))
        if not lanes_are_direct(stage):
            plan.tile = max(plan.tile, (stage.rows + stage.cols) * panel_width(stage))
        elif step > 0 and not (plan.spill and step == plan.count - 1):
            plan.tile = max(plan.tile, stage.cols * panel_width(stage))
    return True


cdef inline double growth(const Stage *stage) noexcept nogil:
    return 1.0 / stage.cols - 1.0 / stage.rows


cdef const scalar *stage_matrix(const Stage *stage, const View *factors, int shift, scalar *work) noexcept nogil:
    """The transpose of the stage's matrix, column-major."""
    cdef View product = transposed(factors[stage.first]), factor, merged
    cdef Py_ssize_t size = stage.rows * stage.cols, i
    if stage.count == 1 and not shift and is_row_major(factors[stage.first]):
        return <const scalar *>product.data
    load(product, work, product.rows, shift)
    product = column_major(work, product.kind, product.rows, product.cols, product.rows)
    for i in range(1, stage.count):
        factor = transposed(factors[stage.first + i])
        load(factor, work + 2 * size, factor.rows, 0)
        merged = column_major(work + i % 2 * size, factor.kind, product.rows * factor.rows, product.cols * factor.cols,
                              product.rows * factor.rows)
        kron(product, column_major(work + 2 * size, factor.kind, factor.rows, factor.cols, factor.rows), merged)
        product = merged
    return <const scalar *>product.data


cdef void mode_product(const Pass *job, scalar *target, int member, int members) noexcept nogil:
    """Multiply a member's share of the fibres by the stage's matrix. The target may be the source."""
    cdef const Stage *stage = job.stage
    cdef const scalar *at = <const scalar *>job.at
    cdef const scalar *source = <const scalar *>job.source
    cdef scalar *tile = <scalar *>job.tiles + member * job.tile
    cdef Py_ssize_t m = stage.rows, n = stage.cols, after = stage.after, lanes, ld
    cdef Py_ssize_t start = share_start(stage.before * after, member, members)
    cdef Py_ssize_t stop = share_start(stage.before * after, member + 1, members)
    cdef bint direct = lanes_are_direct(stage), in_place = source == target
    cdef Py_ssize_t width = (1 << 30) if direct and not in_place and members == 1 else panel_width(stage)
    cdef Panel walk = Panel(0, 0, 0, 0), panel
    cdef const scalar *fibres
    while next_panel(&walk, stage.before, after, width):
        if not start <= walk.slab * after + walk.lane < stop:
            continue
        panel, lanes = walk, walk.slabs * walk.lanes
        if m > n:  # a tensor that grows in place must be written from its end
            panel.slab = stage.before - walk.slab - walk.slabs
        fibres, ld = source + panel.slab * n * after + panel.lane, after
        if after == 1:
            if in_place:
                fibres = <const scalar *>memcpy(tile, fibres, n * lanes * sizeof(scalar))
            multiply(c'T', c'N', m, lanes, n, 1, at, n, fibres, n, 0, target + panel.slab * m, m)
            continue
        if in_place or not direct:
            gather(panel, n, after, source, tile)
            fibres, ld = tile, lanes
        if direct:
            multiply(c'N', c'N', lanes, m, n, 1, fibres, ld, at, n, 0, target + panel.slab * m * after + panel.lane,
                     after)
        else:
            multiply(c'N', c'N', lanes, m, n, 1, fibres, ld, at, n, 0, tile + n * lanes, lanes)
            scatter(panel, m, after, tile + n * lanes, target)


cdef void pass_share(void *argument, int member, int members) noexcept nogil:
    cdef const Pass *job = <Pass *>argument
    if job.kind == FLOAT32:
        mode_product(job, <float *>job.target, member, members)
    elif job.kind == FLOAT64:
        mode_product(job, <double *>job.target, member, members)
    elif job.kind == COMPLEX64:
        mode_product(job, <complex64 *>job.target, member, members)
    else:
        mode_product(job, <complex128 *>job.target, member, members)


cdef void run_plan(const Plan *plan, const View *factors, const int *shifts, const scalar *b, scalar *out, scalar *work,
                   int threads) noexcept nogil:
    cdef Pass job = Pass(kind_of(b), NULL, NULL, b, NULL, work + plan.spill + plan.matrix, plan.tile)
    cdef Py_ssize_t step
    for step in range(plan.count):
        job.stage = &plan.stages[plan.order[step]]
        job.at = stage_matrix(job.stage, factors, shifts[job.stage.first] if shifts != NULL else 0, work + plan.spill)
        job.target = work if plan.spill and step < plan.count - 1 else out
        # Where a tensor changes its shape in place, the panels must be taken in order.
        run_team(pass_share, &job, threads if job.stage.rows == job.stage.cols or job.source != job.target else 1)
        job.source = job.target


cdef size_t kron_matmul_work(Py_ssize_t count, const View *factors, bint shifted, Py_ssize_t slabs, Py_ssize_t columns,
                             int threads=1) noexcept nogil:
    """Bytes of workspace for kron_matmul. Only the shapes, strides and type of the factors are read."""
    cdef Plan plan
    make_plan(&plan, count, factors, shifted, slabs, columns)
    return (plan.spill + plan.matrix + threads * plan.tile) * item_size(factors[0].kind)


cdef void kron_matmul(Py_ssize_t count, const View *factors, const int *shifts, Py_ssize_t slabs, Py_ssize_t columns,
                      const void *b, void *out, void *work, int threads=1) noexcept nogil:
    """out = (A₁⊗…⊗A_d) b for 1 ≤ d ≤ MOST_FACTORS, on each slab of a C-ordered b of shape (slabs, N, columns).

    `shifts` are those of find_shifts, or null where it needs none.
    """
    cdef Plan plan
    if not make_plan(&plan, count, factors, shifts != NULL, slabs, columns):
        memset(out, 0, plan.result * item_size(factors[0].kind))
    elif factors[0].kind == FLOAT32:
        run_plan(&plan, factors, shifts, <const float *>b, <float *>out, <float *>work, threads)
    elif factors[0].kind == FLOAT64:
        run_plan(&plan, factors, shifts, <const double *>b, <double *>out, <double *>work, threads)
    elif factors[0].kind == COMPLEX64:
        run_plan(&plan, factors, shifts, <const complex64 *>b, <complex64 *>out, <complex64 *>work, threads)
    else:
        run_plan(&plan, factors, shifts, <const complex128 *>b, <complex128 *>out, <complex128 *>work, threads)
