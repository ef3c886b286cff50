from kronfast._kernels.core cimport Arena, View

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
cdef View member(const Stack *stack, Py_ssize_t index) noexcept nogil
cdef object allocate(Arena *arena, size_t size)
