from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, scalar
from kronfast._kernels.sylvester.equation cimport Factors

cdef size_t hammarling_bytes(Kind kind, Py_ssize_t n, Py_ssize_t p, bint generalized) noexcept nogil
cdef void square_root(const Factors *factors, bint adjoint, Py_ssize_t p, const scalar *b, void *g,
                      Arena work) noexcept nogil
