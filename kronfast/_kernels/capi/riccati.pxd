from kronfast._kernels.base.scalars cimport Kind

cdef size_t riccati_work(Kind kind, bint discrete, Py_ssize_t n, Py_ssize_t m) noexcept nogil
cdef int riccati(Kind kind, bint discrete, Py_ssize_t n, Py_ssize_t m, const void *a, Py_ssize_t lda, const void *b,
                 Py_ssize_t ldb, void *q, Py_ssize_t ldq, const void *r, Py_ssize_t ldr, const void *e, Py_ssize_t lde,
                 const void *s, Py_ssize_t lds, void *work) noexcept nogil
