from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, scalar
from kronfast._kernels.base.views cimport View
from kronfast._kernels.schur.reflectors cimport REFLECTOR_SIZE

cdef enum:
    # The least distance at which two bulges do not meet.
    BULGE_SPACING = 4
    # Reflectors that are gathered before they are applied away from the diagonal.
    CHUNK = 20

# A chain of bulges on its way through rows first … last. The leading one is at `lead`, which moves by CHUNK.
cdef struct Sweep:
    Py_ssize_t first, last, bulges
    void *record  # the last − first reflectors of each bulge in turn

cdef Py_ssize_t strip_height(Kind kind) noexcept nogil
cdef size_t replay_bytes(Py_ssize_t n) noexcept nogil
cdef void replay_sweep(const Sweep *sweep, Py_ssize_t lead, View x, Arena work) noexcept nogil
cdef void replay_above(const Sweep *sweep, View h, Arena work) noexcept nogil


cdef inline Py_ssize_t place_of_bulge(const Sweep *sweep, Py_ssize_t lead, Py_ssize_t bulge) noexcept nogil:
    return min(max(lead - BULGE_SPACING * bulge, sweep.first), sweep.last)


cdef inline Py_ssize_t place_of_tail(const Sweep *sweep, Py_ssize_t lead) noexcept nogil:
    return place_of_bulge(sweep, lead, sweep.bulges - 1)


cdef inline Py_ssize_t final_lead(const Sweep *sweep) noexcept nogil:
    """From here on, every bulge has left."""
    return sweep.last + BULGE_SPACING * (sweep.bulges - 1)


cdef inline scalar *recorded(const Sweep *sweep, Py_ssize_t bulge, Py_ssize_t place, const scalar *like) noexcept nogil:
    return <scalar *>sweep.record + REFLECTOR_SIZE * (bulge * (sweep.last - sweep.first) + place - sweep.first)
