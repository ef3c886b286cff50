"""Makes `fork` wait until no thread is inside a call that the kernels made to BLAS or LAPACK.

OpenBLAS does not guard against it. The child would inherit the lock of its buffers, and hang at its first product. And
if BLAS's own threads are at work, as they may be for `cython_api`, a fork stops them and leaves their caller waiting.
"""

from libc.string cimport memset

from kronfast._kernels.base.pthreads cimport (
    atomic_add, atomic_read, pthread_atfork, pthread_mutex_init, pthread_mutex_lock, pthread_mutex_t,
    pthread_mutex_unlock, sched_yield,
)

cdef enum:
    # Threads take turns in choosing a counter, each on its own cache line, so that they seldom share one.
    COUNTERS = 32
    COUNTER_SPACING = 8

cdef extern from * nogil:
    """
    static _Thread_local Py_ssize_t *kf_own_counter;
    """
    Py_ssize_t *own_counter "kf_own_counter"

cdef Py_ssize_t calls_inside[COUNTERS][COUNTER_SPACING]
cdef Py_ssize_t threads_seen = 0, forks_waiting = 0
cdef pthread_mutex_t gate  # held throughout a fork


cdef Py_ssize_t *enter_blas() noexcept nogil:
    """Count a call, once any fork is over, and return the ticket for leave_blas."""
    global own_counter
    if own_counter == NULL:
        own_counter = calls_inside[atomic_add(&threads_seen, 1) % COUNTERS]
    cdef Py_ssize_t *counter = own_counter
    atomic_add(counter, 1)
    while atomic_read(&forks_waiting):
        atomic_add(counter, -1)
        pthread_mutex_lock(&gate)
        pthread_mutex_unlock(&gate)
        atomic_add(counter, 1)
    return counter


cdef void before_fork() noexcept nogil:
    cdef int k
    pthread_mutex_lock(&gate)
    atomic_add(&forks_waiting, 1)
    for k in range(COUNTERS):
        while atomic_read(calls_inside[k]):
            sched_yield()


cdef void after_fork_in_parent() noexcept nogil:
    atomic_add(&forks_waiting, -1)
    pthread_mutex_unlock(&gate)


cdef void after_fork_in_child() noexcept nogil:
    """A thread that was just turning back from the gate is gone, and has left its count."""
    memset(calls_inside, 0, sizeof(calls_inside))
    after_fork_in_parent()


pthread_mutex_init(&gate, NULL)
pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child)
