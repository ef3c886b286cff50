from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, scalar
from kronfast._kernels.schur.pencil cimport Pencil

cdef size_t division_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef bint divide_pencil(Pencil *pencil, int divisor, double most_growth, Arena work) noexcept nogil
cdef void complete_bases(Pencil *pencil, scalar *like) noexcept nogil
