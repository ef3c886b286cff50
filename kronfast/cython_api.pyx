"""The typed entry points that cython_api.pxd declares and documents. Each only names its type."""

from kronfast._kernels cimport embedded_kronecker as kronecker
from kronfast._kernels.scalars cimport COMPLEX64, COMPLEX128, FLOAT32, FLOAT64


cdef size_t skron_work(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q) noexcept nogil:
    return kronecker.kron_work(FLOAT32, m, n, p, q)


cdef int skron(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q, const float *a, Py_ssize_t lda, const float *b,
               Py_ssize_t ldb, float *out, Py_ssize_t ldo, void *work) noexcept nogil:
    return kronecker.kron(FLOAT32, m, n, p, q, a, lda, b, ldb, out, ldo, work)


cdef size_t dkron_work(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q) noexcept nogil:
    return kronecker.kron_work(FLOAT64, m, n, p, q)


cdef int dkron(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q, const double *a, Py_ssize_t lda, const double *b,
               Py_ssize_t ldb, double *out, Py_ssize_t ldo, void *work) noexcept nogil:
    return kronecker.kron(FLOAT64, m, n, p, q, a, lda, b, ldb, out, ldo, work)


cdef size_t ckron_work(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q) noexcept nogil:
    return kronecker.kron_work(COMPLEX64, m, n, p, q)


cdef int ckron(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q, const float complex *a, Py_ssize_t lda,
               const float complex *b, Py_ssize_t ldb, float complex *out, Py_ssize_t ldo, void *work) noexcept nogil:
    return kronecker.kron(COMPLEX64, m, n, p, q, a, lda, b, ldb, out, ldo, work)


cdef size_t zkron_work(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q) noexcept nogil:
    return kronecker.kron_work(COMPLEX128, m, n, p, q)


cdef int zkron(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q, const double complex *a, Py_ssize_t lda,
               const double complex *b, Py_ssize_t ldb, double complex *out, Py_ssize_t ldo, void *work) noexcept nogil:
    return kronecker.kron(COMPLEX128, m, n, p, q, a, lda, b, ldb, out, ldo, work)


cdef size_t skhatri_rao_work(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n) noexcept nogil:
    return kronecker.khatri_rao_work(FLOAT32, m, p, n)


cdef int skhatri_rao(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n, const float *a, Py_ssize_t lda, const float *b,
                     Py_ssize_t ldb, float *out, Py_ssize_t ldo, void *work) noexcept nogil:
    return kronecker.khatri_rao(FLOAT32, m, p, n, a, lda, b, ldb, out, ldo, work)


cdef size_t dkhatri_rao_work(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n) noexcept nogil:
    return kronecker.khatri_rao_work(FLOAT64, m, p, n)


cdef int dkhatri_rao(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n, const double *a, Py_ssize_t lda, const double *b,
                     Py_ssize_t ldb, double *out, Py_ssize_t ldo, void *work) noexcept nogil:
    return kronecker.khatri_rao(FLOAT64, m, p, n, a, lda, b, ldb, out, ldo, work)


cdef size_t ckhatri_rao_work(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n) noexcept nogil:
    return kronecker.khatri_rao_work(COMPLEX64, m, p, n)


cdef int ckhatri_rao(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n, const float complex *a, Py_ssize_t lda,
                     const float complex *b, Py_ssize_t ldb, float complex *out, Py_ssize_t ldo,
                     void *work) noexcept nogil:
    return kronecker.khatri_rao(COMPLEX64, m, p, n, a, lda, b, ldb, out, ldo, work)


cdef size_t zkhatri_rao_work(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n) noexcept nogil:
    return kronecker.khatri_rao_work(COMPLEX128, m, p, n)


cdef int zkhatri_rao(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n, const double complex *a, Py_ssize_t lda,
                     const double complex *b, Py_ssize_t ldb, double complex *out, Py_ssize_t ldo,
                     void *work) noexcept nogil:
    return kronecker.khatri_rao(COMPLEX128, m, p, n, a, lda, b, ldb, out, ldo, work)


cdef size_t skron_matmul_work(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols,
                              Py_ssize_t k) noexcept nogil:
    return kronecker.kron_matmul_work(FLOAT32, count, rows, cols, k)


cdef int skron_matmul(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols, Py_ssize_t k, const float **a,
                      const Py_ssize_t *lda, const float *b, Py_ssize_t ldb, float *out, Py_ssize_t ldo,
                      void *work) noexcept nogil:
    return kronecker.kron_matmul(FLOAT32, count, rows, cols, k, <const void **>a, lda, b, ldb, out, ldo, work)


cdef size_t dkron_matmul_work(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols,
                              Py_ssize_t k) noexcept nogil:
    return kronecker.kron_matmul_work(FLOAT64, count, rows, cols, k)


cdef int dkron_matmul(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols, Py_ssize_t k, const double **a,
                      const Py_ssize_t *lda, const double *b, Py_ssize_t ldb, double *out, Py_ssize_t ldo,
                      void *work) noexcept nogil:
    return kronecker.kron_matmul(FLOAT64, count, rows, cols, k, <const void **>a, lda, b, ldb, out, ldo, work)


cdef size_t ckron_matmul_work(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols,
                              Py_ssize_t k) noexcept nogil:
    return kronecker.kron_matmul_work(COMPLEX64, count, rows, cols, k)


cdef int ckron_matmul(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols, Py_ssize_t k,
                      const float complex **a, const Py_ssize_t *lda, const float complex *b, Py_ssize_t ldb,
                      float complex *out, Py_ssize_t ldo, void *work) noexcept nogil:
    return kronecker.kron_matmul(COMPLEX64, count, rows, cols, k, <const void **>a, lda, b, ldb, out, ldo, work)


cdef size_t zkron_matmul_work(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols,
                              Py_ssize_t k) noexcept nogil:
    return kronecker.kron_matmul_work(COMPLEX128, count, rows, cols, k)


cdef int zkron_matmul(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols, Py_ssize_t k,
                      const double complex **a, const Py_ssize_t *lda, const double complex *b, Py_ssize_t ldb,
                      double complex *out, Py_ssize_t ldo, void *work) noexcept nogil:
    return kronecker.kron_matmul(COMPLEX128, count, rows, cols, k, <const void **>a, lda, b, ldb, out, ldo, work)


cdef size_t skron_solve_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil:
    return kronecker.kron_solve_work(FLOAT32, count, n, k)


cdef int skron_solve(char assume, Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k, const float **a,
                     const Py_ssize_t *lda, float *b, Py_ssize_t ldb, void *work) noexcept nogil:
    return kronecker.kron_solve(FLOAT32, assume, count, n, k, <const void **>a, lda, b, ldb, work)


cdef size_t dkron_solve_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil:
    return kronecker.kron_solve_work(FLOAT64, count, n, k)


cdef int dkron_solve(char assume, Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k, const double **a,
                     const Py_ssize_t *lda, double *b, Py_ssize_t ldb, void *work) noexcept nogil:
    return kronecker.kron_solve(FLOAT64, assume, count, n, k, <const void **>a, lda, b, ldb, work)


cdef size_t ckron_solve_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil:
    return kronecker.kron_solve_work(COMPLEX64, count, n, k)


cdef int ckron_solve(char assume, Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k, const float complex **a,
                     const Py_ssize_t *lda, float complex *b, Py_ssize_t ldb, void *work) noexcept nogil:
    return kronecker.kron_solve(COMPLEX64, assume, count, n, k, <const void **>a, lda, b, ldb, work)


cdef size_t zkron_solve_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil:
    return kronecker.kron_solve_work(COMPLEX128, count, n, k)


cdef int zkron_solve(char assume, Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k, const double complex **a,
                     const Py_ssize_t *lda, double complex *b, Py_ssize_t ldb, void *work) noexcept nogil:
    return kronecker.kron_solve(COMPLEX128, assume, count, n, k, <const void **>a, lda, b, ldb, work)


cdef size_t skron_solve_triangular_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil:
    return kronecker.kron_solve_work(FLOAT32, count, n, k)


cdef int skron_solve_triangular(const char *uplo, char trans, char diag, Py_ssize_t count, const Py_ssize_t *n,
                                Py_ssize_t k, const float **a, const Py_ssize_t *lda, float *b, Py_ssize_t ldb,
                                void *work) noexcept nogil:
    return kronecker.kron_solve_triangular(FLOAT32, uplo, trans, diag, count, n, k, <const void **>a, lda, b, ldb, work)


cdef size_t dkron_solve_triangular_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil:
    return kronecker.kron_solve_work(FLOAT64, count, n, k)


cdef int dkron_solve_triangular(const char *uplo, char trans, char diag, Py_ssize_t count, const Py_ssize_t *n,
                                Py_ssize_t k, const double **a, const Py_ssize_t *lda, double *b, Py_ssize_t ldb,
                                void *work) noexcept nogil:
    return kronecker.kron_solve_triangular(FLOAT64, uplo, trans, diag, count, n, k, <const void **>a, lda, b, ldb, work)


cdef size_t ckron_solve_triangular_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil:
    return kronecker.kron_solve_work(COMPLEX64, count, n, k)


cdef int ckron_solve_triangular(const char *uplo, char trans, char diag, Py_ssize_t count, const Py_ssize_t *n,
                                Py_ssize_t k, const float complex **a, const Py_ssize_t *lda, float complex *b,
                                Py_ssize_t ldb, void *work) noexcept nogil:
    return kronecker.kron_solve_triangular(COMPLEX64, uplo, trans, diag, count, n, k, <const void **>a, lda, b, ldb,
                                           work)


cdef size_t zkron_solve_triangular_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil:
    return kronecker.kron_solve_work(COMPLEX128, count, n, k)


cdef int zkron_solve_triangular(const char *uplo, char trans, char diag, Py_ssize_t count, const Py_ssize_t *n,
                                Py_ssize_t k, const double complex **a, const Py_ssize_t *lda, double complex *b,
                                Py_ssize_t ldb, void *work) noexcept nogil:
    return kronecker.kron_solve_triangular(COMPLEX128, uplo, trans, diag, count, n, k, <const void **>a, lda, b, ldb,
                                           work)


cdef size_t saxb_iterate_work(Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                              const Py_ssize_t *q) noexcept nogil:
    return kronecker.axb_iterate_work(FLOAT32, count, m, n, p, q)


cdef int saxb_iterate(char method, Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                      const Py_ssize_t *q, const float **a, const Py_ssize_t *lda, const float **b,
                      const Py_ssize_t *ldb, const float **f, const Py_ssize_t *ldf, float *x, Py_ssize_t ldx,
                      double mu, double rtol, Py_ssize_t maxiter, Py_ssize_t *iterations, double *residual_norms,
                      void *work) noexcept nogil:
    return kronecker.axb_iterate(FLOAT32, method, count, m, n, p, q, <const void **>a, lda, <const void **>b, ldb,
                                 <const void **>f, ldf, x, ldx, mu, rtol, maxiter, iterations, residual_norms, work)


cdef size_t daxb_iterate_work(Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                              const Py_ssize_t *q) noexcept nogil:
    return kronecker.axb_iterate_work(FLOAT64, count, m, n, p, q)


cdef int daxb_iterate(char method, Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                      const Py_ssize_t *q, const double **a, const Py_ssize_t *lda, const double **b,
                      const Py_ssize_t *ldb, const double **f, const Py_ssize_t *ldf, double *x, Py_ssize_t ldx,
                      double mu, double rtol, Py_ssize_t maxiter, Py_ssize_t *iterations, double *residual_norms,
                      void *work) noexcept nogil:
    return kronecker.axb_iterate(FLOAT64, method, count, m, n, p, q, <const void **>a, lda, <const void **>b, ldb,
                                 <const void **>f, ldf, x, ldx, mu, rtol, maxiter, iterations, residual_norms, work)


cdef size_t caxb_iterate_work(Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                              const Py_ssize_t *q) noexcept nogil:
    return kronecker.axb_iterate_work(COMPLEX64, count, m, n, p, q)


cdef int caxb_iterate(char method, Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                      const Py_ssize_t *q, const float complex **a, const Py_ssize_t *lda, const float complex **b,
                      const Py_ssize_t *ldb, const float complex **f, const Py_ssize_t *ldf, float complex *x,
                      Py_ssize_t ldx, double mu, double rtol, Py_ssize_t maxiter, Py_ssize_t *iterations,
                      double *residual_norms, void *work) noexcept nogil:
    return kronecker.axb_iterate(COMPLEX64, method, count, m, n, p, q, <const void **>a, lda, <const void **>b, ldb,
                                 <const void **>f, ldf, x, ldx, mu, rtol, maxiter, iterations, residual_norms, work)


cdef size_t zaxb_iterate_work(Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                              const Py_ssize_t *q) noexcept nogil:
    return kronecker.axb_iterate_work(COMPLEX128, count, m, n, p, q)


cdef int zaxb_iterate(char method, Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                      const Py_ssize_t *q, const double complex **a, const Py_ssize_t *lda, const double complex **b,
                      const Py_ssize_t *ldb, const double complex **f, const Py_ssize_t *ldf, double complex *x,
                      Py_ssize_t ldx, double mu, double rtol, Py_ssize_t maxiter, Py_ssize_t *iterations,
                      double *residual_norms, void *work) noexcept nogil:
    return kronecker.axb_iterate(COMPLEX128, method, count, m, n, p, q, <const void **>a, lda, <const void **>b, ldb,
                                 <const void **>f, ldf, x, ldx, mu, rtol, maxiter, iterations, residual_norms, work)
