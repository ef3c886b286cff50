# Every equation of the Sylvester and Lyapunov family is  s₀ L₀ X R₀ᴴ + s₁ L₁ X R₁ᴴ = Q,  for a left pencil (A, E) and a
# right pencil (B, F), where E and F may both be the identity.

from kronfast._kernels.base.core cimport Status, View
from kronfast._kernels.base.scalars cimport Kind
from kronfast._kernels.base.team cimport LowerBlas
from kronfast._kernels.schur.pencil cimport Side

cdef enum Form:
    CONTINUOUS   # A X Fᴴ + E X Bᴴ
    DISCRETE     # −A X Bᴴ + E X Fᴴ
    GENERALIZED  # A X Bᴴ + E X Fᴴ

cdef enum Path:
    CHOOSE
    SCHUR
    LAPACK_SCHUR  # the same without our own QR iteration
    HESSENBERG
    DOUBLING
    PACKED

# What a fast path made of a problem.
cdef enum Outcome:
    GAVE_UP
    UNCHECKED  # solved, if the residual says so
    SOLVED

# Why a solution comes with ILL_CONDITIONED.
cdef enum Doubt:
    CONDITION
    INCONSISTENT   # the condition too, and the right side lies outside the range of the nearest singular operator
    SMALL_ENTRIES  # it is graded, and right in norm only

cdef struct Problem:
    Kind kind
    Form form
    View pencils[2][2]  # left and right. The second of a pencil has null data where it is the identity
    bint generalized    # E and F are given
    bint lyapunov       # the right pencil is the left one
    bint require_stable
    bint reused         # more right sides follow, so a Schur form pays whatever the spectrum
    LowerBlas lower_blas
    Path path           # tests force a path, and a size for the leaves of the recursion; zero chooses
    int leaf

# The equation in reduced form,  Σ weight[k] · Lₖ Y Rₖᴴ,  is the caller's operator over 2^exponent.
cdef struct Factors:
    Problem problem
    Side sides[2]
    int right            # the index of the right side: 0 where both are one
    int assessed         # the value of `right` for which `status` holds, or −1
    double weight[2]
    int exponent
    double condition     # an estimate where it is near the limit, and otherwise only a sign that it is not
    Py_ssize_t pair[2]   # the eigenvalues that come nearest to making the equation singular
    double margin        # of stability, where that was asked for
    Status status

# Scratch for one solve. `y` to `sizes` hold m×n entries, `square` max(m, n)², and `linear` blocked_work(max(m, n)).
cdef struct Scratch:
    void *y
    void *temp
    void *extra
    void *spare
    void *sizes
    void *square
    void *linear
    void *reduction[2]  # for each side, on top of all the others


cdef inline int right_index(Form form, int term) noexcept nogil:
    """Which matrix of the right pencil belongs to a term. The left one is always the term's own number."""
    return 1 - term if form == CONTINUOUS else term


cdef inline double term_sign(Form form, int term) noexcept nogil:
    return -1 if form == DISCRETE and term == 0 else 1
