from kronfast._kernels.base.core cimport Status
from kronfast._kernels.base.scalars cimport scalar
from kronfast._kernels.sylvester.equation cimport Factors

cdef enum:
    # A random probe understates the norm of an inverse by this factor about once in 300 tries.
    PROBE_MARGIN = 256

cdef double operator_norm(const Factors *factors) noexcept nogil
cdef double spectral_norm(Py_ssize_t n, const scalar *a, Py_ssize_t lda, int steps, scalar *work) noexcept nogil
cdef Status assess_condition(Factors *factors, scalar *y, scalar *temp, double *work) noexcept nogil
cdef Status assess_stability(Factors *factors, scalar *work) noexcept nogil
