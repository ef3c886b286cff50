# With L = EᴴXB + S, the continuous equation is  AᴴXE + EᴴXA − L R⁻¹Lᴴ + Q = 0.
# With L = AᴴXB + S, the discrete one is  AᴴXA − EᴴXE − L (R + BᴴXB)⁻¹Lᴴ + Q = 0.

from kronfast._kernels.base.scalars cimport complex128
from kronfast._kernels.base.views cimport View

# The types in which the fallback works.
ctypedef fused wide_scalar:
    double
    complex128

cdef enum:
    # The most states or inputs, whose number a Small must hold. One matrix of that order fills 8 GB.
    LARGEST_ORDER = 32767

# A method, as one is forced or was taken.
cdef enum Path:
    CHOOSE
    LANES
    DOUBLING
    DOUBLING_AND_NEWTON  # the powers of the closed loop did not settle it, and the Lyapunov driver did
    SCHUR
    QZ

cdef enum:
    PATH_COUNT = QZ + 1

# Why the status is not OK.
cdef enum Cause:
    NO_CAUSE
    SKEW_Q
    SKEW_R
    SINGULAR_E
    SINGULAR_R
    BOUNDARY_EIGENVALUE  # of the Hamiltonian or symplectic pencil
    SINGULAR_PENCIL      # every number is such an eigenvalue
    NOT_STABILIZED       # no candidate had a stable closed loop
    # The rest come with a solution, from the least trusted to the most.
    LARGE_RESIDUAL
    MARGINAL_POLE
    UNSETTLED            # rounding keeps the steps of Newton's method long
    SENSITIVE_LOOP       # its Lyapunov equation is singular to working precision, so its poles prove little
    SMALL_ENTRIES

# `e` and `s` have null data where they are left out.
cdef struct Riccati:
    View a, b, q, r, e, s
    bint discrete

# X, K and A − BK. The last two have null data where they are not wanted.
cdef struct Solution:
    View x, gain, closed_loop

# An equation in its own units. With P = 2^rows, D = 2^cols and C = 2^inputs it has  2^time·P A D,  2^time·P B C,
# 2^time·D Q D,  2^time·C R C,  P E D  and  2^time·D S C.  Its solution is P⁻¹ X P⁻¹, and its gain C⁻¹ K D.
# All are column-major without gaps. An equation with no inputs gets one that acts on nothing.
cdef struct Scaled:
    Riccati equation
    Solution solution  # with Kᴴ and (A − BK)ᴴ
    View residual
    int *rows
    int *cols
    int *inputs
    int time

# What a candidate for X is worth.
cdef struct Verdict:
    Cause cause
    complex128 eigenvalue  # that the cause speaks of, in the caller's units
    double size            # the residual over its bound, the relative length of those steps, or the condition


cdef inline bint is_given(View matrix) noexcept nogil:
    return matrix.data != NULL
