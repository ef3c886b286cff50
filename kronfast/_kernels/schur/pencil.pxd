# A matrix or a pencil on its way to Schur or QZ form.

from kronfast._kernels.base.scalars cimport Kind, complex128
from kronfast._kernels.base.statuses cimport Status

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

# One pencil (M₀, M₁), reduced:  Mₖ[order[i], order[j]] · 2^(rows[i] + cols[j] − exponent[k]) = (U Tₖ Zᴴ)[i, j].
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
    int exponent[2]
    double norm[2]            # the 1-norms after balancing and scaling
    double departure          # the Frobenius norm above the diagonal of the complex Schur form of M₀
    Py_ssize_t blocks
    bint balanced, permuted, has_basis
    bint levelled             # the scaling includes the slope along a band
    bint decoupled            # nothing lies above the 1×1 and 2×2 diagonal blocks
    bint reduced
    int methods               # the bits of each Method that a block has met
    const char *source[2]     # the data that it was made from
    Status status
