from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.statuses cimport Status
from kronfast._kernels.base.views cimport View
from kronfast._kernels.riccati.equation cimport Cause, Riccati, Scaled, Solution

cdef enum Units:
    BALANCED     # the Hamiltonian's rows are as large as its columns
    REACHABLE    # from there, until the inputs reach each state at full strength. That suits a weak input
    CHEAP        # balanced with B no larger than A, however small that leaves R. That suits cheap control
    OF_SOLUTION  # from the present units, until the present X has a diagonal of size one
    AS_GIVEN     # only the inputs, the rows of E and the time are scaled

cdef void carve_scaled(Scaled *scaled, const Riccati *given, Arena *arena) noexcept nogil
cdef size_t scaling_bytes(const Riccati *given) noexcept nogil
cdef Status check_arguments(const Riccati *given, Cause *cause) noexcept nogil
cdef bint scale_equation(const Riccati *given, Units units, Scaled *scaled, Arena work) noexcept nogil
cdef void raise_weights(View weights, double amount) noexcept nogil
cdef Status restore_solution(const Scaled *scaled, const Solution *wanted) noexcept nogil
cdef double residual_over_bound(const Riccati *given, const Scaled *scaled) noexcept nogil
