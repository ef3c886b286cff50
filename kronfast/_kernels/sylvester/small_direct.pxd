from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport LaneSet, lanes
from kronfast._kernels.base.small_matrices cimport Small
from kronfast._kernels.sylvester.small_equation cimport SmallEquation

cdef size_t direct_bytes(const SmallEquation *equation, bint packed, const lanes *like) noexcept nogil
cdef LaneSet invert_operator(const SmallEquation *equation, bint packed, Small *inverse, const lanes *like,
                             Arena *arena) noexcept nogil
cdef void apply_inverse(Small inverse, bint packed, Small x, const lanes *like, Arena work) noexcept nogil
