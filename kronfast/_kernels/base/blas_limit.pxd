cdef int lower_blas() noexcept nogil
cdef void restore_blas() noexcept nogil
cdef void lower_blas_for_good() noexcept nogil
cdef Py_ssize_t guarded_threads() noexcept nogil
