"""Python's entry to the driver for algebraic Riccati equations."""

cimport cython
from libc.stdint cimport int8_t
from libc.string cimport memset

from kronfast._kernels.base.arenas cimport Arena, take
from kronfast._kernels.base.dense cimport copy
from kronfast._kernels.base.lanes cimport LaneSet
from kronfast._kernels.base.scalars cimport Kind, is_complex
from kronfast._kernels.base.simd cimport MOST_LANES
from kronfast._kernels.base.statuses cimport OK, Status
from kronfast._kernels.base.views cimport View
from kronfast._kernels.bindings.batches cimport Batch
from kronfast._kernels.bindings.buffers cimport (
    Stack, broadcast_stack, member, new_stack, read_stack, require_matrix, widen_stack,
)
from kronfast._kernels.riccati.driver cimport (
    WHOLE, RiccatiSolver, carve_riccati_solver, lanes_for, solve_in_lanes, solve_riccati,
)
from kronfast._kernels.riccati.equation cimport (
    CHOOSE, LANES, LARGEST_ORDER, PATH_COUNT, Path, Riccati, Solution, is_given,
)
from kronfast._kernels.riccati.scaling cimport BALANCED, REACHABLE, scale_equation

cdef enum:
    ARGUMENTS = 6
    # How many times less than flops_of a member takes in the lanes.
    LANES_GAIN = 3

# The names of the values of Path and of Cause, in their order.
PATHS = ("choose", "lanes", "doubling", "doubling_and_newton", "schur", "qz")
CAUSES = ("none", "skew_q", "skew_r", "singular_e", "singular_r", "boundary_eigenvalue", "singular_pencil",
          "not_stabilized", "large_residual", "marginal_pole", "unsettled", "sensitive_loop", "small_entries")

cdef Path forced_path = CHOOSE

cdef struct Seat:
    RiccatiSolver solver
    Py_ssize_t tally[PATH_COUNT]  # the members that each path has solved


def force(str path):
    """For tests and benchmarks: start with this one of the PATHS, and keep to it if it is a Schur or QZ form."""
    global forced_path
    forced_path = <Path><int>PATHS.index(path)


cdef double flops_of(double order, Kind kind) noexcept:
    """About what doubling costs, in operations of a large product."""
    return (3 if is_complex(kind) else 1) * (1e5 + 5e3 * order * order + 150 * order * order * order)


cdef object copy_of(View source):
    cdef Stack stack
    if not is_given(source):
        return None
    stack.axes = 0
    array = new_stack(&stack, source.rows, source.cols, source.kind)
    copy(source, stack.first, 0)
    return array


@cython.final
@cython.no_gc
cdef class RiccatiBatch(Batch):
    """Stacks of (A, B, Q, R, E, S), whose leading axes broadcast. The last two may be None.

    Shapes that do not fit are a ValueError, which the caller explains.
    """

    cdef Stack arguments[ARGUMENTS]
    cdef Stack gains, loops
    cdef Riccati first
    cdef Path forced
    cdef Py_ssize_t tally[PATH_COUNT]
    cdef tuple arrays
    cdef readonly object solution, gain, closed_loop

    def __cinit__(self, bint discrete, tuple arrays, bint with_gain):
        cdef int k
        self.arrays, self.forced, self.first.discrete = arrays, forced_path, discrete
        for k in range(ARGUMENTS):
            read_stack(arrays[k], &self.arguments[k])
            widen_stack(&self.x, &self.arguments[k])
        cdef Py_ssize_t n = self.arguments[0].first.rows, m = self.arguments[1].first.cols
        cdef Kind kind = self.arguments[0].first.kind
        if max(n, m) > LARGEST_ORDER:
            raise MemoryError(f"a dense Riccati equation can have at most {LARGEST_ORDER} states or inputs")
        for k in range(ARGUMENTS):
            if arrays[k] is not None:
                require_matrix(self.arguments[k].first, kind, m if k == 3 else n, m if k % 2 else n)
                broadcast_stack(&self.arguments[k], &self.x)
        self.solution = new_stack(&self.x, n, n, kind)
        if with_gain:
            widen_stack(&self.gains, &self.x)
            widen_stack(&self.loops, &self.x)
            self.gain, self.closed_loop = new_stack(&self.gains, m, n, kind), new_stack(&self.loops, n, n, kind)
        self.measure(<double>(2 * n + m) * (2 * n + m), flops_of(max(n, m), kind))
        if self.count:
            self.first = self.equation_at(0)
            self.grain = lanes_for(&self.first, self.count, self.forced)
        if self.grain > 1:
            self.least_flops_each = self.flops_each / LANES_GAIN

    cdef inline Riccati equation_at(self, Py_ssize_t index) noexcept nogil:
        cdef const Stack *stacks = self.arguments
        return Riccati(member(stacks, index), member(stacks + 1, index), member(stacks + 2, index),
                       member(stacks + 3, index), member(stacks + 4, index), member(stacks + 5, index),
                       self.first.discrete)

    cdef inline Solution solution_at(self, Py_ssize_t index) noexcept nogil:
        return Solution(member(&self.x, index), member(&self.gains, index), member(&self.loops, index))

    cdef void *carve_seat(self, Arena *arena) noexcept:
        cdef Seat *seat = <Seat *>take(arena, sizeof(Seat))
        cdef RiccatiSolver counted
        carve_riccati_solver(&seat.solver if seat != NULL else &counted, arena, &self.first, self.grain)
        if seat != NULL:
            memset(seat.tally, 0, sizeof(seat.tally))
            seat.solver.forced = self.forced
        return seat

    cdef Status solve_member(self, void *seat, Py_ssize_t index) noexcept nogil:
        cdef Riccati given = self.equation_at(index)
        cdef Solution wanted = self.solution_at(index)
        cdef Status status = solve_riccati(&(<Seat *>seat).solver, &given, &wanted)
        (<Seat *>seat).tally[<int>(<Seat *>seat).solver.path] += status >= OK
        return status

    cdef void solve_members(self, void *seat, Py_ssize_t start, Py_ssize_t stop, int8_t *results) noexcept nogil:
        cdef Riccati given[MOST_LANES]
        cdef Solution wanted[MOST_LANES]
        cdef LaneSet solved = 0
        cdef Py_ssize_t count, lane
        while start < stop:
            count = min(self.grain, stop - start)
            if self.grain > 1:
                for lane in range(count):
                    given[lane], wanted[lane] = self.equation_at(start + lane), self.solution_at(start + lane)
                solved = solve_in_lanes(&(<Seat *>seat).solver, count, given, wanted)
            for lane in range(count):
                results[lane] = OK if solved >> lane & 1 else self.solve_member(seat, start + lane)
                (<Seat *>seat).tally[<int>LANES] += solved >> lane & 1
            start, results = start + count, results + count

    cdef Status keep_results(self) except *:
        cdef int seat, path
        for seat in range(self.seat_count):
            for path in range(PATH_COUNT):
                self.tally[path] += (<Seat *>self.seats[seat]).tally[path]
                (<Seat *>self.seats[seat]).tally[path] = 0
        return Batch.keep_results(self)

    @property
    def paths(self):
        """After `solve`, how many members each path has solved, by its name."""
        return {name: self.tally[path] for path, name in enumerate(PATHS) if self.tally[path]}

    @property
    def verdict(self):
        """The name of the cause, the eigenvalue that it speaks of, and its size."""
        cdef const RiccatiSolver *solver = &(<const Seat *>self.last_seat()).solver
        return CAUSES[<int>solver.verdict.cause], solver.verdict.eigenvalue, solver.verdict.size

    @property
    def blamed(self):
        """For each state and then each input, whether it belongs to the block that the verdict is on."""
        cdef const RiccatiSolver *solver = &(<const Seat *>self.last_seat()).solver
        return [solver.blamed == WHOLE or solver.labels[i] == solver.blamed
                for i in range(self.first.a.rows + self.first.b.cols)]


def reachable_plant(bint discrete, tuple arrays):
    """One equation's A, B and E in the units that tell whether the inputs reach a mode.

    The fourth value is the power of two by which those units multiply the eigenvalues.
    """
    cdef RiccatiBatch batch = RiccatiBatch(discrete, arrays, False)
    batch.furnish(1)
    cdef RiccatiSolver *solver = &(<Seat *>batch.last_seat()).solver
    scale_equation(&batch.first, BALANCED, solver.members, solver.work)
    scale_equation(&batch.first, REACHABLE, solver.members, solver.work)
    cdef const Riccati *scaled = &solver.members.equation
    return copy_of(scaled.a), copy_of(scaled.b), copy_of(scaled.e), solver.members.time
