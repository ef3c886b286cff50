from kronfast._kernels.equation cimport Factors
from kronfast._kernels.scalars cimport Kind, scalar

cdef size_t hammarling_bytes(Kind kind, Py_ssize_t n, Py_ssize_t p, bint generalized) noexcept nogil
cdef void *square_root(const Factors *factors, bint adjoint, Py_ssize_t p, const scalar *b, void *work) noexcept nogil
