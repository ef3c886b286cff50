from kronfast._kernels.base.core cimport Status, View
from kronfast._kernels.sylvester.driver cimport Solver

cdef Status solve_cholesky(Solver *solver, bint adjoint, View b, View low) noexcept nogil
