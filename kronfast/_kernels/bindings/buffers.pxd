from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind
from kronfast._kernels.base.views cimport View

cdef enum:
    MOST_BATCH_AXES = 64

# Matrices along the leading axes of an array. A broadcast axis has stride zero.
cdef struct Stack:
    View first
    int axes
    Py_ssize_t shape[MOST_BATCH_AXES]
    Py_ssize_t strides[MOST_BATCH_AXES]

cdef int read_stack(object array, Stack *stack) except -1
cdef View view_of(object array) except *
cdef int require_matrix(View view, Kind kind, Py_ssize_t rows, Py_ssize_t cols) except -1
cdef Py_ssize_t member_count(const Stack *stack) noexcept nogil
cdef Py_ssize_t distinct_members(const Stack *stack) noexcept nogil
cdef void widen_stack(Stack *stack, const Stack *other) noexcept nogil
cdef object new_stack(Stack *stack, Py_ssize_t rows, Py_ssize_t cols, Kind kind)
cdef int broadcast_stack(Stack *stack, const Stack *like) except -1
cdef char *entries_of(object array, Kind kind, Py_ssize_t size, bint writable) except? NULL
cdef object allocate(Arena *arena, size_t size)


cdef inline char *member_start(const Stack *stack, Py_ssize_t index) noexcept nogil:
    """The data of the matrix at a flat index of the leading axes."""
    cdef char *data = stack.first.data
    cdef int axis
    for axis in range(stack.axes - 1, 0, -1):
        data += index % stack.shape[axis] * stack.strides[axis]
        index //= stack.shape[axis]
    return data + index * stack.strides[0] if stack.axes else data


cdef inline View member(const Stack *stack, Py_ssize_t index) noexcept nogil:
    cdef View view = stack.first
    view.data = member_start(stack, index)
    return view


cdef inline void find_starts(const Stack *stack, Py_ssize_t first, Py_ssize_t count, Py_ssize_t width,
                             char **starts) noexcept nogil:
    """The data of `count` consecutive members, with the last repeated until there are `width`."""
    cdef Py_ssize_t i
    for i in range(width):
        starts[i] = member_start(stack, first + i) if i < count else starts[i - 1]
