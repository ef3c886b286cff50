# What every driver shares: statuses, views of the caller's matrices, and the workspace.

from libc.limits cimport INT_MAX
from libc.stdlib cimport abort

from kronfast._kernels.base.scalars cimport Kind, is_complex, item_size, real_kind

cdef extern from *:
    const bint KF_CHECKED

# The values down to BAD_ARGUMENT are those of cython_api.pxd.
cdef enum Status:
    OK = 0
    ILL_CONDITIONED = 1
    SINGULAR = -1
    OUT_OF_RANGE = -2
    NONFINITE = -3
    NO_MEMORY = -4
    NO_CONVERGENCE = -5
    NOT_STABLE = -6
    BAD_ARGUMENT = -7
    NOT_POSITIVE = -8  # a factor for Cholesky is not Hermitian positive definite
    DIVERGED = -9      # an iteration's step is too large
    UNBALANCE = -10    # balancing spoiled the residual: solve again without it

# A matrix in someone else's memory. Strides are in bytes, and `conjugate` applies on reading and on writing.
cdef struct View:
    char *data
    Py_ssize_t rows, cols, row_stride, col_stride
    Kind kind
    bint conjugate

# A bump allocator. With a null base it only counts, so one function both sizes and divides a workspace.
cdef struct Arena:
    char *base
    size_t used, capacity


cdef inline Status worse(Status first, Status second) noexcept nogil:
    """A failure before a warning, and a warning before success."""
    return min(first, second) if min(first, second) < OK else max(first, second)


cdef inline View column_major(const void *data, Kind kind, Py_ssize_t rows, Py_ssize_t cols,
                              Py_ssize_t ld) noexcept nogil:
    return View(<char *>data, rows, cols, item_size(kind), ld * item_size(kind), kind, False)


cdef inline View transposed(View a) noexcept nogil:
    return View(a.data, a.cols, a.rows, a.col_stride, a.row_stride, a.kind, a.conjugate)


cdef inline View adjoint_of(View a) noexcept nogil:
    a.conjugate = is_complex(a.kind) and not a.conjugate
    return transposed(a)


cdef inline View part_of(View a, bint imaginary) noexcept nogil:
    """The real or imaginary parts of a complex matrix, as they are stored."""
    a.kind, a.conjugate = real_kind(a.kind), False
    if imaginary and a.data != NULL:
        a.data += item_size(a.kind)
    return a


cdef inline bint same_view(View a, View b) noexcept nogil:
    return (a.data == b.data and a.rows == b.rows and a.cols == b.cols and a.row_stride == b.row_stride
            and a.col_stride == b.col_stride and a.conjugate == b.conjugate)


cdef inline bint is_row_major(View a) noexcept nogil:
    return a.col_stride == item_size(a.kind) and a.row_stride == a.cols * a.col_stride and not a.conjugate


cdef inline bint fits_blas(Py_ssize_t size) noexcept nogil:
    return size <= INT_MAX


cdef inline Arena counting_arena() noexcept nogil:
    return Arena(NULL, 0, 0)


cdef inline Arena arena_on(void *memory, size_t capacity) noexcept nogil:
    return Arena(<char *>memory, 0, capacity)


cdef inline void *take(Arena *arena, size_t size) noexcept nogil:
    """Reserve `size` bytes, on a cache line of their own where the base is aligned to one."""
    cdef size_t start = arena.used
    arena.used += (size + 63) // 64 * 64
    if arena.base == NULL:
        return NULL
    if KF_CHECKED and arena.used > arena.capacity:
        abort()
    return arena.base + start
