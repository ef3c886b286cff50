from kronfast._kernels.base.scalars cimport scalar

# Nonzero entries that follow each other down a diagonal, from (row, col).
cdef struct Stretch:
    Py_ssize_t row, col, length

# The nonzero entries of a matrix, stretch by stretch.
cdef struct Bands:
    Py_ssize_t count, entries
    Stretch *stretches
    void *values

cdef bint count_bands(Py_ssize_t rows, Py_ssize_t cols, const scalar *a, Bands *bands) noexcept nogil
cdef void fill_bands(Py_ssize_t rows, Py_ssize_t cols, const scalar *a, Bands *bands) noexcept nogil
cdef void multiply_bands(const Bands *bands, bint on_left, bint adjoint, Py_ssize_t outer, Py_ssize_t inner,
                         Py_ssize_t other, double alpha, const scalar *x, double beta, scalar *y) noexcept nogil


cdef inline Py_ssize_t equivalent_entries(const Bands *bands) noexcept nogil:
    """The size of a dense matrix whose products take as long. Starting a stretch costs as much as two entries."""
    return 12 * (bands.entries + 2 * bands.count)
