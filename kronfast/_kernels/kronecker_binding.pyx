"""Python's entry to the Kronecker kernels. The wrappers have checked every type and shape."""

cimport cython
from cpython.buffer cimport PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int8_t

from kronfast._kernels cimport modes, products
from kronfast._kernels.buffers cimport Stack, allocate, member, read_stack, view_of
from kronfast._kernels.core cimport OK, Arena, Status, View, counting_arena, take, transposed
from kronfast._kernels.kron_solve cimport (
    UNSTRUCTURED, KronFactors, Structure, assess_factors, carve_factors, factor_all, factor_one, solve_factored,
    solve_work,
)
from kronfast._kernels.modes cimport MOST_FACTORS

from math import prod

import numpy as np

cdef object ndarray = np.ndarray, empty = np.empty

cdef enum:
    # Doubles of workspace that a call keeps on its stack, which spares a small solve an allocation.
    SMALL_WORK = 1024
    # Beyond this many entries, the general wrapper costs nothing beside the product.
    LARGEST_QUICK_PRODUCT = 1 << 18


cdef int read_factors(object factors, View *views) except -1:
    if len(factors) > MOST_FACTORS:
        raise ValueError(f"factors has {len(factors)} matrices, and at most {MOST_FACTORS} are supported")
    for i, factor in enumerate(factors):
        views[i] = view_of(factor)
    return len(factors)


def kron(a, b, out):
    """out = A ⊗ B, for C-contiguous matrices."""
    cdef View left = view_of(a), right = view_of(b), result = view_of(out)
    with nogil:
        products.kron(left, right, result)


def khatri_rao(a, b, out):
    """The Khatri-Rao products of stacks of C-contiguous matrices."""
    cdef Stack left, right, result
    cdef Py_ssize_t count = 1, i
    read_stack(a, &left)
    read_stack(b, &right)
    read_stack(out, &result)
    for i in range(result.axes):
        count *= result.shape[i]
    with nogil:
        for i in range(count):
            products.khatri_rao(member(&left, i), member(&right, i), member(&result, i))


def kron_matmul(factors, b, out, Py_ssize_t columns, int threads=1):
    """out = (A₁⊗…⊗A_d) b, for C-contiguous b and out."""
    cdef View views[MOST_FACTORS]
    cdef Py_ssize_t count = read_factors(factors, views)
    cdef View source = view_of(b), target = view_of(out)
    cdef Arena work
    _owner = allocate(&work, modes.kron_matmul_work(count, views, 1, columns, threads))
    with nogil:
        modes.kron_matmul(count, views, 1, columns, source.data, target.data, work.base, threads)


def mode_product(factor, x, out, Py_ssize_t before, Py_ssize_t after):
    """Apply a matrix along the middle axis of a C-contiguous x of shape (before, n, after)."""
    cdef View matrix = view_of(factor), source = view_of(x), target = view_of(out)
    cdef Arena work
    _owner = allocate(&work, modes.kron_matmul_work(1, &matrix, before, after))
    with nogil:
        modes.kron_matmul(1, &matrix, before, after, source.data, target.data, work.base)


@cython.final
cdef class KronProduct:
    """The quickest way to one product, for an iterative solver that asks for thousands of small ones."""

    cdef View *views
    cdef Py_ssize_t count, cols
    cdef size_t work
    cdef object factors, owner, shape, dtype

    def __init__(self, factors):
        cdef Arena arena
        rows, cols = prod([x.shape[0] for x in factors]), prod([x.shape[1] for x in factors])
        if max(rows, cols) > LARGEST_QUICK_PRODUCT or any([type(x) is not ndarray for x in factors]):
            return
        self.owner = allocate(&arena, len(factors) * sizeof(View))
        self.views = <View *>arena.base
        self.count = read_factors(factors, self.views)
        self.work = modes.kron_matmul_work(self.count, self.views, 1, 1)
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
            modes.kron_matmul(self.count, self.views, 1, 1, source.buf, target.buf, work.base)
        PyBuffer_Release(&target)
        return y


@cython.final
cdef class KronFactorization:
    """The triangular factors of each matrix in a Kronecker product."""

    cdef KronFactors product
    cdef View *views
    cdef object matrices, owner
    cdef readonly int status

    def __init__(self, factors, structures, int threads=1):
        cdef View views[MOST_FACTORS]
        cdef Structure known[MOST_FACTORS]
        cdef Py_ssize_t count = read_factors(factors, views), i
        cdef Arena arena = counting_arena()
        take(&arena, count * sizeof(View))
        carve_factors(&self.product, &arena, count, views)
        self.matrices, self.owner = factors, allocate(&arena, arena.used)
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
        """The power of two that was taken out of the first factor."""
        return self.product.factors[0].exponent

    def estimate(self):
        """Replace the bound in `condition` by an estimate, and return it."""
        assess_factors(&self.product, True)
        return self.product.condition

    def solve(self, b, x, Py_ssize_t columns, int threads=1, Py_ssize_t slabs=1):
        """Solve for a vector or matrix b, read row by row, into a C-contiguous x. Return the status."""
        cdef View source = view_of(b), target = view_of(x)
        cdef Arena work
        cdef Status status
        cdef double small[SMALL_WORK]
        cdef size_t size = solve_work(self.product.count, self.views, slabs * columns, threads)
        work.base = <char *>small
        if size > sizeof(small):
            _owner = allocate(&work, size)
        with nogil:
            status = solve_factored(&self.product, source, target.data, slabs, columns, work.base, threads)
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
                self.factor_status[side] = factor_one(&self.product, side, matrix, UNSTRUCTURED)
            if self.factor_status[side] != OK:
                self.product.culprit = side
                return self.factor_status[side]
        condition = assess_factors(&self.product)
        status = solve_factored(&self.product, member(&self.c, index), member(&self.x, index).data, 1, 1,
                                self.work, 1)
        return condition if status == OK else status

    def run(self, Py_ssize_t start, Py_ssize_t stop, statuses):
        cdef int8_t *results = <int8_t *>view_of(statuses).data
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
