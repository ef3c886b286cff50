from kronfast._kernels.base.views cimport View

cdef void kron(View a, View b, View out) noexcept nogil
cdef void khatri_rao(View a, View b, View out) noexcept nogil
