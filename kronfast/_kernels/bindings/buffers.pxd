from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind
from kronfast._kernels.base.stacks cimport Stack
from kronfast._kernels.base.views cimport View

cdef int read_stack(object array, Stack *stack) except -1
cdef View view_of(object array) except *
cdef int require_matrix(View view, Kind kind, Py_ssize_t rows, Py_ssize_t cols) except -1
cdef object new_stack(Stack *stack, Py_ssize_t rows, Py_ssize_t cols, Kind kind)
cdef int broadcast_stack(Stack *stack, const Stack *like) except -1
cdef char *entries_of(object array, Kind kind, Py_ssize_t size, bint writable) except? NULL
cdef object allocate(Arena *arena, size_t size)
