"""Keeps another library's OpenMP threads asleep while the team works.

After each parallel region they spin for milliseconds, on the processors that the team needs. Inside a region of ours
they wait for a lock instead, and afterwards they are as ready as they were.
"""

cimport cython
from posix.dlfcn cimport RTLD_LAZY, dlopen, dlsym

from kronfast._kernels.base.pthreads cimport (
    pthread_rwlock_destroy, pthread_rwlock_init, pthread_rwlock_rdlock, pthread_rwlock_t, pthread_rwlock_unlock,
    pthread_rwlock_wrlock,
)

from os import fsencode

# What GCC compiles the two ends of a parallel region to. The caller's own share of the region runs between them.
ctypedef void (*StartRegion)(void (*share)(void *) noexcept nogil, void *argument, unsigned int threads) noexcept nogil
ctypedef void (*EndRegion)() noexcept nogil

cdef enum:
    USUAL_THREADS = 0


cdef void wait_at(void *gate) noexcept nogil:
    pthread_rwlock_rdlock(<pthread_rwlock_t *>gate)
    pthread_rwlock_unlock(<pthread_rwlock_t *>gate)


@cython.final
cdef class OpenMP:
    """The run-time library that a compiled module is linked to, if any."""

    cdef StartRegion start
    cdef EndRegion end

    def __init__(self, module):
        path = fsencode(module.__file__)
        cdef void *handle = dlopen(path, RTLD_LAZY)
        if handle != NULL:
            self.start = <StartRegion>dlsym(handle, b"GOMP_parallel_start")
            self.end = <EndRegion>dlsym(handle, b"GOMP_parallel_end")

    def call_while_asleep(self, function, tuple arguments):
        """No Python runs outside the function, so Ctrl-C cannot leave the region open."""
        cdef pthread_rwlock_t gate
        if self.start == NULL or self.end == NULL:
            return function(*arguments)
        pthread_rwlock_init(&gate, NULL)
        pthread_rwlock_wrlock(&gate)
        with nogil:
            self.start(wait_at, &gate, USUAL_THREADS)
        try:
            return function(*arguments)
        finally:
            with nogil:
                pthread_rwlock_unlock(&gate)
                self.end()
                pthread_rwlock_destroy(&gate)
