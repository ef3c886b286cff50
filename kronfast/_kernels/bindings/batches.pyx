"""The loop over a stack of problems, which the team shares. A single problem is a batch of one."""

cimport cython
from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_FromStringAndSize
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int8_t
from libc.string cimport memcpy

from kronfast._kernels.base.arenas cimport Arena, counting_arena, room_for, take
from kronfast._kernels.base.statuses cimport BAD_ARGUMENT, OK, Status, worse
from kronfast._kernels.base.team cimport TILES_PER_SEAT, close_team_if, open_team_for, run_team, seats_for, tile_start
from kronfast._kernels.bindings.buffers cimport allocate, member_count
from kronfast._kernels.bindings.gil cimport release_gil_for, retake_gil

import numpy as np

# Each seat does about a tenth of a second of work before the caller looks for Ctrl-C.
cdef double FLOPS_PER_ROUND = 4e9


cdef inline Py_ssize_t grains_in(Py_ssize_t members, Py_ssize_t grain) noexcept nogil:
    return (members + grain - 1) // grain


cdef void solve_tile(void *batch, Py_ssize_t tile, int seat) noexcept nogil:
    cdef Py_ssize_t first = (<Batch>batch).start, size = (<Batch>batch).stop - first, tiles = (<Batch>batch).tiles
    cdef Py_ssize_t start = tile_start(size, tile, tiles, (<Batch>batch).grain)
    cdef Py_ssize_t stop = tile_start(size, tile + 1, tiles, (<Batch>batch).grain)
    (<Batch>batch).solve_members((<Batch>batch).seats[seat], first + start, first + stop,
                                 (<Batch>batch).results + start)


@cython.no_gc
cdef class Batch:
    """A subclass says what each seat of the team keeps, and how it solves a member."""

    cdef int measure(self, double entries, double flops_each) except -1:
        """Once `x` describes the solutions, take the entries of a member's largest matrix and about what it costs."""
        self.count = member_count(&self.x) if self.x.first.rows and self.x.first.cols else 0
        self.entries, self.flops_each, self.least_flops_each, self.grain = entries, flops_each, flops_each, 1
        return 0

    cdef void *carve_seat(self, Arena *arena) noexcept:
        return NULL

    cdef Status solve_member(self, void *seat, Py_ssize_t index) noexcept nogil:
        return BAD_ARGUMENT

    cdef void solve_members(self, void *seat, Py_ssize_t start, Py_ssize_t stop, int8_t *results) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(start, stop):
            results[i - start] = self.solve_member(seat, i)

    cdef const void *last_seat(self) except NULL:
        """The seat that solved a lone member, or the one that was revisited."""
        if self.seats == NULL:
            raise ValueError("no member was solved")
        return self.seats[0]

    cdef int furnish(self, int seats) except -1:
        cdef Arena arena = counting_arena()
        cdef int seat
        self.carve_seat(&arena)
        self.owner = allocate(&arena, seats * arena.used + room_for(seats * sizeof(void *)))
        self.seats = <void **>take(&arena, seats * sizeof(void *))
        self.seat_count = seats
        for seat in range(seats):
            self.seats[seat] = self.carve_seat(&arena)
        return 0

    cdef void survey(self) noexcept nogil:
        """Look at the batch as a whole, once the seats are furnished."""

    cdef Status keep_results(self) except *:
        """Return the worst status of the round. Only a batch in which something is amiss keeps them all."""
        cdef Py_ssize_t size = self.stop - self.start, i
        cdef Status worst = OK
        cdef int8_t amiss = 0
        for i in range(size):
            amiss |= self.results[i]
        if not amiss:
            return OK
        if self.all_results is None:
            self.all_results = bytearray(self.count)
        memcpy(PyByteArray_AS_STRING(self.all_results) + self.start, self.results, size)
        for i in range(size):
            worst = worse(worst, <Status>self.results[i])
        return worst

    cdef Status run_rounds(self) except *:
        cdef Py_ssize_t grains_each = max(<Py_ssize_t>(FLOPS_PER_ROUND / (self.flops_each * self.grain)), 1)
        cdef Py_ssize_t members_per_round = min(self.seat_count * grains_each * self.grain, self.count)
        cdef Status worst = OK
        self.stop, self.results, self.all_results = 0, &self.only_result, None
        if self.count > 1:
            self.results_owner = PyByteArray_FromStringAndSize(NULL, members_per_round)
            self.results = <int8_t *>PyByteArray_AS_STRING(self.results_owner)
        while self.stop < self.count:
            PyErr_CheckSignals()
            self.start, self.stop = self.stop, min(self.stop + members_per_round, self.count)
            self.tiles = min(grains_in(self.stop - self.start, self.grain), 2 * TILES_PER_SEAT * self.seat_count)
            released = release_gil_for(self.flops_each * self.count)
            if self.start == 0:
                self.survey()
            run_team(solve_tile, <void *>self, self.tiles, self.seat_count)
            retake_gil(released)
            worst = worse(worst, self.keep_results())
        return worst

    def solve(self):
        """Solve every member, and return the worst status."""
        if self.count == 0:
            return <int>OK
        cdef bint opened = open_team_for(self.entries * self.count)
        try:
            self.furnish(<int>min(seats_for(self.least_flops_each * self.count), grains_in(self.count, self.grain)))
            return <int>self.run_rounds()
        finally:
            close_team_if(opened)

    @property
    def statuses(self):
        """Of each member, after `solve`."""
        return np.frombuffer(bytearray(self.all_results or self.stop), np.int8)

    def revisit(self, Py_ssize_t index):
        """After `solve`, make the properties of a subclass describe this member."""
        if not 0 <= index < self.stop:
            raise IndexError(f"no member {index} was solved")
        if self.count == 1:
            return
        cdef bint opened = open_team_for(self.entries * self.count)
        try:
            self.furnish(1)  # for the team as it is now
            with nogil:
                self.solve_member(self.seats[0], index)
        finally:
            close_team_if(opened)
