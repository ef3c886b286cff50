from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.views cimport View
from kronfast._kernels.sylvester.equation cimport Outcome, Problem

cdef size_t alone_bytes(const Problem *problem, Py_ssize_t inputs) noexcept nogil
cdef Outcome solve_alone(const Problem *problem, bint adjoint, bint known_hermitian, View q, View x,
                         Arena work) noexcept nogil
cdef bint would_double(const Problem *problem, Arena work) noexcept nogil
