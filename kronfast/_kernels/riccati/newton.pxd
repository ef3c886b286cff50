from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.riccati.equation cimport Riccati, Scaled, Verdict

cdef size_t newton_bytes(const Riccati *given) noexcept nogil
cdef Verdict judge_as_it_is(const Riccati *given, const Scaled *scaled, double change, Arena work) noexcept nogil
cdef Verdict refine_and_judge(const Riccati *given, const Scaled *scaled, Arena work) noexcept nogil
