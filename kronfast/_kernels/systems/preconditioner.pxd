from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.sylvester.equation cimport Factors
from kronfast._kernels.systems.terms cimport Operator

# A factored equation of two terms that stands in for the one that starts here.
cdef struct Stage:
    const Factors *factors
    Py_ssize_t start

# r ↦ W·finish(stages(W·r)), for a diagonal W.
cdef struct Preconditioner:
    const void *weights  # W, or IDENTITY
    Py_ssize_t count
    Stage *stages
    const Operator *finish  # from each equation to its unknown, through the inverses of a lone term's coefficients
    Arena work

cdef size_t preconditioner_bytes(const Preconditioner *preconditioner) noexcept nogil
cdef void precondition(const Preconditioner *preconditioner, const void *r, void *z) noexcept nogil
