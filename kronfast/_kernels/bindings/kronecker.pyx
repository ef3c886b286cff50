"""Python's entry to the Kronecker kernels."""

cimport cython
from cpython.buffer cimport PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int8_t

from kronfast._kernels.base.core cimport OK, Arena, Status, View, counting_arena, take, transposed
from kronfast._kernels.base.dense cimport copy, largest
from kronfast._kernels.base.scalars cimport exponent_of, item_size
from kronfast._kernels.bindings.buffers cimport (
    Stack, allocate, entries_of, member, read_stack, require_batch, require_matrix, statuses_of, view_of,
)
from kronfast._kernels.kronecker cimport assembly, modes
from kronfast._kernels.kronecker.driver cimport (
    KronFactors, assess_factors, carve_factors, factor_all, solve_factored, solve_work,
)
from kronfast._kernels.kronecker.factoring cimport UNSTRUCTURED, Structure, factor_matrix
from kronfast._kernels.kronecker.modes cimport MOST_FACTORS
from kronfast._kernels.kronecker.substitution cimport Triangles

from kronfast._kernels.bindings.buffers cimport (
    Stack, allocate, entries_of, member, read_stack, require_batch, require_matrix, statuses_of, view_of,
)

from math import prod

import numpy as np

cdef object ndarray = np.ndarray, empty = np.empty

cdef enum:
    # Doubles of workspace that a call keeps on its stack, which spares a small solve an allocation.
    SMALL_WORK = 1024
    # Beyond this many entries, the general wrapper costs nothing beside the product.
    LARGEST_QUICK_PRODUCT = 1 << 18


cdef int read_factors(object factors, View *views) except -1:
    if not 0 < len(factors) <= MOST_FACTORS:
        raise ValueError(f"factors has {len(factors)} matrices, and 1 to {MOST_FACTORS} are supported")
    for i, factor in enumerate(factors):
        views[i] = view_of(factor)
        require_matrix(views[i], views[0].kind, views[i].rows, views[i].cols)
    return len(factors)


def kron(a, b, out):
    """out = A ⊗ B, for C-contiguous matrices."""
    cdef View left = view_of(a), right = view_of(b), result = view_of(out)
    entries_of(a, result.kind, left.rows * left.cols, False)
    entries_of(b, result.kind, right.rows * right.cols, False)
    entries_of(out, result.kind, result.rows * result.cols, True)
    require_matrix(result, result.kind, left.rows * right.rows, left.cols * right.cols)
    with nogil:
        assembly.kron(left, right, result)


def khatri_rao(a, b, out):
    """The Khatri-Rao products of stacks of C-contiguous matrices."""
    cdef Stack left, right, result
    cdef Py_ssize_t count = 1, i
    read_stack(a, &left)
    read_stack(b, &right)
    read_stack(out, &result)
    require_matrix(right.first, left.first.kind, right.first.rows, left.first.cols)
    require_matrix(result.first, left.first.kind, left.first.rows * right.first.rows, left.first.cols)
    require_batch(&left, &result)
    require_batch(&right, &result)
    for i in range(result.axes):
        count *= result.shape[i]
    with nogil:
        for i in range(count):
            assembly.khatri_rao(member(&left, i), member(&right, i), member(&result, i))


def range_shifts(factors):
    """The powers of two that keep the partial products of these arrays in range, or None where they need none."""
    cdef View views[MOST_FACTORS]
    cdef int shifts[MOST_FACTORS]
    cdef Py_ssize_t count = read_factors(factors, views)
    return [shift for shift in shifts[:count]] if modes.find_shifts(count, views, shifts) else None


def kron_matmul(factors, b, out, Py_ssize_t columns, int threads=1, Py_ssize_t slabs=1):
    """out = (A₁⊗…⊗A_d) b on each slab, for C-contiguous b and out that are read as (slabs, N, columns)."""
    cdef View views[MOST_FACTORS]
    cdef int shifts[MOST_FACTORS]
    cdef Py_ssize_t count = read_factors(factors, views), rows = slabs * columns, cols = rows, i
    cdef Arena work
    for i in range(count):
        rows, cols = rows * views[i].rows, cols * views[i].cols
    cdef char *source = entries_of(b, views[0].kind, cols, False)
    cdef char *target = entries_of(out, views[0].kind, rows, True)
    cdef bint shifted = modes.find_shifts(count, views, shifts)
    _owner = allocate(&work, modes.kron_matmul_work(count, views, shifted, slabs, columns, threads))
    with nogil:
        modes.kron_matmul(count, views, &shifts[0] if shifted else NULL, slabs, columns, source, target, work.base,
                          threads)


@cython.final
cdef class KronProduct:
    """The quickest way to one product, for an iterative solver that asks for thousands of small ones."""

    cdef View *views
    cdef Py_ssize_t count, cols
    cdef size_t work
    cdef object factors, owner, shape, dtype

    def __init__(self, factors):
        cdef Arena arena
        cdef int shifts[MOST_FACTORS]
        rows, cols = prod([x.shape[0] for x in factors]), prod([x.shape[1] for x in factors])
        if max(rows, cols) > LARGEST_QUICK_PRODUCT or any([type(x) is not ndarray for x in factors]):
            return
        self.owner = allocate(&arena, len(factors) * sizeof(View))
        self.views = <View *>arena.base
        self.count = read_factors(factors, self.views)
        if modes.find_shifts(self.count, self.views, shifts):
            return
        self.work = modes.kron_matmul_work(self.count, self.views, False, 1, 1)
        self.factors, self.shape, self.cols, self.dtype = factors, (rows,), cols, factors[0].dtype

    def apply_to_vector(self, x):
        """K x for a small dense K and a contiguous vector of its type and size. Otherwise None."""
        cdef Py_buffer source, target
        cdef double small[SMALL_WORK]
        cdef Arena work
        if type(x) is not ndarray or x.dtype is not self.dtype:
            return None
        PyObject_GetBuffer(x, &source, PyBUF_STRIDES)
        cdef bint fits = (source.ndim == 1 and source.shape[0] == self.cols and source.strides[0] == source.itemsize
                          and <size_t>source.buf % min(source.itemsize, 8) == 0)
        PyBuffer_Release(&source)
        if not fits:
            return None
        y, work.base = empty(self.shape, self.dtype), <char *>small
        if self.work > sizeof(small):
            _owner = allocate(&work, self.work)
        PyObject_GetBuffer(y, &target, PyBUF_WRITABLE)
        with nogil:
            modes.kron_matmul(self.count, self.views, NULL, 1, 1, source.buf, target.buf, work.base)
        PyBuffer_Release(&target)
        return y


@cython.final
cdef class KronFactorization:
    """The triangular factors of each matrix in a Kronecker product."""

    cdef KronFactors product
    cdef View *views
    cdef object owner
    cdef readonly object matrices, structures
    cdef readonly int status

    def __init__(self, factors, structures, int threads=1):
        cdef View views[MOST_FACTORS]
        cdef Structure known[MOST_FACTORS]
        cdef Py_ssize_t count = read_factors(factors, views), i
        cdef Arena arena = counting_arena()
        for i in range(count):
            require_matrix(views[i], views[0].kind, views[i].rows, views[i].rows)
        take(&arena, count * sizeof(View))
        carve_factors(&self.product, &arena, count, views)
        self.matrices, self.structures, self.owner = factors, structures, allocate(&arena, arena.used)
        self.views = <View *>take(&arena, count * sizeof(View))
        carve_factors(&self.product, &arena, count, views)
        for i in range(count):
            self.views[i], known[i] = views[i], <Structure><int>structures[i]
        with nogil:
            self.status = factor_all(&self.product, views, known, threads)

    @property
    def culprit(self):
        return self.product.culprit

    @property
    def condition(self):
        return self.product.condition

    @property
    def exponent(self):
        """About the power of two by which the first factor multiplies."""
        return exponent_of(largest(self.views[0]))

    def determinant_parts(self):
        """The first factor's determinant as (pivots, sign, e), for sign·2^e·Π pivots. The status must be no failure."""
        cdef const Triangles *factor = &self.product.factors[0]
        cdef Py_ssize_t n = factor.n, i, size = item_size(self.product.kind), interchanges = 0, exponent = 0
        pivots = empty(n, self.matrices[0].dtype)
        copy(View(<char *>factor.entries, n, 1, (n + 1) * size, size, self.product.kind, False), view_of(pivots), 0)
        for i in range(n):
            interchanges += factor.pivots != NULL and factor.pivots[i] != i + 1
            exponent += -(factor.row_powers[i] + factor.col_powers[i]) if factor.equilibrated else factor.exponent
        return pivots, 1 - 2 * (interchanges % 2), exponent

    def estimate(self):
        """Replace the bound in `condition` by an estimate, and return it."""
        if self.status < OK:
            return float("inf")
        if self.product.order:
            assess_factors(&self.product, True)
        return self.product.condition

    def solve(self, b, x, Py_ssize_t columns, int threads=1, Py_ssize_t slabs=1):
        """Solve for a vector or matrix b, read row by row, into a C-contiguous x. Return the status."""
        cdef View source = view_of(b)
        cdef Py_ssize_t entries = slabs * self.product.order * columns
        cdef char *target = entries_of(x, self.product.kind, entries, True)
        if self.status < OK:
            return self.status
        cdef View flattened = View(NULL, source.rows * source.cols, 1, 0, 0, source.kind, False)
        require_matrix(flattened, self.product.kind, entries, 1)
        cdef Arena work
        cdef Status status
        cdef double small[SMALL_WORK]
        cdef size_t size = solve_work(self.product.count, self.views, slabs * columns, threads)
        work.base = <char *>small
        if size > sizeof(small):
            _owner = allocate(&work, size)
        with nogil:
            status = solve_factored(&self.product, source, target, slabs, columns, work.base, threads)
        return <int>status


@cython.final
cdef class AxbBatch:
    """One thread's solver for stacks of equations A X B = C. A factor that does not change is kept."""

    cdef Stack a, b, c, x
    cdef KronFactors product
    cdef char *factored[2]
    cdef Status factor_status[2]
    cdef void *work
    cdef object arrays, owner

    def __init__(self, a, b, c, x):
        cdef View views[2]
        cdef Arena arena = counting_arena()
        self.arrays = a, b, c, x
        read_stack(a, &self.a)
        read_stack(b, &self.b)
        read_stack(c, &self.c)
        read_stack(x, &self.x)
        cdef View result = self.x.first
        require_matrix(self.a.first, result.kind, result.rows, result.rows)
        require_matrix(self.b.first, result.kind, result.cols, result.cols)
        require_matrix(self.c.first, result.kind, result.rows, result.cols)
        require_batch(&self.a, &self.x)
        require_batch(&self.b, &self.x)
        require_batch(&self.c, &self.x)
        entries_of(x, result.kind, x.size, True)
        views[0], views[1] = self.a.first, self.b.first
        carve_factors(&self.product, &arena, 2, views)
        take(&arena, solve_work(2, views, 1, 1))
        self.owner = allocate(&arena, arena.used)
        carve_factors(&self.product, &arena, 2, views)
        self.work = take(&arena, solve_work(2, views, 1, 1))

    cdef Status solve_member(self, Py_ssize_t index) noexcept nogil:
        cdef View matrix
        cdef Status condition, status
        cdef Py_ssize_t side
        for side in range(2):
            matrix = transposed(member(&self.b, index)) if side else member(&self.a, index)
            if matrix.data != self.factored[side]:
                self.factored[side] = matrix.data
                self.factor_status[side] = factor_matrix(&self.product.factors[side], matrix, UNSTRUCTURED, 2)
            if self.factor_status[side] != OK:
                self.product.culprit = side
                return self.factor_status[side]
        condition = assess_factors(&self.product)
        status = solve_factored(&self.product, member(&self.c, index), member(&self.x, index).data, 1, 1,
                                self.work, 1)
        return condition if status == OK else status

    def run(self, Py_ssize_t start, Py_ssize_t stop, statuses):
        cdef int8_t *results = statuses_of(statuses, &self.x, start, stop)
        cdef Py_ssize_t index
        with nogil:
            for index in range(start, stop):
                results[index] = self.solve_member(index)

    @property
    def culprit(self):
        return self.product.culprit

    @property
    def condition(self):
        return self.product.condition
