from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.base.statuses cimport Status
from kronfast._kernels.base.views cimport View
from kronfast._kernels.sylvester.equation cimport Doubt, Factors, Problem

# One right side on its way: y·2^exponent, in the coordinates of the prepared sides.
cdef struct RightSide:
    View q
    double top
    bint adjoint, hermitian
    int attempt, exponent  # `attempt` is that of coordinates.gather
    Doubt doubt

cdef void enter(const Factors *factors, RightSide *rhs, scalar *y) noexcept nogil
cdef Status leave(const Factors *factors, const RightSide *rhs, const scalar *y, View x) noexcept nogil
cdef size_t solution_bytes(const Problem *problem) noexcept nogil
cdef bint is_acceptable(const Factors *factors, RightSide *rhs, bint unchecked, const scalar *y,
                        Arena work) noexcept nogil
cdef Status solve_factored(const Factors *factors, RightSide *rhs, scalar *y, Arena work) noexcept nogil
cdef size_t unchecked_bytes(const Problem *problem) noexcept nogil
cdef void solve_unchecked(const Factors *factors, scalar *x, Arena work) noexcept nogil
cdef bint solve_by_series(Factors *factors, RightSide *rhs, scalar *y, Arena work) noexcept nogil
