# A matrix or a pencil on its way to Schur or QZ form.

from kronfast._kernels.base.core cimport Status
from kronfast._kernels.base.scalars cimport complex128

# How the units of a side are chosen.
cdef enum Scaling:
    UNSCALED
    BALANCED
    LEVELLED    # balanced, and with the slope along a band taken out too
    BY_COLUMNS  # the side's `cols` are given, in the caller's order, and its `rows` follow from them
    BY_ROWS     # the other way round

# One pencil (M₀, M₁), reduced:  Mₖ[order[i], order[j]] · 2^(rows[i] + cols[j] − exponent[k]) = (U Tₖ Zᴴ)[i, j].
cdef struct Side:
    Py_ssize_t n
    void *t[2]                # upper quasi-triangular once reduced, with their zeros stored. t[1] is null for I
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
    const char *source[2]     # the data that it was made from
    Status status
