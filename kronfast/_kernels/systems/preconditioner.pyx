"""The approximate inverse of a square system, from one or two terms of each equation."""

from libc.string cimport memcpy

from kronfast._kernels.base.arenas cimport Arena, check_fences, room_for_entries, take_entries
from kronfast._kernels.base.scalars cimport COMPLEX64, FLOAT32, FLOAT64, Kind, complex64, complex128, scalar
from kronfast._kernels.base.views cimport is_identity
from kronfast._kernels.sylvester.solution cimport solve_unchecked, unchecked_bytes
from kronfast._kernels.systems.terms cimport apply_operator


cdef size_t preconditioner_bytes(const Preconditioner *preconditioner) noexcept nogil:
    cdef size_t most = 0
    cdef Py_ssize_t k
    for k in range(preconditioner.count):
        most = max(most, unchecked_bytes(&preconditioner.stages[k].factors.problem))
    return room_for_entries(preconditioner.finish.unknown_size, preconditioner.finish.kind) + most


cdef inline void weigh(Py_ssize_t size, const scalar *weights, scalar *x) noexcept nogil:
    cdef Py_ssize_t i
    if not is_identity(weights):
        for i in range(size):
            x[i] = x[i] * weights[i]


cdef void precondition_as(const Preconditioner *preconditioner, const scalar *r, scalar *z) noexcept nogil:
    cdef Arena work = preconditioner.work
    cdef Py_ssize_t size = preconditioner.finish.unknown_size, k
    cdef scalar *y = take_entries(&work, size, r)
    cdef Stage stage
    memcpy(y, r, size * sizeof(scalar))
    weigh(size, <const scalar *>preconditioner.weights, y)
    for k in range(preconditioner.count):
        stage = preconditioner.stages[k]
        solve_unchecked(stage.factors, y + stage.start, work)
    apply_operator(preconditioner.finish, False, 1, y, 0, z)
    weigh(size, <const scalar *>preconditioner.weights, z)
    check_fences(preconditioner.work)


cdef void precondition(const Preconditioner *preconditioner, const void *r, void *z) noexcept nogil:
    cdef Kind kind = preconditioner.finish.kind
    if kind == FLOAT32:
        precondition_as(preconditioner, <const float *>r, <float *>z)
    elif kind == FLOAT64:
        precondition_as(preconditioner, <const double *>r, <double *>z)
    elif kind == COMPLEX64:
        precondition_as(preconditioner, <const complex64 *>r, <complex64 *>z)
    else:
        precondition_as(preconditioner, <const complex128 *>r, <complex128 *>z)
