from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.kronecker.substitution cimport Triangles

cdef void substitute_and_refine(const Triangles *factor, Py_ssize_t before, Py_ssize_t after, Py_ssize_t lanes,
                                scalar *x, scalar *tile, Py_ssize_t room) noexcept nogil
