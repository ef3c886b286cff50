from kronfast._kernels.base.lanes cimport lanes
from kronfast._kernels.base.small_matrices cimport Small

cdef enum:
    # With fewer vectors in a column, a lone matrix takes longer to mirror than to compute in full.
    SHORTEST_MIRRORED = 6

# How a product meets its target.
cdef enum Update:
    REPLACE
    ADD
    SUBTRACT

cdef void multiply_small(Small a, Small b, char trans, Update update, Small c, const lanes *like) noexcept nogil
cdef void multiply_hermitian(Small a, Small b, Update update, Small c, const lanes *like) noexcept nogil
cdef void multiply_below(Py_ssize_t top, Small a, Small b, char trans, Update update, Small c,
                         const lanes *like) noexcept nogil


cdef inline bint is_mirrored(Small c) noexcept nogil:
    """Whether multiply_hermitian computes one triangle of C, and so leaves it exactly Hermitian."""
    return c.interleaved or c.height * c.parts >= SHORTEST_MIRRORED
