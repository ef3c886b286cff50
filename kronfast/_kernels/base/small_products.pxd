from kronfast._kernels.base.lanes cimport lanes
from kronfast._kernels.base.small_matrices cimport Small

# How a product meets its target.
cdef enum Update:
    REPLACE
    ADD
    SUBTRACT

cdef void multiply_small(Small a, Small b, char trans, Update update, Small c, const lanes *like) noexcept nogil
cdef void multiply_hermitian(Small a, Small b, Update update, Small c, const lanes *like) noexcept nogil
cdef void multiply_below(Py_ssize_t top, Small a, Small b, char trans, Update update, Small c,
                         const lanes *like) noexcept nogil
