from kronfast._kernels.kronecker.substitution cimport Triangles

cdef void sharpen_condition(Triangles *factor) noexcept nogil
