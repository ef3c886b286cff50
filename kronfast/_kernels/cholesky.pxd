from kronfast._kernels.core cimport Status, View
from kronfast._kernels.equations cimport Solver

cdef Status solve_cholesky(Solver *solver, bint adjoint, View b, View low) noexcept nogil
