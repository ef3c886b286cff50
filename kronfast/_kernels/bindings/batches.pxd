from libc.stdint cimport int8_t

from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.statuses cimport Status
from kronfast._kernels.bindings.buffers cimport Stack


cdef class Batch:
    cdef Stack x
    cdef Py_ssize_t count
    cdef double entries, flops_each
    cdef double least_flops_each  # where all goes well, by which threads must pay
    cdef Py_ssize_t grain  # members go to the seats in multiples of this
    cdef void **seats
    cdef int seat_count
    cdef int8_t *results  # the status of each member of the round
    cdef int8_t only_result
    cdef Py_ssize_t start, stop, tiles
    cdef object owner, results_owner
    cdef object all_results  # None for as long as every status is OK

    cdef int measure(self, double entries, double flops_each) except -1
    cdef void *carve_seat(self, Arena *arena) noexcept
    cdef Status solve_member(self, void *seat, Py_ssize_t index) noexcept nogil
    cdef void solve_members(self, void *seat, Py_ssize_t start, Py_ssize_t stop, int8_t *results) noexcept nogil
    cdef const void *last_seat(self) except NULL
    cdef int furnish(self, int seats) except -1
    cdef void survey(self) noexcept nogil
    cdef Status keep_results(self) except *
    cdef Status run_rounds(self) except *
