# Threads that live for one task, so that a forked child inherits none. The caller says how many it may use.

cdef extern from "<pthread.h>" nogil:
    ctypedef struct pthread_t:
        pass
    int pthread_create(pthread_t *thread, const void *attributes, void *(*start)(void *) noexcept nogil, void *argument)
    int pthread_join(pthread_t thread, void **result)

ctypedef void (*Task)(void *job, int member, int members) noexcept nogil
# With True it lowers BLAS to one thread, or says no. False undoes that. It is null where no thread may be started.
ctypedef bint (*LowerBlas)(bint lower) noexcept nogil

cdef struct Share:
    Task task
    void *job
    int member, members


cdef inline void *run_from(void *argument) noexcept nogil:
    """Start the next member on a thread, and do this one's part. Where no thread is to be had, do both."""
    cdef Share *share = <Share *>argument
    cdef Share following = Share(share.task, share.job, share.member + 1, share.members)
    cdef pthread_t thread
    cdef bint more = following.member < following.members
    cdef bint started = more and pthread_create(&thread, NULL, run_from, &following) == 0
    share.task(share.job, share.member, share.members)
    if started:
        pthread_join(thread, NULL)
    elif more:
        run_from(&following)
    return NULL


cdef inline void run_team(Task task, void *job, Py_ssize_t members) noexcept nogil:
    """Return once task(job, member, members) has run for every member."""
    cdef Share first = Share(task, job, 0, <int>members)
    run_from(&first)


cdef inline Py_ssize_t share_start(Py_ssize_t total, int member, int members) noexcept nogil:
    """Where a member's even share of `total` items starts. The next member's start is its end."""
    return total // members * member + min(total % members, member)
