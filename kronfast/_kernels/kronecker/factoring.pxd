from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport complex128
from kronfast._kernels.base.statuses cimport Status
from kronfast._kernels.base.views cimport View
from kronfast._kernels.kronecker.substitution cimport Triangles

# What is known of a factor, which says how it is read and factored.
cdef enum Structure:
    UNSTRUCTURED
    POSITIVE_DEFINITE
    LOWER
    UPPER
    UNIT_LOWER
    UNIT_UPPER

# One matrix as `multiplier` times another, which is first transposed or conjugated, or both.
cdef struct Relation:
    complex128 multiplier
    bint transposed, conjugated

cdef void carve_triangles(Triangles *factor, Arena *arena, View matrix) noexcept nogil
cdef Status factor_matrix(Triangles *factor, View matrix, Structure structure, Py_ssize_t count) noexcept nogil
cdef void relate_factor(Triangles *factor, View matrix, const Triangles *source, Relation relation) noexcept nogil
cdef View pivots_of(const Triangles *factor, Py_ssize_t *parity, Py_ssize_t *exponent) noexcept nogil
