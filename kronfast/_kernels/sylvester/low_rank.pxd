from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, scalar

cdef size_t low_rank_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef Py_ssize_t factor_low_rank(Py_ssize_t n, const scalar *q, Py_ssize_t most, scalar *z, double *sign,
                                Arena work) noexcept nogil
cdef Py_ssize_t find_range(Py_ssize_t n, const scalar *a, Py_ssize_t most, scalar *basis, Arena work) noexcept nogil
