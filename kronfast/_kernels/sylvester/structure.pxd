from kronfast._kernels.base.views cimport View
from kronfast._kernels.sylvester.equation cimport Problem

cdef bint has_large_block(View a) noexcept nogil
cdef bint sides_match(const Problem *problem, bint conjugate) noexcept nogil
cdef bint keeps_hermitian_parts(const Problem *problem, View q) noexcept nogil
cdef void make_skew(View x) noexcept nogil
