from kronfast._kernels.base.scalars cimport Kind

cdef size_t sylvester_work(Kind kind, Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int sylvester(Kind kind, Py_ssize_t m, Py_ssize_t n, const void *a, Py_ssize_t lda, const void *b, Py_ssize_t ldb,
                   void *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef int discrete_sylvester(Kind kind, Py_ssize_t m, Py_ssize_t n, const void *a, Py_ssize_t lda, const void *b,
                            Py_ssize_t ldb, void *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t generalized_sylvester_work(Kind kind, Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef int generalized_sylvester(Kind kind, Py_ssize_t m, Py_ssize_t n, const void *a, Py_ssize_t lda, const void *b,
                               Py_ssize_t ldb, const void *c, Py_ssize_t ldc, const void *d, Py_ssize_t ldd, void *q,
                               Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t lyapunov_work(Kind kind, Py_ssize_t n) noexcept nogil
cdef int lyapunov(Kind kind, char trans, Py_ssize_t n, const void *a, Py_ssize_t lda, const void *e, Py_ssize_t lde,
                  void *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef int discrete_lyapunov(Kind kind, char trans, Py_ssize_t n, const void *a, Py_ssize_t lda, const void *e,
                           Py_ssize_t lde, void *q, Py_ssize_t ldq, void *work) noexcept nogil
cdef size_t lyapunov_cholesky_work(Kind kind, Py_ssize_t n, Py_ssize_t p) noexcept nogil
cdef int lyapunov_cholesky(Kind kind, char trans, bint discrete, Py_ssize_t n, Py_ssize_t p, const void *a,
                           Py_ssize_t lda, const void *e, Py_ssize_t lde, const void *b, Py_ssize_t ldb, void *low,
                           Py_ssize_t ldl, void *work) noexcept nogil
