"""Products and inverses of small matrices, in either layout.

Nothing is packed, and there is one kernel: a block of C stays in registers, while vectors of A's columns meet entries
of B. The layouts differ only in whether such an entry is loaded or broadcast.
"""

from kronfast._kernels.base.arenas cimport Arena, take
from kronfast._kernels.base.lanes cimport LaneSet, all_lanes, at_most, filled, lane_count, lanes, larger, up_to, where
from kronfast._kernels.base.simd cimport VECTOR_BYTES
from kronfast._kernels.base.small_matrices cimport (
    Small, column_of, entry_at, entry_size, mirror_small, plane_of, read_entry, room_for_small, row_step, set_entry,
    shaped_like, take_small,
)

cdef enum:
    # Twelve sums, three vectors of A and an entry of B fill the sixteen registers of AVX2.
    BLOCK_HEIGHT = 3
    BLOCK_WIDTH = 4

# A diagonal entry serves as the pivot down to this share of the largest in its row, so most steps swap nothing.
cdef double PIVOT_THRESHOLD = 0.25

# C = ±A B or C ±= A B, for real planes. B's steps are in bytes.
cdef struct PlaneProduct:
    Py_ssize_t height, cols, depth, b_down, b_across
    Update update
    bint upper  # what lies below the diagonal of C may be left out


cdef inline void multiply_block(Py_ssize_t rows, Py_ssize_t cols, bint interleaved, const PlaneProduct *job,
                                const lanes *a, const char *b, lanes *c) noexcept nogil:
    # The first three arguments are constants at each call, so the sums live in registers.
    cdef lanes total[BLOCK_WIDTH][BLOCK_HEIGHT]
    cdef lanes weight
    cdef Py_ssize_t height = job.height, i, j
    for j in range(cols):
        for i in range(rows):
            total[j][i] = filled(0, a)
    for _ in range(job.depth):
        for j in range(cols):
            weight = read_entry(b + j * job.b_across, interleaved, a)
            for i in range(rows):
                total[j][i] += a[i] * weight
        a, b = a + height, b + job.b_down
    cdef Update update = job.update
    for j in range(cols):
        for i in range(rows):
            if update == REPLACE:
                c[i + j * height] = total[j][i]
            elif update == ADD:
                c[i + j * height] += total[j][i]
            else:
                c[i + j * height] -= total[j][i]


cdef inline void multiply_strip(Py_ssize_t rows, bint interleaved, const PlaneProduct *job, Py_ssize_t top,
                                const lanes *a, const char *b, lanes *c) noexcept nogil:
    """This many vectors of each column of C, from `top` down. Their strip of A stays in the level-1 cache."""
    cdef Py_ssize_t j = 0
    if job.upper:
        j = top if interleaved else top * lane_count(a)
    a, c = a + top, c + top
    while j + BLOCK_WIDTH <= job.cols:
        multiply_block(rows, BLOCK_WIDTH, interleaved, job, a, b + j * job.b_across, c + j * job.height)
        j += BLOCK_WIDTH
    if job.cols - j == 3:
        multiply_block(rows, 3, interleaved, job, a, b + j * job.b_across, c + j * job.height)
    elif job.cols - j == 2:
        multiply_block(rows, 2, interleaved, job, a, b + j * job.b_across, c + j * job.height)
    elif job.cols - j == 1:
        multiply_block(rows, 1, interleaved, job, a, b + j * job.b_across, c + j * job.height)


cdef inline void multiply_strips(bint interleaved, PlaneProduct job, const lanes *a, const char *b,
                                 lanes *c) noexcept nogil:
    cdef Py_ssize_t top = 0
    if job.height == 1:
        multiply_strip(1, interleaved, &job, 0, a, b, c)
        return
    # A strip of one vector has too few sums to hide their latency, so four vectors go as two and two.
    while job.height - top == BLOCK_HEIGHT or job.height - top > BLOCK_HEIGHT + 1:
        multiply_strip(BLOCK_HEIGHT, interleaved, &job, top, a, b, c)
        top += BLOCK_HEIGHT
    while top < job.height:
        multiply_strip(2, interleaved, &job, top, a, b, c)
        top += 2


cdef void multiply_planes(Small a, Small b, bint transposed, bint upper, Update update, Small c,
                          const lanes *like) noexcept nogil:
    cdef Py_ssize_t down = row_step(b, like), across = b.height * VECTOR_BYTES
    if transposed:
        down, across = across, down
    cdef PlaneProduct job = PlaneProduct(c.height, c.cols, a.cols, down, across, update, upper)
    if c.interleaved:
        multiply_strips(True, job, <const lanes *>a.data, <const char *>b.data, <lanes *>c.data)
    else:
        multiply_strips(False, job, <const lanes *>a.data, <const char *>b.data, <lanes *>c.data)


cdef inline void multiply_parts(Small a, Small b, bint adjoint, bint upper, Update update, Small c,
                                const lanes *like) noexcept nogil:
    """(A′ + iA″)(B′ ± iB″) = A′B′ ∓ A″B″ + i (A″B′ ± A′B″), with the lower signs for the adjoint."""
    cdef Update plus = SUBTRACT if update == SUBTRACT else ADD, minus = ADD if update == SUBTRACT else SUBTRACT
    multiply_planes(a, b, adjoint, upper, update, c, like)
    if c.parts == 2:
        multiply_planes(plane_of(a, 1), b, adjoint, upper, update, plane_of(c, 1), like)
        multiply_planes(a, plane_of(b, 1), adjoint, upper, minus if adjoint else plus, plane_of(c, 1), like)
        multiply_planes(plane_of(a, 1), plane_of(b, 1), adjoint, upper, plus if adjoint else minus, c, like)


cdef void multiply_small(Small a, Small b, char trans, Update update, Small c, const lanes *like) noexcept nogil:
    """Update C with A B, or with A Bᴴ where `trans` is 'C'. C is neither of the two."""
    multiply_parts(a, b, trans == c'C', False, update, c, like)


cdef void multiply_hermitian(Small a, Small b, Update update, Small c, const lanes *like) noexcept nogil:
    """Update C with A Bᴴ, where both are Hermitian to rounding, and so is the result."""
    multiply_parts(a, b, True, is_mirrored(c), update, c, like)
    if is_mirrored(c):
        mirror_small(c, like)


cdef lanes choose_pivots(Small a, Py_ssize_t k, const lanes *like) noexcept nogil:
    """For each lane, the column from k on whose entry in row k is to be the pivot."""
    cdef lanes diagonal = entry_size(a, k, k, like), top = diagonal, chosen = filled(k, like)
    cdef Py_ssize_t j
    for j in range(k + 1, a.cols):
        top = larger(top, entry_size(a, k, j, like))
    cdef LaneSet open_lanes = all_lanes(like) & ~at_most(filled(PIVOT_THRESHOLD, like) * top, diagonal), found
    for j in range(k + 1, a.cols if open_lanes else 0):
        found = open_lanes & at_most(top, entry_size(a, k, j, like))
        chosen = where(found, filled(j, like), chosen)
    return chosen


cdef void swap_lines(Small a, Py_ssize_t k, lanes chosen, bint rows) noexcept nogil:
    """In each lane, swap column or row k with the chosen one, which is not before it."""
    cdef LaneSet waiting = all_lanes(&chosen) & ~up_to(chosen, k), swapping
    cdef Py_ssize_t other = k, i
    cdef lanes x, y
    cdef int part
    while waiting:
        other += 1
        swapping = waiting & up_to(chosen, other)
        waiting &= ~swapping
        for part in range(a.parts if swapping else 0):
            if rows:
                for i in range(a.cols):
                    x, y = entry_at(a, k, i, part, &x), entry_at(a, other, i, part, &x)
                    set_entry(a, k, i, part, where(swapping, y, x))
                    set_entry(a, other, i, part, where(swapping, x, y))
            else:
                for i in range(a.height):
                    x, y = column_of(a, k, part, &x)[i], column_of(a, other, part, &x)[i]
                    column_of(a, k, part, &x)[i] = where(swapping, y, x)
                    column_of(a, other, part, &x)[i] = where(swapping, x, y)


cdef inline void eliminate(Small a, Py_ssize_t k, Small column, Small row, const lanes *like) noexcept nogil:
    """One step of Gauss and Jordan in place: [π r; c S] becomes [1/π −r/π; c/π S − c r/π]."""
    cdef lanes re = entry_at(a, k, k, 0, like), im = filled(0, like), scale, x, y
    cdef Py_ssize_t i, j
    cdef int part
    for part in range(a.parts):
        for j in range(a.cols):
            set_entry(row, 0, j, part, entry_at(a, k, j, part, like))
    if a.parts == 1:
        re = 1 / re
        for i in range(a.height):
            column_of(column, 0, 0, like)[i] = column_of(a, k, 0, like)[i] * re
    else:
        im = entry_at(a, k, k, 1, like)
        scale = 1 / (re * re + im * im)
        re, im = re * scale, -im * scale
        for i in range(a.height):
            x, y = column_of(a, k, 0, like)[i], column_of(a, k, 1, like)[i]
            column_of(column, 0, 0, like)[i], column_of(column, 0, 1, like)[i] = x * re - y * im, x * im + y * re
    multiply_parts(column, row, False, False, SUBTRACT, a, like)
    for part in range(a.parts):
        for i in range(a.height):
            column_of(a, k, part, like)[i] = column_of(column, 0, part, like)[i]
    if a.parts == 1:
        for j in range(a.cols):
            set_entry(a, k, j, 0, -re * entry_at(row, 0, j, 0, like))
    else:
        for j in range(a.cols):
            x, y = entry_at(row, 0, j, 0, like), entry_at(row, 0, j, 1, like)
            set_entry(a, k, j, 0, y * im - x * re)
            set_entry(a, k, j, 1, -x * im - y * re)
        set_entry(a, k, k, 1, im)
    set_entry(a, k, k, 0, re)


cdef size_t inversion_bytes(Small a, const lanes *like) noexcept nogil:
    return room_for_small(shaped_like(a, a.rows, 1, like)) + 2 * room_for_small(shaped_like(a, 1, a.cols, like))


cdef void invert_small(Small a, const lanes *like, Arena work) noexcept nogil:
    """Replace A, whose entries are of about size one, by its inverse. A singular one is left with Inf or NaN."""
    cdef Small column = take_small(&work, shaped_like(a, a.rows, 1, like))
    cdef Small row = take_small(&work, shaped_like(a, 1, a.cols, like))
    cdef lanes *pivots = <lanes *>take(&work, a.cols * sizeof(lanes))
    cdef Py_ssize_t k
    for k in range(a.cols):
        pivots[k] = choose_pivots(a, k, like)
        swap_lines(a, k, pivots[k], False)
        eliminate(a, k, column, row, like)
    for k in range(a.cols - 1, -1, -1):
        swap_lines(a, k, pivots[k], True)
