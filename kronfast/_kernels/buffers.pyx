"""From NumPy arrays to the pointers that the kernels take. The caller keeps each array alive."""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytearray cimport PyByteArray_FromStringAndSize

from kronfast._kernels.core cimport Arena, View, arena_on
from kronfast._kernels.scalars cimport COMPLEX64, COMPLEX128, FLOAT32, FLOAT64

import numpy as np

from kronfast._common.memory import empty

cdef enum:
    # From this many bytes NumPy's allocator asks for huge pages. Below, a bytearray is quicker to make.
    SMALLEST_ARRAY = 1 << 22

cdef object BYTE = np.dtype(np.uint8)


cdef int read_stack(object array, Stack *stack) except -1:
    """Describe an aligned array of a BLAS type. A vector counts as one column, and None as a null view."""
    cdef Py_buffer buffer
    cdef View *first = &stack.first
    cdef int axis
    if array is None:
        stack.axes, stack.first = 0, View(NULL, 0, 0, 0, 0, FLOAT64, False)
        return 0
    PyObject_GetBuffer(array, &buffer, PyBUF_RECORDS_RO)
    stack.axes = max(buffer.ndim - 2, 0)
    for axis in range(stack.axes):
        stack.shape[axis], stack.strides[axis] = buffer.shape[axis], buffer.strides[axis]
    first.data, first.conjugate = <char *>buffer.buf, False
    first.rows, first.row_stride = buffer.shape[stack.axes], buffer.strides[stack.axes]
    first.cols, first.col_stride = 1, buffer.itemsize
    if buffer.ndim > 1:
        first.cols, first.col_stride = buffer.shape[stack.axes + 1], buffer.strides[stack.axes + 1]
    if buffer.itemsize == 8:
        first.kind = COMPLEX64 if buffer.format[0] == c'Z' or buffer.format[1] == c'Z' else FLOAT64
    else:
        first.kind = FLOAT32 if buffer.itemsize == 4 else COMPLEX128
    PyBuffer_Release(&buffer)
    return 0


cdef View view_of(object array) except *:
    """The matrix, or the first matrix of a stack."""
    cdef Stack stack
    read_stack(array, &stack)
    return stack.first


cdef View member(const Stack *stack, Py_ssize_t index) noexcept nogil:
    """The matrix at a flat index of the leading axes."""
    cdef View view = stack.first
    cdef int axis
    for axis in range(stack.axes - 1, 0, -1):
        view.data += index % stack.shape[axis] * stack.strides[axis]
        index //= stack.shape[axis]
    if stack.axes:
        view.data += index * stack.strides[0]
    return view


cdef object allocate(Arena *arena, size_t size):
    """Put the arena on `size` new bytes, and return their owner."""
    cdef Py_buffer buffer
    if size < SMALLEST_ARRAY:
        owner = PyByteArray_FromStringAndSize(NULL, size + 64)
    else:
        owner = empty((size + 64,), BYTE)
    PyObject_GetBuffer(owner, &buffer, PyBUF_WRITABLE)
    arena[0] = arena_on(<char *>buffer.buf + (64 - <size_t>buffer.buf % 64), size)
    PyBuffer_Release(&buffer)
    return owner
