from kronfast._kernels.base.scalars cimport scalar

cdef enum:
    LARGEST_GATE = 4

cdef void apply_gate(Py_ssize_t n, const scalar *a, Py_ssize_t after, Py_ssize_t start, Py_ssize_t stop,
                     const scalar *source, scalar *target, bint add) noexcept nogil
