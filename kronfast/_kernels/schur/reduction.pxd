from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, scalar
from kronfast._kernels.base.statuses cimport Status
from kronfast._kernels.base.views cimport View
from kronfast._kernels.schur.pencil cimport Pencil, Scaling

cdef void carve_pencil(Pencil *pencil, Arena *arena, Kind kind, Py_ssize_t n, bint generalized) noexcept nogil
cdef size_t reduction_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef Status prepare_pencil(Pencil *pencil, const View *matrices, Scaling scaling, Arena work) noexcept nogil
cdef Status reduce_pencil(Pencil *pencil, bint lapack_only, bint polish, Arena work) noexcept nogil
cdef void conjugate_pencil(const Pencil *source, Pencil *target, scalar *like) noexcept nogil
