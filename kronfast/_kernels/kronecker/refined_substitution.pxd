from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.kronecker.substitution cimport Triangles

cdef void substitute_and_refine(const Triangles *factor, Py_ssize_t before, Py_ssize_t after, Py_ssize_t lanes,
                                scalar *x, Py_ssize_t room, Arena work) noexcept nogil
