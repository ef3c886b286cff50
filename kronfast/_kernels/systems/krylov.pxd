from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, complex128
from kronfast._kernels.base.statuses cimport Status
from kronfast._kernels.systems.preconditioner cimport Preconditioner
from kronfast._kernels.systems.terms cimport Operator

cdef enum:
    # The steps of GMRES between two restarts. A fair preconditioner needs no more, and each takes two vectors.
    RESTART = 24
    # A cycle ends with steps along what this many earlier cycles added to x, which hold the slow modes that a restart
    # forgets (Baker, Jessup and Manteuffel, 2005).
    REMEMBERED = 3
    MOST_DIRECTIONS = RESTART + REMEMBERED

# The least-squares problem of one cycle of GMRES, made triangular by rotations.
cdef struct Projection:
    complex128 columns[MOST_DIRECTIONS][MOST_DIRECTIONS + 1]
    complex128 right_side[MOST_DIRECTIONS + 1]
    complex128 cosines[MOST_DIRECTIONS]
    double sines[MOST_DIRECTIONS]

# A preconditioned iteration on S x = f that can be resumed. Its status is NO_CONVERGENCE while it could go on.
cdef struct Krylov:
    const Operator *op
    double norm       # an estimate of ‖S‖₂
    Kind algebra      # of the inner products. It is real where S conjugates, and a vector then has twice the length
    Py_ssize_t length
    bint uses_cg      # until the operator or the preconditioner turns out indefinite
    void *f
    void *x
    void *basis       # MOST_DIRECTIONS + 1 orthonormal vectors
    void *directions  # the preconditioner's images of the first RESTART, and then what is remembered
    Projection *projection
    double f_norm, rtol  # zero never stops
    Status status
    Py_ssize_t steps  # since the last restart
    Py_ssize_t cycles  # that have been remembered
    double residual, restarted, aim  # ‖R‖ now, at that restart, and where the next one is due
    double rho, curvature, checked   # CG's rᴴz and pᴴS p, and ‖R‖ at its last check for a stall

cdef void carve_krylov(Krylov *krylov, Arena *arena, const Operator *op, bint real_linear) noexcept nogil
cdef void start_krylov(Krylov *krylov, double rtol) noexcept nogil
cdef void *next_residual(const Krylov *krylov) noexcept nogil
cdef void *next_direction(const Krylov *krylov) noexcept nogil
cdef void complete_step(Krylov *krylov) noexcept nogil
cdef Py_ssize_t advance_krylov(Krylov *krylov, const Preconditioner *preconditioner, Py_ssize_t steps,
                               double *history) noexcept nogil
cdef void read_krylov(Krylov *krylov, void *x) noexcept nogil
