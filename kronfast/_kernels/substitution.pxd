from blas_integer cimport blas_int

from kronfast._kernels.scalars cimport scalar

cdef enum:
    # Lanes of a panel: whole blocks in every type, no power of two, and enough for gemm to amortize its packing.
    LANES = 264

cdef enum Triangle:
    ABSENT
    UNIT     # its diagonal is taken as ones
    GENERAL

# A square matrix as 2^exponent · L U Pᵀ, with both triangles in one row-major array.
cdef struct Triangles:
    Py_ssize_t n
    void *entries      # `storage`, or the matrix itself where it can be used as it is
    void *storage
    void *reciprocals  # of the diagonal
    blas_int *pivots   # LAPACK's interchanges, or NULL
    void *scratch
    Triangle lower, upper
    int exponent, status
    double norm, condition
    bint estimated     # whether `condition` is LAPACK's estimate rather than a cheap upper bound

cdef Py_ssize_t substitution_tile(Py_ssize_t n, Py_ssize_t size, int threads) noexcept nogil
cdef void substitute_axis(const Triangles *factor, Py_ssize_t before, Py_ssize_t after, Py_ssize_t lanes, scalar *x,
                          scalar *tile, Py_ssize_t room) noexcept nogil
cdef double inverse_norm_bound(const Triangles *factor, const scalar *entries, double *work) noexcept nogil
