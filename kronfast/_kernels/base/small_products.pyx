"""Products of small matrices, in either layout.

Nothing is packed, and there is one kernel: a block of C stays in registers, while vectors of A's columns meet entries
of B. The layouts differ only in whether such an entry is loaded or broadcast.
"""

from kronfast._kernels.base.lanes cimport filled, lane_count, lanes, read_real, real_size, write_real
from kronfast._kernels.base.simd cimport VECTOR_BYTES
from kronfast._kernels.base.small_matrices cimport Small, plane_of, read_entry, row_step

cdef enum:
    # Twelve sums, three vectors of A and an entry of B fill the sixteen registers of AVX2.
    BLOCK_HEIGHT = 3
    BLOCK_WIDTH = 4

# What is known of a plane of C. The blocks below its diagonal are then copied, and not computed.
cdef enum Symmetry:
    UNKNOWN
    SYMMETRIC
    SKEW
    UNFINISHED  # one of the two, but a later product will add to it and copy

cdef struct Request:
    int top
    bint adjoint
    Update update
    Symmetry symmetry

# C = A B or C ±= A B, for real planes. It starts at vector `top` of each column. B's steps are in bytes.
cdef struct PlaneProduct:
    Py_ssize_t top, height, cols, depth, b_down, b_across
    Update update
    Symmetry symmetry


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
    if job.update == REPLACE:
        for j in range(cols):
            for i in range(rows):
                c[i + j * height] = total[j][i]
    else:
        weight = filled(1 if job.update == ADD else -1, a)
        for j in range(cols):
            for i in range(rows):
                c[i + j * height] += weight * total[j][i]


cdef inline void reflect_strip(Py_ssize_t first, Py_ssize_t stop, bint interleaved, const PlaneProduct *job,
                               lanes *c) noexcept nogil:
    """Fill these rows of C, left of column `first`, from the columns above the diagonal."""
    cdef Py_ssize_t down = VECTOR_BYTES if interleaved else real_size(c), across = job.height * VECTOR_BYTES, i, j
    cdef lanes sign = filled(-1 if job.symmetry == SKEW else 1, c)
    if not interleaved and stop == job.cols:  # the padding
        for j in range(first):
            c[job.height - 1 + j * job.height] = filled(0, c)
    for i in range(first, stop):
        for j in range(first):
            if interleaved:
                c[i + j * job.height] = sign * c[j + i * job.height]
            elif job.symmetry == SKEW:
                write_real(<char *>c + i * down + j * across, -read_real(<char *>c + j * down + i * across, c), c)
            else:
                write_real(<char *>c + i * down + j * across, read_real(<char *>c + j * down + i * across, c), c)


cdef inline void multiply_strip(Py_ssize_t rows, bint interleaved, const PlaneProduct *job, Py_ssize_t top,
                                const lanes *a, const char *b, lanes *c) noexcept nogil:
    """This many vectors of each column of C, from `top` down. Their strip of A stays in the level-1 cache."""
    cdef Py_ssize_t rows_each = 1 if interleaved else lane_count(a), j = 0
    if job.symmetry != UNKNOWN:
        j = top * rows_each
    if j and job.symmetry != UNFINISHED:
        reflect_strip(j, min(j + rows * rows_each, job.cols), interleaved, job, c)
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
    cdef Py_ssize_t top = job.top
    if job.height - top == 1:
        multiply_strip(1, interleaved, &job, top, a, b, c)
        return
    # A strip of one vector has too few sums to hide their latency, so four vectors go as two and two.
    while job.height - top == BLOCK_HEIGHT or job.height - top > BLOCK_HEIGHT + 1:
        multiply_strip(BLOCK_HEIGHT, interleaved, &job, top, a, b, c)
        top += BLOCK_HEIGHT
    while top < job.height:
        multiply_strip(2, interleaved, &job, top, a, b, c)
        top += 2


cdef void multiply_planes(Small a, Small b, Small c, Request request, const lanes *like) noexcept nogil:
    cdef Py_ssize_t down = row_step(b, like), across = b.height * VECTOR_BYTES
    if request.adjoint:
        down, across = across, down
    cdef PlaneProduct job = PlaneProduct(request.top, c.height, c.cols, a.cols, down, across, request.update,
                                         request.symmetry)
    if c.interleaved:
        multiply_strips(True, job, <const lanes *>a.data, <const char *>b.data, <lanes *>c.data)
    else:
        multiply_strips(False, job, <const lanes *>a.data, <const char *>b.data, <lanes *>c.data)


cdef void multiply_complex(Small a, Small b, Small c, Request request, const lanes *like) noexcept nogil:
    """(A′ + iA″)(B′ ± iB″) = A′B′ ∓ A″B″ + i (A″B′ ± A′B″), with the lower signs for the adjoint."""
    cdef bint hermitian = request.symmetry == SYMMETRIC
    cdef Update plus = SUBTRACT if request.update == SUBTRACT else ADD, minus = ADD if plus == SUBTRACT else SUBTRACT
    request.symmetry = UNFINISHED if hermitian else UNKNOWN
    multiply_planes(a, b, c, request, like)
    multiply_planes(plane_of(a, 1), b, plane_of(c, 1), request, like)
    request.update, request.symmetry = minus if request.adjoint else plus, SKEW if hermitian else UNKNOWN
    multiply_planes(a, plane_of(b, 1), plane_of(c, 1), request, like)
    request.update, request.symmetry = plus if request.adjoint else minus, SYMMETRIC if hermitian else UNKNOWN
    multiply_planes(plane_of(a, 1), plane_of(b, 1), c, request, like)


cdef inline void multiply_parts(Small a, Small b, Small c, Request request, const lanes *like) noexcept nogil:
    if c.parts == 1:
        multiply_planes(a, b, c, request, like)
    else:
        multiply_complex(a, b, c, request, like)


cdef void multiply_small(Small a, Small b, char trans, Update update, Small c, const lanes *like) noexcept nogil:
    """Update C with A B, or with A Bᴴ where `trans` is 'C'. C is neither of the two."""
    multiply_parts(a, b, c, Request(0, trans == c'C', update, UNKNOWN), like)


cdef void multiply_below(Py_ssize_t top, Small a, Small b, char trans, Update update, Small c,
                         const lanes *like) noexcept nogil:
    """The same, but only from this vector of each column down."""
    multiply_parts(a, b, c, Request(<int>top, trans == c'C', update, UNKNOWN), like)


cdef void multiply_hermitian(Small a, Small b, Update update, Small c, const lanes *like) noexcept nogil:
    """Update C with A Bᴴ, where both are Hermitian to rounding. So is the result."""
    multiply_parts(a, b, c, Request(0, True, update, SYMMETRIC), like)
