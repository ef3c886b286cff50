from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.views cimport View
from kronfast._kernels.riccati.equation cimport Riccati, Scaled

cdef Riccati widen_equation(const Riccati *given, View *x, Arena *arena) noexcept nogil
cdef void adopt_solution(const Riccati *given, View x, Scaled *scaled, Arena work) noexcept nogil
