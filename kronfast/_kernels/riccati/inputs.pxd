from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.riccati.equation cimport Riccati, Scaled
from kronfast._kernels.riccati.fast_path cimport Assessment

cdef size_t assessment_bytes(const Riccati *given) noexcept nogil
cdef Assessment assess_in_any_inputs(const Scaled *scaled, Arena work) noexcept nogil
