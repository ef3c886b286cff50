from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport LaneSet, lanes
from kronfast._kernels.base.small_matrices cimport Small
from kronfast._kernels.riccati.terms cimport Coefficients

cdef size_t doubling_bytes(const Coefficients *equation) noexcept nogil
cdef LaneSet find_by_doubling(const Coefficients *equation, LaneSet wanted, Small x, lanes *shift,
                              Arena work) noexcept nogil


cdef inline int most_steps(bint single) noexcept nogil:
    """These reach a pole that is √eps from the boundary, as near as a double eigenvalue on it comes to lie."""
    return 18 if single else 32
