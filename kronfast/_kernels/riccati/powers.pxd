from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport LaneSet, lanes
from kronfast._kernels.riccati.terms cimport Candidate, Coefficients

cdef size_t powers_bytes(const Coefficients *equation) noexcept nogil
cdef LaneSet correct(const Coefficients *equation, const Candidate *candidate, LaneSet wanted, lanes shift,
                     bint thoroughly, lanes *change, lanes *leeway, Arena work) noexcept nogil
