from libc.stdint cimport int8_t

from kronfast._kernels.base.core cimport Arena, View
from kronfast._kernels.base.scalars cimport Kind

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
cdef int require_batch(const Stack *stack, const Stack *like) except -1
cdef char *entries_of(object array, Kind kind, Py_ssize_t size, bint writable) except? NULL
cdef int8_t *statuses_of(object array, const Stack *batch, Py_ssize_t start, Py_ssize_t stop) except? NULL
cdef View member(const Stack *stack, Py_ssize_t index) noexcept nogil
cdef object allocate(Arena *arena, size_t size)
