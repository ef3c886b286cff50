# Every equation of the Sylvester and Lyapunov family is  s₀ L₀ X R₀ᴴ + s₁ L₁ X R₁ᴴ = Q,  for a left pencil (A, E) and a
# right pencil (B, F), where E and F may both be the identity.

from libc.math cimport sqrt

from kronfast._kernels.base.arenas cimport Arena, room_for_entries, take_entries
from kronfast._kernels.base.scalars cimport Kind, epsilon, is_single, scalar
from kronfast._kernels.base.statuses cimport Status
from kronfast._kernels.base.views cimport View, adjoint_of
from kronfast._kernels.schur.pencil cimport Pencil, is_divided

cdef enum Form:
    CONTINUOUS   # A X Fᴴ + E X Bᴴ
    DISCRETE     # −A X Bᴴ + E X Fᴴ
    GENERALIZED  # A X Bᴴ + E X Fᴴ

# A method, as one is forced or was taken.
cdef enum Path:
    CHOOSE
    SCHUR         # or for pencils the QZ form
    LAPACK_SCHUR  # the same without our own QR iteration
    DIVIDED       # the Schur forms of divided pencils
    HESSENBERG
    DOUBLING
    PACKED
    SMALL_DOUBLING
    LANES_DOUBLING
    LANES_DIRECT

# What DOUBLING did besides squaring, one bit for each.
cdef enum Shortcut:
    SIGN_STEP = 1
    LOW_RANK_FACTOR = 2
    SLOW_SUBSPACE = 4
    SINGLE_TAIL = 8

# What a fast path made of a problem.
cdef enum Outcome:
    GAVE_UP
    UNSUITED   # the data are not for this variant of it, and another may still serve
    UNCHECKED  # solved, if the residual says so
    SOLVED

# Why a solution comes with ILL_CONDITIONED.
cdef enum Doubt:
    CONDITION
    INCONSISTENT   # the condition too, and the right side lies outside the range of the nearest singular operator
    SMALL_ENTRIES  # it is graded, and right in norm only

cdef enum:
    # The pseudo-random vectors by which a Frobenius norm is estimated.
    PROBES = 16
    # A residual has rounding errors of its own, which a correction can magnify by the square of E's condition, where a
    # QZ form loses only its first power. So beyond this condition, a correction may be only this many times that loss.
    HARMLESS_GROWTH = 32
    NOT_ASSESSED = -1
    PATH_COUNT = LANES_DIRECT + 1

# A macro, since a .pxd can define no floating-point constant. See direct_limit.
cdef extern from * nogil:
    const double EIGENVALUE_SHARE "0.125"

cdef struct Problem:
    Kind kind
    Form form
    Py_ssize_t m, n     # the shape of X
    View pencils[2][2]  # left and right. The second matrix of each may be an `identity_view`
    bint generalized    # E and F are given
    bint lyapunov       # the right pencil is the left one
    bint require_stable
    bint root           # the Cholesky factor of X is wanted, which requires stability
    bint divides        # pencils may be divided, where that is safe and faster than their QZ form
    bint reused         # more right sides follow, so a Schur form pays whatever the spectrum
    bint saved          # a Schur form would serve a later solve too, which any other path must repeat in full
    bint shared         # so many share each coefficient that a Schur form is as good as free
    Path path           # tests force a path, and a size for the leaves of the recursion; zero chooses
    int leaf

# The equation in reduced form,  Σ weight[k] · Lₖ Y Rₖᴴ,  is the caller's operator over 2^exponent.
cdef struct Factors:
    Problem problem
    Pencil sides[2]
    int right            # the index of the right side: 0 where both are one
    int assessed         # the value of `right` for which `status` holds, or NOT_ASSESSED
    double weight[2]
    int exponent
    double condition     # an estimate where it is near the limit, and otherwise only a sign that it is not
    Py_ssize_t pair[2]   # the eigenvalues that come nearest to making the equation singular
    double margin        # of stability, where that was asked for
    int shortcuts        # of every series that has ended, for the tests
    Status status


cdef inline int right_index(Form form, int term) noexcept nogil:
    """Which matrix of the right pencil belongs to a term. The left one is always the term's own number."""
    return 1 - term if form == CONTINUOUS else term


cdef inline double term_sign(Form form, int term) noexcept nogil:
    return -1 if form == DISCRETE and term == 0 else 1


cdef inline void take_adjoint(Problem *problem) noexcept nogil:
    cdef int side, k
    for side in range(2):
        for k in range(2):
            problem.pencils[side][k] = adjoint_of(problem.pencils[side][k])


cdef inline bint has_quotients(const Factors *factors) noexcept nogil:
    """Whether the pencils are divided. Both are, or neither."""
    return is_divided(&factors.sides[0])


cdef inline double growth_of(const Factors *factors) noexcept nogil:
    """The larger condition of the two divisors, or 1."""
    return max(factors.sides[0].growth, factors.sides[factors.right].growth)


cdef inline size_t room_for_solution(const Problem *problem) noexcept nogil:
    """For an m×n matrix."""
    return room_for_entries(problem.m * problem.n, problem.kind)


cdef inline size_t room_for_coefficient(const Problem *problem) noexcept nogil:
    """For a square matrix of either side."""
    return room_for_entries(larger_order(problem) * larger_order(problem), problem.kind)


cdef inline Py_ssize_t larger_order(const Problem *problem) noexcept nogil:
    return max(problem.m, problem.n)


cdef inline scalar *take_solution(Arena *work, const Factors *factors, const scalar *like) noexcept nogil:
    return take_entries(work, factors.problem.m * factors.problem.n, like)


cdef inline scalar *take_coefficient(Arena *work, const Factors *factors, const scalar *like) noexcept nogil:
    return take_entries(work, larger_order(&factors.problem) * larger_order(&factors.problem), like)


cdef inline double promised_ulps(Py_ssize_t order) noexcept nogil:
    """The bound on a residual, in eps of its terms."""
    return max(10, 3 * sqrt(<double>order))


cdef inline double division_limit(Kind kind, Py_ssize_t n) noexcept nogil:
    """The largest condition at which a pencil is divided by an E beyond HARMLESS_GROWTH.

    That loses as many digits as the condition has, and a QZ form may lose far fewer. Here it is half of them, since
    the estimates in 1-norms overstate the condition about n times.
    """
    return n / sqrt(epsilon(kind))


cdef inline double direct_limit(Kind kind) noexcept nogil:
    """The largest condition at which any equation is solved as one linear system.

    That loses as many digits as the condition has, where a Schur form loses half as many to a coefficient that is far
    from normal. At this limit the difference is a factor of about ten. Both lose alike to an eigenvalue λ of the
    operator near zero, so for data of size one the limit may be raised by the factor EIGENVALUE_SHARE/|λ|.
    """
    return 2000 if is_single(kind) else 10000
