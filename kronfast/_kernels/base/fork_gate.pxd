from kronfast._kernels.base.pthreads cimport atomic_add

cdef Py_ssize_t *enter_blas() noexcept nogil


cdef inline void leave_blas(Py_ssize_t *ticket) noexcept nogil:
    atomic_add(ticket, -1)
