from kronfast._kernels.base.core cimport View
from kronfast._kernels.base.scalars cimport Kind, is_single, scalar

cdef enum:
    # What counts as rounding in data that the caller computed, in units of eps.
    ROUNDING_ULPS = 10


cdef inline double tolerated_grading(Kind kind) noexcept nogil:
    """A normwise method may cost a small entry this factor in accuracy unchecked. That is far from costing it √eps."""
    return 32 if is_single(kind) else 1024


cdef inline double faint_share(Kind kind) noexcept nogil:
    """An entry is faint below this share of its envelope."""
    return 1 / (tolerated_grading(kind) * tolerated_grading(kind))


cdef bint is_hermitian(View a, double ulps) noexcept nogil
cdef double spread(Py_ssize_t n, const double *sizes, bint skip_zeros) noexcept nogil
cdef void find_maxima(Py_ssize_t m, Py_ssize_t n, const scalar *a, double *rows, double *cols) noexcept nogil
cdef void find_envelope(Py_ssize_t m, Py_ssize_t n, const scalar *a, double *rows, double *cols,
                        double *work) noexcept nogil
cdef double faint_fraction(Py_ssize_t m, Py_ssize_t n, const scalar *a, const double *rows, const double *cols,
                           bint count_zeros) noexcept nogil
cdef bint find_equilibration(Py_ssize_t n, const scalar *a, int *rows, int *cols, double *work) noexcept nogil
cdef void apply_powers(Py_ssize_t n, scalar *a, const int *rows, const int *cols) noexcept nogil
