from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport lanes
from kronfast._kernels.base.small_matrices cimport Small

cdef enum:
    # Below this order, mirroring a lone matrix takes longer than computing both of its triangles.
    SMALLEST_MIRRORED = 32

# How a product meets its target.
cdef enum Update:
    REPLACE
    ADD
    SUBTRACT

cdef void multiply_small(Small a, Small b, char trans, Update update, Small c, const lanes *like) noexcept nogil
cdef void multiply_hermitian(Small a, Small b, Update update, Small c, const lanes *like) noexcept nogil
cdef size_t inversion_bytes(Small a, const lanes *like) noexcept nogil
cdef void invert_small(Small a, const lanes *like, Arena work) noexcept nogil


cdef inline bint is_mirrored(Small c) noexcept nogil:
    """Whether multiply_hermitian computes one triangle, and so leaves C exactly Hermitian."""
    return c.interleaved or c.rows >= SMALLEST_MIRRORED
