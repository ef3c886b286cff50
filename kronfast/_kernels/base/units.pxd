from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, is_single, scalar
from kronfast._kernels.base.views cimport View

cdef enum:
    # What counts as rounding in data that the caller computed, in units of eps.
    ROUNDING_ULPS = 10
    # Times √n, the skewness in eps that a matrix may have where the caller says that it is Hermitian. A computed
    # inverse has about its condition number.
    COMPUTED_SKEW_ULPS = 100
    # In refinement, an entry that rises above its rounding sets the residual back for a step or two.
    MOST_SETBACKS = 3
    # Balancing obliges a check of the residual. It is worth that only where a row and its column differ by this much.
    IMBALANCE = 32
    MOST_BALANCING_SWEEPS = 200

# Macros, since a .pxd can define no floating-point constant.
cdef extern from * nogil:
    # A solution is patchy where more of its entries than this are faint. In a random matrix it is at most 1 in 300.
    const double PATCHY_FRACTION "0.125"
    # A solution can decay along a chain without end, and each refinement reaches only eps further down. Its rows and
    # columns are followed to this share of the largest, which covers units of 2^±32, or as far as the right side's go.
    const double SHALLOWEST_DEPTH "0x1p-64"
    # A step of balancing is taken where it leaves less than this share of a row's and its column's sums.
    const double WORTHWHILE_BALANCE "0.95"


cdef inline double tolerated_grading(Kind kind) noexcept nogil:
    """A normwise method may cost a small entry this factor in accuracy unchecked. That is far from costing it √eps."""
    return 32 if is_single(kind) else 1024


cdef inline double faint_share(Kind kind) noexcept nogil:
    """An entry is faint below this share of its envelope."""
    return 1 / (tolerated_grading(kind) * tolerated_grading(kind))


cdef bint is_hermitian(View a, double ulps) noexcept nogil
cdef double spread(Py_ssize_t n, const double *sizes, bint skip_zeros) noexcept nogil
cdef void find_maxima(Py_ssize_t m, Py_ssize_t n, const scalar *a, double *rows, double *cols) noexcept nogil
cdef size_t envelope_bytes(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef void find_envelope(Py_ssize_t m, Py_ssize_t n, const scalar *a, double *rows, double *cols,
                        Arena work) noexcept nogil
cdef double faint_fraction(Py_ssize_t m, Py_ssize_t n, const scalar *a, const double *rows, const double *cols,
                           bint count_zeros) noexcept nogil
cdef size_t equilibration_bytes(Py_ssize_t n) noexcept nogil
cdef bint find_equilibration(Py_ssize_t n, const scalar *a, int *rows, int *cols, Arena work) noexcept nogil
cdef void apply_powers(Py_ssize_t n, scalar *a, const int *rows, const int *cols) noexcept nogil
