# The C-level interface of kronfast: `from kronfast.cython_api cimport dsylvester`.
#
# Each operation comes in four types: s (float), d (double), c (float complex) and z (double complex). Matrices are
# column-major with a leading dimension. Outputs must not overlap inputs or each other. No function starts a thread.
# `work` is NULL to allocate, or holds at least the bytes that the matching *_work function returns, aligned as malloc
# aligns. Then the call allocates nothing. *_work returns 0 for sizes that the call would refuse.

cdef enum:
    KF_OK = 0
    KF_ILL_CONDITIONED = 1  # solved, but singular or ill-conditioned to working precision
    KF_SINGULAR = -1        # no solution, or an exactly singular factor
    KF_OVERFLOW = -2        # the solution does not fit its type
    KF_NONFINITE = -3       # NaN or Inf in the input of a solver
    KF_NO_MEMORY = -4
    KF_NO_CONVERGENCE = -5
    KF_NOT_STABLE = -6
    KF_BAD_ARGUMENT = -7    # a size, leading dimension, pointer or option

# out = A ⊗ B, for A of shape m×n and B of shape p×q.
cdef size_t skron_work(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q) noexcept nogil
cdef int skron(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q, const float *a, Py_ssize_t lda, const float *b,
               Py_ssize_t ldb, float *out, Py_ssize_t ldo, void *work) noexcept nogil
cdef size_t dkron_work(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q) noexcept nogil
cdef int dkron(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q, const double *a, Py_ssize_t lda, const double *b,
               Py_ssize_t ldb, double *out, Py_ssize_t ldo, void *work) noexcept nogil
cdef size_t ckron_work(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q) noexcept nogil
cdef int ckron(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q, const float complex *a, Py_ssize_t lda,
               const float complex *b, Py_ssize_t ldb, float complex *out, Py_ssize_t ldo, void *work) noexcept nogil
cdef size_t zkron_work(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q) noexcept nogil
cdef int zkron(Py_ssize_t m, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q, const double complex *a, Py_ssize_t lda,
               const double complex *b, Py_ssize_t ldb, double complex *out, Py_ssize_t ldo, void *work) noexcept nogil

# Column j of out is A[:, j] ⊗ B[:, j], for A of shape m×n and B of shape p×n.
cdef size_t skhatri_rao_work(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n) noexcept nogil
cdef int skhatri_rao(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n, const float *a, Py_ssize_t lda, const float *b,
                     Py_ssize_t ldb, float *out, Py_ssize_t ldo, void *work) noexcept nogil
cdef size_t dkhatri_rao_work(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n) noexcept nogil
cdef int dkhatri_rao(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n, const double *a, Py_ssize_t lda, const double *b,
                     Py_ssize_t ldb, double *out, Py_ssize_t ldo, void *work) noexcept nogil
cdef size_t ckhatri_rao_work(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n) noexcept nogil
cdef int ckhatri_rao(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n, const float complex *a, Py_ssize_t lda,
                     const float complex *b, Py_ssize_t ldb, float complex *out, Py_ssize_t ldo,
                     void *work) noexcept nogil
cdef size_t zkhatri_rao_work(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n) noexcept nogil
cdef int zkhatri_rao(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n, const double complex *a, Py_ssize_t lda,
                     const double complex *b, Py_ssize_t ldb, double complex *out, Py_ssize_t ldo,
                     void *work) noexcept nogil

# out = (A₁⊗…⊗A_count) B, for 1 to 256 factors a[i] of shape rows[i]×cols[i], and B with k columns.
cdef size_t skron_matmul_work(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols,
                              Py_ssize_t k) noexcept nogil
cdef int skron_matmul(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols, Py_ssize_t k, const float **a,
                      const Py_ssize_t *lda, const float *b, Py_ssize_t ldb, float *out, Py_ssize_t ldo,
                      void *work) noexcept nogil
cdef size_t dkron_matmul_work(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols,
                              Py_ssize_t k) noexcept nogil
cdef int dkron_matmul(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols, Py_ssize_t k, const double **a,
                      const Py_ssize_t *lda, const double *b, Py_ssize_t ldb, double *out, Py_ssize_t ldo,
                      void *work) noexcept nogil
cdef size_t ckron_matmul_work(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols,
                              Py_ssize_t k) noexcept nogil
cdef int ckron_matmul(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols, Py_ssize_t k,
                      const float complex **a, const Py_ssize_t *lda, const float complex *b, Py_ssize_t ldb,
                      float complex *out, Py_ssize_t ldo, void *work) noexcept nogil
cdef size_t zkron_matmul_work(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols,
                              Py_ssize_t k) noexcept nogil
cdef int zkron_matmul(Py_ssize_t count, const Py_ssize_t *rows, const Py_ssize_t *cols, Py_ssize_t k,
                      const double complex **a, const Py_ssize_t *lda, const double complex *b, Py_ssize_t ldb,
                      double complex *out, Py_ssize_t ldo, void *work) noexcept nogil

# Solve (A₁⊗…⊗A_count) X = B, for factors of orders n[i] and B with k columns. X overwrites b. `assume` is b"G" for LU,
# or b"P" for Cholesky, with KF_SINGULAR for a factor that is not Hermitian positive definite.
cdef size_t skron_solve_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil
cdef int skron_solve(char assume, Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k, const float **a,
                     const Py_ssize_t *lda, float *b, Py_ssize_t ldb, void *work) noexcept nogil
cdef size_t dkron_solve_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil
cdef int dkron_solve(char assume, Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k, const double **a,
                     const Py_ssize_t *lda, double *b, Py_ssize_t ldb, void *work) noexcept nogil
cdef size_t ckron_solve_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil
cdef int ckron_solve(char assume, Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k, const float complex **a,
                     const Py_ssize_t *lda, float complex *b, Py_ssize_t ldb, void *work) noexcept nogil
cdef size_t zkron_solve_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil
cdef int zkron_solve(char assume, Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k, const double complex **a,
                     const Py_ssize_t *lda, double complex *b, Py_ssize_t ldb, void *work) noexcept nogil

# The same for op(T₁⊗…⊗T_count), with triangular factors. uplo[i] is b"L" or b"U", `trans` is b"N", b"T" or b"C", and
# `diag` is b"N", or b"U" for unit diagonals.
cdef size_t skron_solve_triangular_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil
cdef int skron_solve_triangular(const char *uplo, char trans, char diag, Py_ssize_t count, const Py_ssize_t *n,
                                Py_ssize_t k, const float **a, const Py_ssize_t *lda, float *b, Py_ssize_t ldb,
                                void *work) noexcept nogil
cdef size_t dkron_solve_triangular_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil
cdef int dkron_solve_triangular(const char *uplo, char trans, char diag, Py_ssize_t count, const Py_ssize_t *n,
                                Py_ssize_t k, const double **a, const Py_ssize_t *lda, double *b, Py_ssize_t ldb,
                                void *work) noexcept nogil
cdef size_t ckron_solve_triangular_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil
cdef int ckron_solve_triangular(const char *uplo, char trans, char diag, Py_ssize_t count, const Py_ssize_t *n,
                                Py_ssize_t k, const float complex **a, const Py_ssize_t *lda, float complex *b,
                                Py_ssize_t ldb, void *work) noexcept nogil
cdef size_t zkron_solve_triangular_work(Py_ssize_t count, const Py_ssize_t *n, Py_ssize_t k) noexcept nogil
cdef int zkron_solve_triangular(const char *uplo, char trans, char diag, Py_ssize_t count, const Py_ssize_t *n,
                                Py_ssize_t k, const double complex **a, const Py_ssize_t *lda, double complex *b,
                                Py_ssize_t ldb, void *work) noexcept nogil

# Iterate on AᵢXBᵢ = Fᵢ from the m×n matrix in x, with Fᵢ of shape p[i]×q[i] and a step mu > 0. `method` is b"G" for GI
# or b"L" for LSI. rtol = 0 takes exactly maxiter steps. With KF_NO_CONVERGENCE, x is the best iterate. `iterations`,
# and `residual_norms` with room for maxiter + 1 values, may be NULL.
cdef size_t saxb_iterate_work(Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                              const Py_ssize_t *q) noexcept nogil
cdef int saxb_iterate(char method, Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                      const Py_ssize_t *q, const float **a, const Py_ssize_t *lda, const float **b,
                      const Py_ssize_t *ldb, const float **f, const Py_ssize_t *ldf, float *x, Py_ssize_t ldx,
                      double mu, double rtol, Py_ssize_t maxiter, Py_ssize_t *iterations, double *residual_norms,
                      void *work) noexcept nogil
cdef size_t daxb_iterate_work(Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                              const Py_ssize_t *q) noexcept nogil
cdef int daxb_iterate(char method, Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                      const Py_ssize_t *q, const double **a, const Py_ssize_t *lda, const double **b,
                      const Py_ssize_t *ldb, const double **f, const Py_ssize_t *ldf, double *x, Py_ssize_t ldx,
                      double mu, double rtol, Py_ssize_t maxiter, Py_ssize_t *iterations, double *residual_norms,
                      void *work) noexcept nogil
cdef size_t caxb_iterate_work(Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                              const Py_ssize_t *q) noexcept nogil
cdef int caxb_iterate(char method, Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                      const Py_ssize_t *q, const float complex **a, const Py_ssize_t *lda, const float complex **b,
                      const Py_ssize_t *ldb, const float complex **f, const Py_ssize_t *ldf, float complex *x,
                      Py_ssize_t ldx, double mu, double rtol, Py_ssize_t maxiter, Py_ssize_t *iterations,
                      double *residual_norms, void *work) noexcept nogil
cdef size_t zaxb_iterate_work(Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                              const Py_ssize_t *q) noexcept nogil
cdef int zaxb_iterate(char method, Py_ssize_t count, Py_ssize_t m, Py_ssize_t n, const Py_ssize_t *p,
                      const Py_ssize_t *q, const double complex **a, const Py_ssize_t *lda, const double complex **b,
                      const Py_ssize_t *ldb, const double complex **f, const Py_ssize_t *ldf, double complex *x,
                      Py_ssize_t ldx, double mu, double rtol, Py_ssize_t maxiter, Py_ssize_t *iterations,
                      double *residual_norms, void *work) noexcept nogil

# Solve AX + XB = Q, for X of shape m×n. X overwrites q.
cdef size_t ssylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int ssylvester(Py_ssize_t m, Py_ssize_t n, const float *a, Py_ssize_t lda, const float *b, Py_ssize_t ldb,
                    float *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t dsylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int dsylvester(Py_ssize_t m, Py_ssize_t n, const double *a, Py_ssize_t lda, const double *b, Py_ssize_t ldb,
                    double *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t csylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int csylvester(Py_ssize_t m, Py_ssize_t n, const float complex *a, Py_ssize_t lda, const float complex *b,
                    Py_ssize_t ldb, float complex *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t zsylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int zsylvester(Py_ssize_t m, Py_ssize_t n, const double complex *a, Py_ssize_t lda, const double complex *b,
                    Py_ssize_t ldb, double complex *q, Py_ssize_t ldq, void *work) noexcept nogil

# Solve AXB − X + Q = 0. X overwrites q.
cdef size_t sdiscrete_sylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int sdiscrete_sylvester(Py_ssize_t m, Py_ssize_t n, const float *a, Py_ssize_t lda, const float *b, Py_ssize_t ldb,
                             float *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t ddiscrete_sylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int ddiscrete_sylvester(Py_ssize_t m, Py_ssize_t n, const double *a, Py_ssize_t lda, const double *b,
                             Py_ssize_t ldb, double *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t cdiscrete_sylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int cdiscrete_sylvester(Py_ssize_t m, Py_ssize_t n, const float complex *a, Py_ssize_t lda, const float complex *b,
                             Py_ssize_t ldb, float complex *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t zdiscrete_sylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int zdiscrete_sylvester(Py_ssize_t m, Py_ssize_t n, const double complex *a, Py_ssize_t lda,
                             const double complex *b, Py_ssize_t ldb, double complex *q, Py_ssize_t ldq,
                             void *work) noexcept nogil

# Solve AXB + CXD = Q. X overwrites q.
cdef size_t sgeneralized_sylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int sgeneralized_sylvester(Py_ssize_t m, Py_ssize_t n, const float *a, Py_ssize_t lda, const float *b,
                                Py_ssize_t ldb, const float *c, Py_ssize_t ldc, const float *d, Py_ssize_t ldd,
                                float *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t dgeneralized_sylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int dgeneralized_sylvester(Py_ssize_t m, Py_ssize_t n, const double *a, Py_ssize_t lda, const double *b,
                                Py_ssize_t ldb, const double *c, Py_ssize_t ldc, const double *d, Py_ssize_t ldd,
                                double *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t cgeneralized_sylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int cgeneralized_sylvester(Py_ssize_t m, Py_ssize_t n, const float complex *a, Py_ssize_t lda,
                                const float complex *b, Py_ssize_t ldb, const float complex *c, Py_ssize_t ldc,
                                const float complex *d, Py_ssize_t ldd, float complex *q, Py_ssize_t ldq,
                                void *work) noexcept nogil
cdef size_t zgeneralized_sylvester_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int zgeneralized_sylvester(Py_ssize_t m, Py_ssize_t n, const double complex *a, Py_ssize_t lda,
                                const double complex *b, Py_ssize_t ldb, const double complex *c, Py_ssize_t ldc,
                                const double complex *d, Py_ssize_t ldd, double complex *q, Py_ssize_t ldq,
                                void *work) noexcept nogil

# Solve AXEᴴ + EXAᴴ = Q (trans = b"N") or AᴴXE + EᴴXA = Q (b"C"). X overwrites q, and e = NULL is the identity.
cdef size_t slyapunov_work(Py_ssize_t n) noexcept nogil
cdef int slyapunov(char trans, Py_ssize_t n, const float *a, Py_ssize_t lda, const float *e, Py_ssize_t lde, float *q,
                   Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t dlyapunov_work(Py_ssize_t n) noexcept nogil
cdef int dlyapunov(char trans, Py_ssize_t n, const double *a, Py_ssize_t lda, const double *e, Py_ssize_t lde,
                   double *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t clyapunov_work(Py_ssize_t n) noexcept nogil
cdef int clyapunov(char trans, Py_ssize_t n, const float complex *a, Py_ssize_t lda, const float complex *e,
                   Py_ssize_t lde, float complex *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t zlyapunov_work(Py_ssize_t n) noexcept nogil
cdef int zlyapunov(char trans, Py_ssize_t n, const double complex *a, Py_ssize_t lda, const double complex *e,
                   Py_ssize_t lde, double complex *q, Py_ssize_t ldq, void *work) noexcept nogil

# Solve AXAᴴ − EXEᴴ + Q = 0 (trans = b"N") or AᴴXA − EᴴXE + Q = 0 (b"C"), likewise.
cdef size_t sdiscrete_lyapunov_work(Py_ssize_t n) noexcept nogil
cdef int sdiscrete_lyapunov(char trans, Py_ssize_t n, const float *a, Py_ssize_t lda, const float *e, Py_ssize_t lde,
                            float *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t ddiscrete_lyapunov_work(Py_ssize_t n) noexcept nogil
cdef int ddiscrete_lyapunov(char trans, Py_ssize_t n, const double *a, Py_ssize_t lda, const double *e, Py_ssize_t lde,
                            double *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t cdiscrete_lyapunov_work(Py_ssize_t n) noexcept nogil
cdef int cdiscrete_lyapunov(char trans, Py_ssize_t n, const float complex *a, Py_ssize_t lda, const float complex *e,
                            Py_ssize_t lde, float complex *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t zdiscrete_lyapunov_work(Py_ssize_t n) noexcept nogil
cdef int zdiscrete_lyapunov(char trans, Py_ssize_t n, const double complex *a, Py_ssize_t lda, const double complex *e,
                            Py_ssize_t lde, double complex *q, Py_ssize_t ldq, void *work) noexcept nogil

# The lower triangular L with X = LLᴴ and AXEᴴ + EXAᴴ + BBᴴ = 0, or AXAᴴ − EXEᴴ + BBᴴ = 0 if `discrete`, for B of shape
# n×p. trans = b"C" puts Aᴴ and Eᴴ for A and E, and leaves B as it is.
cdef size_t slyapunov_cholesky_work(Py_ssize_t n, Py_ssize_t p) noexcept nogil
cdef int slyapunov_cholesky(char trans, bint discrete, Py_ssize_t n, Py_ssize_t p, const float *a, Py_ssize_t lda,
                            const float *e, Py_ssize_t lde, const float *b, Py_ssize_t ldb, float *low, Py_ssize_t ldl,
                            void *work) noexcept nogil
cdef size_t dlyapunov_cholesky_work(Py_ssize_t n, Py_ssize_t p) noexcept nogil
cdef int dlyapunov_cholesky(char trans, bint discrete, Py_ssize_t n, Py_ssize_t p, const double *a, Py_ssize_t lda,
                            const double *e, Py_ssize_t lde, const double *b, Py_ssize_t ldb, double *low,
                            Py_ssize_t ldl, void *work) noexcept nogil
cdef size_t clyapunov_cholesky_work(Py_ssize_t n, Py_ssize_t p) noexcept nogil
cdef int clyapunov_cholesky(char trans, bint discrete, Py_ssize_t n, Py_ssize_t p, const float complex *a,
                            Py_ssize_t lda, const float complex *e, Py_ssize_t lde, const float complex *b,
                            Py_ssize_t ldb, float complex *low, Py_ssize_t ldl, void *work) noexcept nogil
cdef size_t zlyapunov_cholesky_work(Py_ssize_t n, Py_ssize_t p) noexcept nogil
cdef int zlyapunov_cholesky(char trans, bint discrete, Py_ssize_t n, Py_ssize_t p, const double complex *a,
                            Py_ssize_t lda, const double complex *e, Py_ssize_t lde, const double complex *b,
                            Py_ssize_t ldb, double complex *low, Py_ssize_t ldl, void *work) noexcept nogil

# The stabilizing X of AᴴXE + EᴴXA − (EᴴXB + S) R⁻¹ (BᴴXE + Sᴴ) + Q = 0, for n states and m inputs, overwrites q.
# e = NULL is the identity, and s = NULL is zero. Where there is no such X, the status is KF_NOT_STABLE and q is kept.
# A singular E or R is KF_SINGULAR, and a Q or R that is not Hermitian KF_BAD_ARGUMENT.
cdef size_t scare_work(Py_ssize_t n, Py_ssize_t m) noexcept nogil
cdef int scare(Py_ssize_t n, Py_ssize_t m, const float *a, Py_ssize_t lda, const float *b, Py_ssize_t ldb, float *q,
               Py_ssize_t ldq, const float *r, Py_ssize_t ldr, const float *e, Py_ssize_t lde, const float *s,
               Py_ssize_t lds, void *work) noexcept nogil
cdef size_t dcare_work(Py_ssize_t n, Py_ssize_t m) noexcept nogil
cdef int dcare(Py_ssize_t n, Py_ssize_t m, const double *a, Py_ssize_t lda, const double *b, Py_ssize_t ldb, double *q,
               Py_ssize_t ldq, const double *r, Py_ssize_t ldr, const double *e, Py_ssize_t lde, const double *s,
               Py_ssize_t lds, void *work) noexcept nogil
cdef size_t ccare_work(Py_ssize_t n, Py_ssize_t m) noexcept nogil
cdef int ccare(Py_ssize_t n, Py_ssize_t m, const float complex *a, Py_ssize_t lda, const float complex *b,
               Py_ssize_t ldb, float complex *q, Py_ssize_t ldq, const float complex *r, Py_ssize_t ldr,
               const float complex *e, Py_ssize_t lde, const float complex *s, Py_ssize_t lds,
               void *work) noexcept nogil
cdef size_t zcare_work(Py_ssize_t n, Py_ssize_t m) noexcept nogil
cdef int zcare(Py_ssize_t n, Py_ssize_t m, const double complex *a, Py_ssize_t lda, const double complex *b,
               Py_ssize_t ldb, double complex *q, Py_ssize_t ldq, const double complex *r, Py_ssize_t ldr,
               const double complex *e, Py_ssize_t lde, const double complex *s, Py_ssize_t lds,
               void *work) noexcept nogil

# The same for AᴴXA − EᴴXE − (AᴴXB + S)(R + BᴴXB)⁻¹(BᴴXA + Sᴴ) + Q = 0, where R may be singular.
cdef size_t sdare_work(Py_ssize_t n, Py_ssize_t m) noexcept nogil
cdef int sdare(Py_ssize_t n, Py_ssize_t m, const float *a, Py_ssize_t lda, const float *b, Py_ssize_t ldb, float *q,
               Py_ssize_t ldq, const float *r, Py_ssize_t ldr, const float *e, Py_ssize_t lde, const float *s,
               Py_ssize_t lds, void *work) noexcept nogil
cdef size_t ddare_work(Py_ssize_t n, Py_ssize_t m) noexcept nogil
cdef int ddare(Py_ssize_t n, Py_ssize_t m, const double *a, Py_ssize_t lda, const double *b, Py_ssize_t ldb, double *q,
               Py_ssize_t ldq, const double *r, Py_ssize_t ldr, const double *e, Py_ssize_t lde, const double *s,
               Py_ssize_t lds, void *work) noexcept nogil
cdef size_t cdare_work(Py_ssize_t n, Py_ssize_t m) noexcept nogil
cdef int cdare(Py_ssize_t n, Py_ssize_t m, const float complex *a, Py_ssize_t lda, const float complex *b,
               Py_ssize_t ldb, float complex *q, Py_ssize_t ldq, const float complex *r, Py_ssize_t ldr,
               const float complex *e, Py_ssize_t lde, const float complex *s, Py_ssize_t lds,
               void *work) noexcept nogil
cdef size_t zdare_work(Py_ssize_t n, Py_ssize_t m) noexcept nogil
cdef int zdare(Py_ssize_t n, Py_ssize_t m, const double complex *a, Py_ssize_t lda, const double complex *b,
               Py_ssize_t ldb, double complex *q, Py_ssize_t ldq, const double complex *r, Py_ssize_t ldr,
               const double complex *e, Py_ssize_t lde, const double complex *s, Py_ssize_t lds,
               void *work) noexcept nogil
