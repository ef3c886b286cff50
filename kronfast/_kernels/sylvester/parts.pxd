from kronfast._kernels.base.views cimport View

cdef bint has_hermitian_parts(View q) noexcept nogil
cdef void make_skew(View x) noexcept nogil
