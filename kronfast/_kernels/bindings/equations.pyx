"""Python's entry to the Sylvester and Lyapunov drivers.

Coefficients come as (A, E, B, F) for the terms in A, E on the left of X and B, F on its right, as the caller gave them.
None is the identity, and None for B makes it a Lyapunov equation.
"""

cimport cython
from libc.stdint cimport int8_t

from kronfast._kernels.base.arenas cimport Arena, counting_arena
from kronfast._kernels.base.scalars cimport Kind, complex128, is_complex, real_kind, shifted
from kronfast._kernels.base.statuses cimport OK, Status
from kronfast._kernels.base.team cimport close_team_if, open_team_for
from kronfast._kernels.base.views cimport View, adjoint_of
from kronfast._kernels.bindings.batches cimport Batch
from kronfast._kernels.bindings.buffers cimport (
    Stack, allocate, broadcast_stack, distinct_members, find_starts, member_count, new_stack, read_stack,
    require_matrix, view_of, widen_stack,
)
from kronfast._kernels.schur.pencil cimport BALANCED, LEVELLED, Pencil, Scaling
from kronfast._kernels.sylvester.conditioning cimport assess_stability
from kronfast._kernels.sylvester.driver cimport (
    Solver, carve_factors, factor, factor_bytes, has_real_coefficients, lyapunov_problem, narrow_to_real,
    sylvester_problem,
)
from kronfast._kernels.sylvester.equation cimport (
    CHOOSE, PATH_COUNT, SCHUR, Factors, Form, Path, Problem, has_quotients, larger_order,
)
from kronfast._kernels.sylvester.groups cimport (
    Plan, Seat, carve_for_plan, complete_plan, point_at, revise_plan, solve_group, solve_singly,
)
from kronfast._kernels.sylvester.paths cimport FEWEST_SHARERS, MOST_DIVIDED_SHARERS, NARROW_RATIO
from kronfast._kernels.sylvester.small_equation cimport Members

from kronfast._common.memory import require_memory

cdef enum:
    # Up to this order, no workspace can outgrow the memory.
    LARGEST_UNCHECKED_ORDER = 100
    # How many times less than flops_of a member takes in the lanes.
    LANES_GAIN = 3

# The names of the values of Path, in their order.
PATHS = ("choose", "schur", "lapack", "divided", "hessenberg", "doubling", "packed", "small_doubling",
         "lanes_doubling", "lanes_direct")
# Those of the bits of Shortcut.
SHORTCUTS = ("sign_step", "low_rank_factor", "slow_subspace", "single_tail")

cdef Path forced_path = CHOOSE
cdef int forced_leaf = 0


def force(str path, int leaf):
    """For tests and benchmarks: take this one of the PATHS wherever it applies, and recurse down to this size."""
    global forced_path, forced_leaf
    forced_path, forced_leaf = <Path><int>PATHS.index(path), leaf


cdef Problem problem_of(int form, View a, View e, View b, View f, bint lyapunov) except *:
    cdef Problem problem
    cdef int side, k
    if lyapunov:
        problem = lyapunov_problem(<Form>form, a, e)
    else:
        problem = sylvester_problem(<Form>form, a, e, adjoint_of(b), adjoint_of(f))
    for side in range(2):
        for k in range(1 + problem.generalized):
            require_matrix(problem.pencils[side][k], a.kind, problem.pencils[side][0].rows,
                           problem.pencils[side][0].rows)
    problem.path, problem.leaf = forced_path, forced_leaf
    return problem


cdef double flops_of(const Problem *problem, Py_ssize_t columns) noexcept:
    """About what a solve costs, for a Q or B with this many columns, in operations of a large product."""
    cdef double n = larger_order(problem)
    cdef double real_flops = (4 if problem.generalized else 1) * (2e4 + 2e3 * n * n + 20 * n * n * max(n, columns))
    return 3 * real_flops if is_complex(problem.kind) else real_flops


cdef object eigenvalue_of(const Pencil *side, Py_ssize_t i):
    if side.eigenvalues[2 * i + 1] == 0:
        return complex("inf" if side.eigenvalues[2 * i] != 0 else "nan")
    return shifted(<complex128>(side.eigenvalues[2 * i] / side.eigenvalues[2 * i + 1]),
                   side.exponent[0] - side.exponent[1])


@cython.final
cdef class Factorization:
    """The reduced sides of one nonempty equation. Batches in any number of threads only read it."""

    def __init__(self, int form, coefficients, *, bint levelled=False, bint divides=True):
        a, e, b, f = self.coefficients = coefficients
        cdef Scaling scaling = LEVELLED if levelled else BALANCED
        cdef Problem problem = problem_of(form, view_of(a), view_of(e), view_of(b), view_of(f), b is None)
        cdef Arena arena = counting_arena(), work
        cdef bint opened
        problem.divides = divides
        carve_factors(&self.factors, &arena, &problem)
        self.owner = allocate(&arena, arena.used)
        carve_factors(&self.factors, &arena, &problem)
        _work_owner = allocate(&work, factor_bytes(&problem))
        with nogil:
            opened = open_team_for(<double>larger_order(&problem) * larger_order(&problem))
            if factor(&self.factors, scaling, work) >= OK and problem.lyapunov:
                self.stable = assess_stability(&self.factors, work) == OK
            close_team_if(opened)

    @property
    def dtype(self):
        return self.coefficients[0].dtype

    @property
    def methods(self):
        """The bits of each Method that the left side has met, for the tests."""
        return self.factors.sides[0].methods

    @property
    def eigenvalues(self):
        """Of the left side, or NaN where that could not be reduced."""
        cdef const Pencil *side = &self.factors.sides[0]
        return [eigenvalue_of(side, i) if side.reduced else complex("nan") for i in range(side.n)]

    @property
    def levelled(self):
        return self.factors.sides[0].levelled

    @property
    def status(self):
        return <int>self.factors.status

    @property
    def margin(self):
        return self.factors.margin


cdef void locate(void *batch, Py_ssize_t start, Py_ssize_t count, Members *members) noexcept nogil:
    """The Locator of an EquationBatch."""
    cdef const Plan *plan = &(<EquationBatch>batch).plan
    cdef int side, k
    for side in range(2 - plan.problem.lyapunov):
        for k in range(1 + plan.problem.generalized):
            find_starts(&(<EquationBatch>batch).coefficients[side][k], start, count, plan.width,
                        members.pencils[side][k])
    find_starts(&(<EquationBatch>batch).q, start, count, plan.width, members.q)
    find_starts(&(<EquationBatch>batch).x, start, count, plan.width, members.x)


@cython.final
@cython.no_gc
cdef class EquationBatch(Batch):
    """Stacks of equations, whose leading axes broadcast. With `root`, q holds B and the solution is L.

    `solution` is x, or a new array for None. Shapes that do not fit are a ValueError, which the caller explains.
    """

    cdef Stack coefficients[2][2]
    cdef Stack q
    cdef Plan plan
    cdef Py_ssize_t tally[PATH_COUNT]
    cdef object arrays
    cdef Factorization factored, undivided
    cdef readonly object solution

    def __cinit__(self, int form, coefficients, q, x=None, bint require_stable=False, bint root=False,
                  bint adjoint=False, Factorization factored=None):
        a, e, b, f = coefficients
        cdef Plan *plan = &self.plan
        cdef Problem *problem = &plan.problem
        self.arrays = a, e, b, f, q
        read_stack(a, &self.coefficients[0][0])
        read_stack(e, &self.coefficients[0][1])
        read_stack(b, &self.coefficients[1][0])
        read_stack(f, &self.coefficients[1][1])
        read_stack(q, &self.q)
        problem[0] = problem_of(form, self.coefficients[0][0].first, self.coefficients[0][1].first,
                                self.coefficients[1][0].first, self.coefficients[1][1].first, b is None)
        cdef Py_ssize_t order = larger_order(problem), columns = self.q.first.cols
        if order > LARGEST_UNCHECKED_ORDER and problem.m and problem.n:
            require_memory((8, order, order), a.dtype, "that is the solver's workspace")
        if x is not None:
            read_stack(x, &self.x)
        self.solution = self.new_solution() if x is None else x
        self.measure(<double>order * max(order, columns), flops_of(problem, columns))
        problem.require_stable, problem.root = require_stable or root, root
        problem.reused = self.count > 1 and self.shares_a_side()
        self.require_fit()
        plan.q, plan.x, plan.adjoint = self.q.first, self.x.first, adjoint
        plan.count, plan.width = self.count, 1
        problem.shared = factored is not None or self.count >= FEWEST_SHARERS * self.most_distinct()
        problem.divides = self.count < MOST_DIVIDED_SHARERS * self.most_distinct()
        if factored is not None:
            self.borrow(factored)
        elif is_complex(problem.kind) and not root and self.are_all_real():
            narrow_to_real(problem)
        complete_plan(plan)
        if plan.in_lanes:
            self.grain, self.least_flops_each = plan.width, self.flops_each / LANES_GAIN

    cdef object new_solution(self):
        cdef int k
        widen_stack(&self.x, &self.q)
        for k in range(4):
            widen_stack(&self.x, &self.coefficients[k // 2][k % 2])
        return new_stack(&self.x, self.plan.problem.m, self.plan.problem.n, self.q.first.kind)

    cdef Py_ssize_t most_distinct(self) noexcept:
        """How many different coefficients the side has that varies most, and at least one."""
        return max(distinct_members(&self.coefficients[0][0]), distinct_members(&self.coefficients[1][0]), 1)

    cdef bint shares_a_side(self) noexcept:
        """Whether members share a pencil, apart from one so small that the other's fast path matters more."""
        cdef const Problem *problem = &self.plan.problem
        cdef int side
        for side in range(2 - problem.lyapunov):
            if (NARROW_RATIO * problem.pencils[side][0].rows > larger_order(problem) and max(
                    member_count(&self.coefficients[side][0]), member_count(&self.coefficients[side][1])) < self.count):
                return True
        return False

    cdef int require_fit(self) except -1:
        """The right side and the solution may be complex for a real problem, unless they are B and L."""
        cdef const Problem *problem = &self.plan.problem
        cdef Kind kind = self.x.first.kind
        cdef int k
        if problem.root or real_kind(kind) != problem.kind:
            kind = problem.kind
        require_matrix(self.q.first, kind, problem.m, self.q.first.cols if problem.root else problem.n)
        require_matrix(self.x.first, kind, problem.m, problem.n)
        for k in range(4):
            broadcast_stack(&self.coefficients[k // 2][k % 2], &self.x)
        return broadcast_stack(&self.q, &self.x)

    cdef int borrow(self, Factorization factored) except -1:
        cdef Problem *problem = &self.plan.problem
        cdef int side
        if is_complex(problem.kind) and not is_complex(factored.factors.problem.kind) and not problem.root:
            narrow_to_real(problem)
        for side in range(2):
            require_matrix(factored.factors.problem.pencils[side][0], problem.kind, problem.pencils[side][0].rows,
                           problem.pencils[side][0].rows)
        self.factored, self.undivided = factored, factored.undivided
        self.plan.borrowed = &factored.factors
        self.plan.undivided = &self.undivided.factors if self.undivided is not None else NULL
        self.plan.is_unstable = problem.root and factored.factors.status >= OK and not factored.stable
        return 0

    cdef bint are_all_real(self) noexcept:
        """Whether no member's complex coefficients have imaginary parts."""
        cdef Problem problem = self.plan.problem
        cdef Members members
        cdef Py_ssize_t varying = 0, index
        cdef int k
        for k in range(4):
            varying += self.coefficients[k // 2][k % 2].axes
        for index in range(self.count if varying else min(self.count, 1)):
            locate(<void *>self, index, 1, &members)
            point_at(&problem, &members, 0)
            if not has_real_coefficients(&problem):
                return False
        return True

    cdef void *carve_seat(self, Arena *arena) noexcept:
        return carve_for_plan(&self.plan, arena)

    cdef void survey(self) noexcept nogil:
        if self.count > 1:
            revise_plan(&self.plan, <Seat *>self.seats[0], locate, <void *>self)

    cdef Status solve_member(self, void *seat, Py_ssize_t index) noexcept nogil:
        cdef Members members
        locate(<void *>self, index, 1, &members)
        return solve_singly(&self.plan, <Seat *>seat, &members, 0)

    cdef void solve_members(self, void *seat, Py_ssize_t start, Py_ssize_t stop, int8_t *results) noexcept nogil:
        cdef Members members
        cdef Py_ssize_t count
        while start < stop:
            count = min(self.plan.width, stop - start)
            locate(<void *>self, start, count, &members)
            solve_group(&self.plan, <Seat *>seat, &members, count, results)
            start, results = start + count, results + count

    cdef Status keep_results(self) except *:
        cdef int seat, path
        for seat in range(self.seat_count):
            for path in range(PATH_COUNT):
                self.tally[path] += (<Seat *>self.seats[seat]).tally[path]
                (<Seat *>self.seats[seat]).tally[path] = 0
        if (self.tally[<int>SCHUR] and self.factored is not None and has_quotients(&self.factored.factors)
                and self.factored.undivided is None):
            self.factored.undivided = Factorization(self.plan.problem.form, self.factored.coefficients, divides=False)
        return Batch.keep_results(self)

    cdef const Solver *last_solver(self) except NULL:
        return (<const Seat *>self.last_seat()).last

    cdef const Factors *last_factors(self) except NULL:
        cdef const Solver *solver = self.last_solver()
        if solver.own.sides[0].reduced:
            return &solver.own
        return solver.factors if solver.undivided == NULL else solver.undivided

    @property
    def paths(self):
        """After `solve`, how many members took each path that any took, by its name."""
        return {name: self.tally[path] for path, name in enumerate(PATHS) if self.tally[path]}

    @property
    def shortcuts(self):
        return {name for bit, name in enumerate(SHORTCUTS) if self.last_solver().own.shortcuts >> bit & 1}

    @property
    def doubt(self):
        return <int>self.last_solver().doubt

    @property
    def condition(self):
        return self.last_factors().condition

    @property
    def margin(self):
        return self.last_solver().factors.margin

    @property
    def eigenvalues(self):
        """The eigenvalues of the left and the right pencil that come nearest to making the equation singular."""
        cdef const Factors *factors = self.last_factors()
        return (eigenvalue_of(&factors.sides[0], factors.pair[0]),
                eigenvalue_of(&factors.sides[factors.right], factors.pair[1]))
