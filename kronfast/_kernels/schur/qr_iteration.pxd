from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport complex128, real_scalar, scalar
from kronfast._kernels.base.views cimport View

# Two real shifts, or with squared_imag > 0 a conjugate pair whose real part is given twice.
cdef struct Shifts:
    double first, second, squared_imag

cdef Py_ssize_t window_start(scalar *h, Py_ssize_t ld, Py_ssize_t last) noexcept nogil
cdef void record_sweep(real_scalar *h, Py_ssize_t ld, Py_ssize_t first, Py_ssize_t last, Py_ssize_t count,
                       const Shifts *shifts, real_scalar *record) noexcept nogil
cdef size_t replay_bytes(Py_ssize_t cols) noexcept nogil
cdef void replay_sweep(View x, Py_ssize_t count, const real_scalar *record, Arena work) noexcept nogil
cdef bint hessenberg_qr(Py_ssize_t n, scalar *h, Py_ssize_t ldh, scalar *z, Py_ssize_t ldz, Py_ssize_t top,
                        Py_ssize_t last) noexcept nogil
cdef double read_eigenvalues(Py_ssize_t n, const scalar *t, complex128 *values, Py_ssize_t step) noexcept nogil
