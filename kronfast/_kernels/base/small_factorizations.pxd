from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport lanes
from kronfast._kernels.base.small_matrices cimport Small

cdef size_t inversion_bytes(Small a) noexcept nogil
cdef void invert_small(Small a, const lanes *like, Arena work) noexcept nogil
cdef size_t absorption_bytes(Small w, const lanes *like) noexcept nogil
cdef void absorb_columns(Small w, Small low, const lanes *like, Arena work) noexcept nogil
