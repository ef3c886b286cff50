from blas_integer cimport blas_int

from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport Kind, scalar

cdef void multiply_triangle(char side, char trans, Py_ssize_t m, Py_ssize_t n, double alpha, const scalar *a,
                            Py_ssize_t lda, scalar *b, Py_ssize_t ldb) noexcept nogil
cdef void solve_triangle(char side, char trans, Py_ssize_t m, Py_ssize_t n, const scalar *a, Py_ssize_t lda, scalar *b,
                         Py_ssize_t ldb) noexcept nogil
cdef bint factor_lu(Py_ssize_t m, Py_ssize_t n, scalar *a, Py_ssize_t lda, blas_int *pivots) noexcept nogil
cdef void solve_with_lu(Py_ssize_t m, Py_ssize_t n, const scalar *lu, const blas_int *pivots, scalar *b) noexcept nogil
cdef void invert_lu(Py_ssize_t n, const scalar *lu, const blas_int *pivots, scalar *inverse) noexcept nogil
cdef size_t invert_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef bint invert(Py_ssize_t n, scalar *a, Arena work) noexcept nogil
cdef size_t reflection_bytes(Kind kind, Py_ssize_t lines) noexcept nogil
cdef void apply_reflectors(char side, char trans, Py_ssize_t m, Py_ssize_t n, Py_ssize_t count, const scalar *v,
                           Py_ssize_t ldv, const scalar *t, scalar *c, Py_ssize_t ldc, Arena work) noexcept nogil
cdef void form_reflectors(Py_ssize_t n, Py_ssize_t count, const scalar *v, Py_ssize_t ldv, const scalar *t, scalar *q,
                          Py_ssize_t ldq, Arena work) noexcept nogil
cdef void factor_qr(Py_ssize_t m, Py_ssize_t n, scalar *a, Py_ssize_t lda, scalar *t, Arena work) noexcept nogil
cdef size_t spectral_norm_bytes(Kind kind, Py_ssize_t n) noexcept nogil
cdef double spectral_norm(Py_ssize_t n, const scalar *a, Py_ssize_t lda, int steps, Arena work) noexcept nogil
