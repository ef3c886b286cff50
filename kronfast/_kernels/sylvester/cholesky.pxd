from kronfast._kernels.base.statuses cimport Status
from kronfast._kernels.base.views cimport View
from kronfast._kernels.sylvester.driver cimport Solver
from kronfast._kernels.sylvester.equation cimport Problem

cdef size_t cholesky_bytes(const Problem *problem, Py_ssize_t inputs) noexcept nogil
cdef Status solve_cholesky(Solver *solver, bint adjoint, View b, View low) noexcept nogil
