from kronfast._kernels.base.scalars cimport scalar

cdef bint balance_matrix(Py_ssize_t n, scalar *a, int *rows, int *cols, double *work) noexcept nogil
cdef bint balance_pencil(Py_ssize_t n, scalar *a, scalar *e, int *rows, int *cols, double *work) noexcept nogil
cdef bint find_band_units(Py_ssize_t n, const scalar *a, const scalar *e, int *powers, double *work) noexcept nogil
cdef bint level_bands(Py_ssize_t n, scalar *a, scalar *e, int *rows, int *cols, double *work) noexcept nogil
cdef void impose_units(Py_ssize_t n, scalar *a, scalar *e, int *rows, int *cols, bint rows_given) noexcept nogil
cdef Py_ssize_t order_blocks(Py_ssize_t n, const scalar *a, const scalar *e, int *order, int *ends,
                             int *work) noexcept nogil
