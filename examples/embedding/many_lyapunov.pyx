# cython: boundscheck=False, wraparound=False
"""Many small equations in one loop without the GIL, on one workspace."""

from libc.stdlib cimport free, malloc

from kronfast.cython_api cimport KF_OK, dlyapunov, dlyapunov_work


def solve_in_place(const double[:, :, ::1] a, double[:, :, ::1] q):
    """Replace each Q by the X with A X + X Aᵀ = Q. Return how many equations were not solved cleanly."""
    cdef Py_ssize_t count = a.shape[0], n = a.shape[1], doubtful = 0, i
    if a.shape[2] != n or q.shape[0] != count or q.shape[1] != n or q.shape[2] != n:
        raise ValueError("a and q must be equal stacks of square matrices")
    cdef void *work = malloc(dlyapunov_work(n))
    if work == NULL:
        raise MemoryError()
    with nogil:
        for i in range(count):
            # A C-ordered matrix is its transpose in column-major order, so this is the adjoint equation.
            doubtful += dlyapunov(b"C", n, &a[i, 0, 0], n, NULL, n, &q[i, 0, 0], n, work) != KF_OK
    free(work)
    return doubtful
