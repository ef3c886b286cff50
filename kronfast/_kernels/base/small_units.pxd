from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport LaneSet, lanes
from kronfast._kernels.base.small_matrices cimport Small

cdef void scale_lines(Small x, Small rows, const Small *cols, Small out, const lanes *like) noexcept nogil
cdef void write_reciprocals(Small x, Small out, const lanes *like) noexcept nogil
cdef void write_diagonal_roots(Small x, Small roots, const lanes *like) noexcept nogil
cdef bint is_exactly_hermitian(Small x, const lanes *like) noexcept nogil
cdef LaneSet hermitian_lanes(Small x, LaneSet wanted, const lanes *like, Arena work) noexcept nogil
cdef LaneSet equal_lanes(Small x, Small y, const lanes *like) noexcept nogil
cdef LaneSet lanes_without_dust(Small x, lanes least) noexcept nogil
cdef LaneSet lanes_within(Small errors, Small sizes, double share, const lanes *like) noexcept nogil
cdef LaneSet balance_small(Small a, Small units, lanes *norm, Arena work) noexcept nogil
cdef lanes line_norm(Small a, const lanes *like, Arena work) noexcept nogil
