from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.views cimport View

cdef enum:
    MOST_FACTORS = 256

cdef bint find_shifts(Py_ssize_t count, const View *factors, int *shifts) noexcept nogil
cdef size_t kron_matmul_bytes(Py_ssize_t count, const View *factors, bint shifted, Py_ssize_t slabs,
                              Py_ssize_t columns) noexcept nogil
cdef void kron_matmul(Py_ssize_t count, const View *factors, const int *shifts, Py_ssize_t slabs, Py_ssize_t columns,
                      const void *b, void *out, Arena work) noexcept nogil
