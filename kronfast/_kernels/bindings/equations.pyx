"""Python's entry to the Sylvester and Lyapunov drivers.

Coefficients come as (A, E, B, F) for the terms in A, E on the left of X and B, F on its right, as the caller gave them.
None is the identity, and None for B makes it a Lyapunov equation.
"""

cimport cython
from libc.stdint cimport int8_t

from kronfast._kernels.base.core cimport (
    NOT_STABLE, OK, Arena, Status, View, adjoint_of, column_major, counting_arena, take,
)
from kronfast._kernels.base.dense cimport copy
from kronfast._kernels.base.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, Kind, complex128, complex64, real_kind, scalar, shifted,
)
from kronfast._kernels.bindings.buffers cimport (
    Stack, allocate, member, read_stack, require_batch, require_matrix, statuses_of, view_of,
)
from kronfast._kernels.schur.pencil cimport BALANCED, LEVELLED, Scaling, Side
from kronfast._kernels.schur.reduction cimport carve_side, prepare_side, reduce_side, reduction_bytes
from kronfast._kernels.sylvester.cholesky cimport solve_cholesky
from kronfast._kernels.sylvester.conditioning cimport assess_stability
from kronfast._kernels.sylvester.driver cimport (
    Solver, carve_factors, carve_solver, factor, make_problem, narrow_to_real, solve,
)
from kronfast._kernels.sylvester.equation cimport CHOOSE, Factors, Form, Path, Problem

import numpy as np

from kronfast._common import threads

cdef Path forced_path = CHOOSE
cdef int forced_leaf = 0
# What the last call of lower_blas raised, which can only be Ctrl-C. The only Python thread alone uses it.
cdef list interruptions = []


def force(int path, int leaf):
    """For tests and benchmarks: take this Path wherever it applies, and recurse down to this size. Zeros choose."""
    global forced_path, forced_leaf
    forced_path, forced_leaf = <Path>path, leaf


cdef bint lower_blas(bint lower) noexcept with gil:
    try:
        if not lower:
            threads.restore_blas()
        elif threads.team_size() > 1:
            threads.lower_blas()
            return True
    except BaseException as error:
        interruptions.append(error)
    return False


cdef int raise_interruption() except -1:
    if interruptions:
        error = interruptions.pop()
        interruptions.clear()
        threads.restore_blas()
        raise error
    return 0


cdef Problem problem_of(int form, View a, View e, View b, View f) except *:
    cdef Problem problem = make_problem(<Form>form, a, e, adjoint_of(b), adjoint_of(f))
    cdef int side, k
    for side in range(2):
        for k in range(1 + problem.generalized):
            require_matrix(problem.pencils[side][k], a.kind, problem.pencils[side][0].rows,
                           problem.pencils[side][0].rows)
    problem.path, problem.leaf, problem.lower_blas = forced_path, forced_leaf, lower_blas
    return problem


cdef int require_sides(const Problem *problem, View q, View x, bint root) except -1:
    """The right side and the solution, which may be complex for a real problem unless they are B and L."""
    cdef Py_ssize_t m = problem.pencils[0][0].rows, n = problem.pencils[1][0].rows
    cdef Kind kind = x.kind if real_kind(x.kind) == problem.kind and not root else problem.kind
    require_matrix(q, kind, m, q.cols if root else n)
    return require_matrix(x, kind, m, n)


cdef object start_solver(Solver *solver, const Problem *problem, Py_ssize_t inputs):
    cdef Arena arena = counting_arena()
    carve_solver(solver, &arena, problem, inputs)
    owner = allocate(&arena, arena.used)
    carve_solver(solver, &arena, problem, inputs)
    return owner


def solve_standard(int form, a, b, q, x):
    """One small standard equation, with the least overhead. Return the status."""
    cdef View nothing = view_of(None), source = view_of(q), target = view_of(x)
    cdef Problem problem = problem_of(form, view_of(a), nothing, view_of(b), nothing)
    cdef Solver solver
    cdef Status status
    require_sides(&problem, source, target, False)
    problem.lower_blas = NULL
    narrow_to_real(&problem)
    _owner = start_solver(&solver, &problem, -1)
    with nogil:
        status = solve(&solver, False, source, target)
    return <int>status


cdef Status reduce_alone(Side *side, View a, scalar *work) noexcept nogil:
    cdef Status status = prepare_side(side, &a, BALANCED, work)
    return status if status != OK else reduce_side(side, False, False, NULL, work)


def reduce_matrix(a):
    """The Schur form of each irreducible block of a nonempty matrix, after balancing, or None where none was found.

    Return (T, U, order, powers, block_ends), with A[order[i], order[j]] = 2^(powers[i] − powers[j])·(U T Uᴴ)[i, j].
    """
    cdef View source = view_of(a)
    cdef Py_ssize_t n = source.rows
    cdef Arena arena = counting_arena()
    cdef Side side
    cdef Status status
    require_matrix(source, source.kind, n, n)
    carve_side(&side, &arena, source.kind, n, False)
    _owner = allocate(&arena, arena.used + reduction_bytes(source.kind, n) + 64)
    carve_side(&side, &arena, source.kind, n, False)
    cdef void *work = take(&arena, reduction_bytes(source.kind, n))
    with nogil:
        if source.kind == FLOAT32:
            status = reduce_alone(&side, source, <float *>work)
        elif source.kind == FLOAT64:
            status = reduce_alone(&side, source, <double *>work)
        elif source.kind == COMPLEX64:
            status = reduce_alone(&side, source, <complex64 *>work)
        else:
            status = reduce_alone(&side, source, <complex128 *>work)
    if status != OK:
        return None
    t, u = np.empty((n, n), a.dtype), np.eye(n, dtype=a.dtype)
    copy(column_major(side.t[0], source.kind, n, n, n), view_of(t), side.exponent[0])
    if side.has_basis:
        copy(column_major(side.u, source.kind, n, n, n), view_of(u), 0)
    return t, u, integers(side.order, n), integers(side.cols, n), integers(side.block_ends, side.blocks)


cdef object integers(const int *values, Py_ssize_t count):
    return np.array([value for value in values[:count]], np.intc)


cdef object eigenvalue_of(const Side *side, Py_ssize_t i):
    if side.eigenvalues[2 * i + 1] == 0:
        return complex("inf" if side.eigenvalues[2 * i] != 0 else "nan")
    return shifted(<complex128>(side.eigenvalues[2 * i] / side.eigenvalues[2 * i + 1]),
                   side.exponent[0] - side.exponent[1])


cdef Status judge_stability(Factors *factors, void *work) noexcept nogil:
    if factors.problem.kind == FLOAT32:
        return assess_stability(factors, <float *>work)
    elif factors.problem.kind == FLOAT64:
        return assess_stability(factors, <double *>work)
    elif factors.problem.kind == COMPLEX64:
        return assess_stability(factors, <complex64 *>work)
    return assess_stability(factors, <complex128 *>work)


@cython.final
cdef class Factorization:
    """The reduced sides of one nonempty equation. Workers in any number of threads only read it."""

    cdef Factors factors
    cdef object coefficients, owner
    cdef readonly bint stable

    def __init__(self, int form, coefficients, *, bint levelled=False):
        a, e, b, f = self.coefficients = coefficients
        cdef Scaling scaling = LEVELLED if levelled else BALANCED
        cdef Problem problem = problem_of(form, view_of(a), view_of(e), view_of(b), view_of(f))
        cdef Arena arena = counting_arena()
        cdef Solver solver
        carve_factors(&self.factors, &arena, &problem)
        self.owner = allocate(&arena, arena.used)
        carve_factors(&self.factors, &arena, &problem)
        _scratch = start_solver(&solver, &problem, -1)
        with nogil:
            if factor(&self.factors, &solver.scratch, scaling) >= OK and problem.lyapunov:
                self.stable = judge_stability(&self.factors, solver.scratch.linear) == OK
        raise_interruption()

    @property
    def dtype(self):
        return self.coefficients[0].dtype

    @property
    def levelled(self):
        return self.factors.sides[0].levelled

    @property
    def status(self):
        return <int>self.factors.status

    @property
    def margin(self):
        return self.factors.margin


@cython.final
cdef class Worker:
    """One thread's solver for stacks of equations. With `root`, q holds B and x receives the Cholesky factor."""

    cdef Stack coefficients[4]
    cdef Stack q, x
    cdef Solver solver
    cdef Factors borrowed
    cdef bint adjoint, root
    cdef object owners

    def __init__(self, int form, coefficients, q, x, *, bint require_stable=False, bint reused=False, bint root=False,
                 bint adjoint=False, Factorization factored=None):
        cdef int k
        for k in range(4):
            read_stack(coefficients[k], &self.coefficients[k])
        read_stack(q, &self.q)
        read_stack(x, &self.x)
        cdef Problem problem = problem_of(form, self.coefficients[0].first, self.coefficients[1].first,
                                          self.coefficients[2].first, self.coefficients[3].first)
        require_sides(&problem, self.q.first, self.x.first, root)
        require_batch(&self.q, &self.x)
        for k in range(4):
            require_batch(&self.coefficients[k], &self.x)
        problem.require_stable, problem.reused = require_stable or root, reused
        self.adjoint, self.root = adjoint, root
        workspace = start_solver(&self.solver, &problem, self.q.first.cols if root else -1)
        self.owners = coefficients, q, x, factored, workspace
        if factored is not None:
            for k in range(2):
                require_matrix(factored.factors.problem.pencils[k][0], problem.kind, problem.pencils[k][0].rows,
                               problem.pencils[k][0].rows)
            self.borrowed, self.solver.factors = factored.factors, &self.borrowed
            if root and self.borrowed.status >= OK and not factored.stable:
                self.borrowed.status = NOT_STABLE

    cdef Status solve_member(self, Py_ssize_t index) noexcept nogil:
        cdef Problem *problem = &self.solver.own.problem
        cdef int k, right = 0 if problem.lyapunov else 2
        for k in range(2):
            problem.pencils[0][k].data = member(&self.coefficients[k], index).data
            problem.pencils[1][k].data = member(&self.coefficients[right + k], index).data
        if self.root:
            return solve_cholesky(&self.solver, self.adjoint, member(&self.q, index), member(&self.x, index))
        return solve(&self.solver, self.adjoint, member(&self.q, index), member(&self.x, index))

    def run(self, Py_ssize_t start, Py_ssize_t stop, statuses):
        cdef int8_t *results = statuses_of(statuses, &self.x, start, stop)
        cdef Py_ssize_t index
        with nogil:
            for index in range(start, stop):
                results[index] = self.solve_member(index)
        raise_interruption()

    cdef const Factors *last_used(self) noexcept:
        if self.solver.own.sides[0].reduced:
            return &self.solver.own
        return self.solver.factors

    @property
    def doubt(self):
        return <int>self.solver.doubt

    @property
    def condition(self):
        return self.last_used().condition

    @property
    def margin(self):
        return self.solver.factors.margin

    @property
    def eigenvalues(self):
        """The eigenvalues of the left and the right pencil that come nearest to making the last equation singular."""
        cdef const Factors *factors = self.last_used()
        return (eigenvalue_of(&factors.sides[0], factors.pair[0]),
                eigenvalue_of(&factors.sides[factors.right], factors.pair[1]))
