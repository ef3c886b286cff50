# A matrix or a pencil on its way to Schur or QZ form.

from kronfast._kernels.base.scalars cimport Kind, complex128
from kronfast._kernels.base.statuses cimport Status
from kronfast._kernels.base.views cimport IDENTITY

# How the units of a pencil are chosen.
cdef enum Scaling:
    UNSCALED
    BALANCED
    LEVELLED    # balanced, and with the slope along a band taken out too
    BY_COLUMNS  # the pencil's `cols` are given, in the caller's order, and its `rows` follow from them
    BY_ROWS     # the other way round

# What reduced a diagonal block.
cdef enum Method:
    BY_QR_ITERATION = 1
    BY_EARLY_DEFLATION = 2
    BY_HSEQR = 4
    BY_DIAGONALIZING = 8
    BY_GGES = 16
    FAILED = 32

cdef enum:
    UNDIVIDED = -1

# One pencil (M₀, M₁), reduced:  Mₖ[order[i], order[j]] · 2^(rows[i] + cols[j] − exponent[k]) = (U⁻ᴴ Tₖ Z⁻¹)[i, j].
# U and Z are unitary, unless the pencil is divided.
cdef struct Pencil:
    Kind kind
    Py_ssize_t n
    void *t[2]                # upper quasi-triangular once reduced, with their zeros stored. t[1] may be IDENTITY
    void *u
    void *z                   # the same as u where M₁ is the identity
    int *order
    int *rows
    int *cols
    int *block_ends           # of the diagonal blocks that `order` exposes
    complex128 *eigenvalues   # the pairs (αᵢ, βᵢ) on the diagonals of the complex Schur form
    int divisor               # the k of a matrix that was divided out, or UNDIVIDED. Its Tₖ is I, and t[k] inverts it
    int congruence            # ±1 where that matrix is ±RᴴR, and t[k] is R⁻¹. Otherwise 0
    double inverse_norm       # an estimate of the 2-norm of the divisor's inverse
    double growth             # and of its condition number, by which the backward error may grow
    int exponent[2]
    double norm[2]            # the 1-norms after balancing and scaling
    double departure          # the Frobenius norm above the diagonal of the complex Schur form of M₀
    Py_ssize_t blocks
    bint balanced, permuted, has_basis
    bint hermitian            # both matrices of a true pencil are, and its units keep them so
    bint levelled             # the scaling includes the slope along a band
    bint decoupled            # nothing lies above the 1×1 and 2×2 diagonal blocks
    bint reduced
    int methods               # the bits of each Method that a block has met
    const char *source[2]     # the data that it was made from
    Status status


cdef inline const void *reduced_matrix(const Pencil *pencil, int k) noexcept nogil:
    return IDENTITY if k == pencil.divisor else pencil.t[k]


cdef inline int first_matrix(const Pencil *pencil) noexcept nogil:
    """The k whose Tₖ may have 2×2 blocks."""
    return pencil.divisor == 0


cdef inline Py_ssize_t largest_block(const Pencil *pencil) noexcept nogil:
    cdef Py_ssize_t size = pencil.block_ends[0], i
    for i in range(1, pencil.blocks):
        size = max(size, pencil.block_ends[i] - pencil.block_ends[i - 1])
    return size


cdef inline bint is_divided(const Pencil *pencil) noexcept nogil:
    return pencil.divisor != UNDIVIDED
