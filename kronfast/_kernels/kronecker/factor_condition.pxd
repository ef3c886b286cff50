from kronfast._kernels.base.scalars cimport Kind
from kronfast._kernels.kronecker.substitution cimport Triangles

cdef enum:
    # Three steps from a start with 1/4000 of the extreme direction, rare at order 1000, leave 1/16 of its gain.
    SCREENING_STEPS = 3
    SCREENING_MARGIN = 16
    MOST_POWER_STEPS = 60

cdef extern from * nogil:
    # The power method stops once a step adds less than this share, which leaves about 5% where extreme values crowd.
    const double SETTLED_GAIN "0.002"

cdef size_t sharpening_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef void sharpen_condition(Triangles *factor) noexcept nogil
