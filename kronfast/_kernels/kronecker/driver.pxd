from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind
from kronfast._kernels.base.statuses cimport Status
from kronfast._kernels.base.views cimport View
from kronfast._kernels.kronecker.factoring cimport Relation, Structure
from kronfast._kernels.kronecker.substitution cimport Triangles

# A factored Kronecker product. Solving does not change it.
cdef struct KronFactors:
    Kind kind
    Py_ssize_t count, order
    Triangles *factors
    double condition
    Py_ssize_t culprit  # the factor that failed, or the worst conditioned

cdef void carve_factors(KronFactors *product, Arena *arena, Py_ssize_t count, const View *matrices) noexcept nogil
cdef Status assess_factors(KronFactors *product, bint always_estimate=*) noexcept nogil
cdef Status factor_all(KronFactors *product, const View *matrices, const Structure *structures) noexcept nogil
cdef Status relate_all(KronFactors *product, const View *matrices, const KronFactors *source,
                       Relation relation) noexcept nogil
cdef size_t solve_bytes(Py_ssize_t count, const View *matrices, Py_ssize_t columns) noexcept nogil
cdef Status solve_factored(const KronFactors *product, View b, void *x, Py_ssize_t slabs, Py_ssize_t columns,
                           Arena work) noexcept nogil
