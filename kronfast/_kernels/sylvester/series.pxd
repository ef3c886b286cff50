from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.sylvester.equation cimport Factors, Problem

# A right side on its way to the solution, through maps  X ↦ keep·X + gain·P X P′ᴴ.
cdef struct Series:
    Py_ssize_t orders[2]  # of P and P′
    int sides             # 1 where P′ is P
    bint hermitian
    void *powers[2]       # P and P′
    void *vacant          # room for either
    void *x
    void *spare           # room for X, or for its factor
    Py_ssize_t width      # while this is positive, X = sign·ZZᴴ for a Z in `spare`, and `x` is not kept
    Py_ssize_t widest
    double sign
    double norms[2]       # estimates of the 2-norms of the latest two matrices
    int maps              # so far
    int shortcuts
    double norm_product   # of their 2-norms
    void *sketches[2]     # S with E[SSᴴ] = PROBES times what they make of the identity, on either side alone

cdef size_t series_bytes(const Problem *problem) noexcept nogil
cdef void open_series(Series *series, const Factors *factors, bint hermitian, scalar *y, Arena *arena) noexcept nogil
cdef double free_stages(const Series *series) noexcept nogil
cdef void apply_map(Series *series, double keep, double gain, void *const *matrices, const scalar *like,
                    Arena work) noexcept nogil
cdef bint sum_series(Series *series, int most_stages, double most_inverse_norm, scalar *x, Arena work) noexcept nogil
cdef bint is_fast_enough(const Series *series, double scale, double diagonal, double stages, const scalar *like,
                         Arena work) noexcept nogil
