from kronfast._kernels.substitution cimport Triangles

cdef void sharpen_condition(Triangles *factor) noexcept nogil
