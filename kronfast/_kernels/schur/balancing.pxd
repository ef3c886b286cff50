from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport scalar

cdef size_t balancing_bytes(Py_ssize_t n) noexcept nogil
cdef bint balance_matrix(Py_ssize_t n, scalar *a, int *rows, int *cols, Arena work) noexcept nogil
cdef bint balance_pencil(Py_ssize_t n, scalar *a, scalar *e, bint hermitian, int *rows, int *cols,
                         Arena work) noexcept nogil
cdef bint find_band_units(Py_ssize_t n, const scalar *a, const scalar *e, int *powers, Arena work) noexcept nogil
cdef bint level_bands(Py_ssize_t n, scalar *a, scalar *e, int *rows, int *cols, Arena work) noexcept nogil
cdef void impose_units(Py_ssize_t n, scalar *a, scalar *e, int *rows, int *cols, bint rows_given) noexcept nogil
cdef Py_ssize_t order_blocks(Py_ssize_t n, const scalar *a, const scalar *e, int *order, int *ends,
                             Arena work) noexcept nogil
