from kronfast._kernels.base.core cimport Arena, Status, View
from kronfast._kernels.base.scalars cimport Kind, scalar
from kronfast._kernels.base.team cimport LowerBlas
from kronfast._kernels.schur.pencil cimport Scaling, Side

cdef void carve_side(Side *side, Arena *arena, Kind kind, Py_ssize_t n, bint generalized) noexcept nogil
cdef size_t reduction_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef Status prepare_side(Side *side, const View *pencil, Scaling scaling, scalar *work) noexcept nogil
cdef bint is_hermitian_coefficient(Py_ssize_t n, const scalar *a) noexcept nogil
cdef Status reduce_side(Side *side, bint lapack_only, bint discrete, LowerBlas lower_blas, scalar *work) noexcept nogil
cdef void conjugate_side(const Side *source, Side *target, scalar *like) noexcept nogil
