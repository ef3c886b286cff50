from kronfast._kernels.base.scalars cimport scalar

cdef enum Structure:
    SYMMETRIC
    HERMITIAN
    SKEW
    CENTROSYMMETRIC  # the same after a half turn
    BISYMMETRIC      # symmetric and centrosymmetric

# A square unknown that must have a structure, and where it starts in the vector of all unknowns.
cdef struct Constraint:
    Structure structure
    Py_ssize_t start, order

cdef void project(const Constraint *constraint, scalar *unknowns) noexcept nogil
