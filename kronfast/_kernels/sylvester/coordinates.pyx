"""Between the caller's coordinates and those of the reduced equation, and the residual in the caller's."""

from libc.limits cimport INT_MAX, INT_MIN
from libc.math cimport sqrt
from libc.string cimport memcpy

from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.dense cimport combine, copy, euclidean_norm, largest, load, mirror_upper
from kronfast._kernels.base.products cimport multiply, multiply_upper
from kronfast._kernels.base.scalars cimport (
    Kind, conj, epsilon, excess_exponent, exponent_of, is_single, kind_of, magnitude, scalar, shifted,
)
from kronfast._kernels.base.views cimport View, column_major, is_identity
from kronfast._kernels.schur.pencil cimport Pencil
from kronfast._kernels.sylvester.equation cimport (
    Factors, Problem, right_index, room_for_coefficient, room_for_solution, take_coefficient, take_solution, term_sign,
)

# The share of the promised residual that a checked solution may have. The rest is for the rounding of the check.
cdef double ACCEPTED_SHARE = 0.5


cdef Indexing indexing_of(const Pencil *side, bint equations) noexcept nogil:
    """For the right side of the equation, or for its unknown."""
    cdef Indexing indexing = Indexing(NULL, NULL)
    if side.permuted:
        indexing.order = side.order
    if side.balanced:
        indexing.exponents = side.rows if equations else side.cols
    return indexing


cdef inline bint is_plain(Indexing rows, Indexing cols) noexcept nogil:
    return rows.order == NULL and rows.exponents == NULL and cols.order == NULL and cols.exponents == NULL


cdef inline Py_ssize_t place(Indexing indexing, Py_ssize_t i) noexcept nogil:
    return i if indexing.order == NULL else indexing.order[i]


cdef inline int power(Indexing indexing, Py_ssize_t i) noexcept nogil:
    return 0 if indexing.exponents == NULL else indexing.exponents[i]


cdef int scattered_exponent(Py_ssize_t m, Py_ssize_t n, const scalar *y, Indexing rows, Indexing cols,
                            int *bottom) noexcept nogil:
    """The exponent of the largest entry once the indexings' powers are applied, which no float may be able to hold.

    That of the smallest nonzero entry goes to `bottom`, unless that is null.
    """
    cdef Py_ssize_t i, j
    cdef int highest = INT_MIN, lowest = INT_MAX, exponent
    for j in range(n):
        for i in range(m):
            if y[i + j * m] != 0:
                exponent = power(rows, i) + power(cols, j) + exponent_of(magnitude(y[i + j * m]))
                highest, lowest = max(highest, exponent), min(lowest, exponent)
    if bottom != NULL:
        bottom[0] = 0 if highest == INT_MIN else lowest
    return 0 if highest == INT_MIN else highest


cdef inline int placement(Kind kind, int span, int attempt) noexcept nogil:
    """The exponent to which the largest entry of a right side is brought, whose exponents have this span."""
    # A solve may multiply by the reciprocal of two safe coefficients and by the condition. It may divide by as much.
    cdef int headroom = 72 if is_single(kind) else 700
    # Just above underflow, with the digits of the largest entries intact.
    cdef int lowest = -96 if is_single(kind) else -960
    return min(max(span - headroom, 0), headroom) if attempt == 0 else 0 if attempt == 1 else lowest


cdef void reorder(View source, Indexing rows, Indexing cols, scalar *y) noexcept nogil:
    cdef Py_ssize_t m = source.rows, i, j
    cdef scalar x
    if rows.order == NULL and cols.order == NULL:
        load(source, y, m, 0)
        return
    for j in range(source.cols):
        for i in range(m):
            x = (<scalar *>(source.data + place(rows, i) * source.row_stride + place(cols, j) * source.col_stride))[0]
            y[i + j * m] = conj(x) if source.conjugate else x


cdef void rescale(Py_ssize_t m, Py_ssize_t n, Indexing rows, Indexing cols, int exponent, scalar *y) noexcept nogil:
    cdef Py_ssize_t i, j
    for j in range(n if exponent or rows.exponents != NULL or cols.exponents != NULL else 0):
        for i in range(m):
            y[i + j * m] = shifted(y[i + j * m], power(rows, i) + power(cols, j) + exponent)


cdef int gather(View source, double top, Indexing rows, Indexing cols, int attempt, scalar *y) noexcept nogil:
    """Copy a matrix whose largest entry is `top` to y·2^e, and return e. Each later attempt makes y smaller."""
    cdef int exponent = 0, bottom = 0
    reorder(source, rows, cols, y)
    if attempt or excess_exponent(top, source.kind) or rows.exponents != NULL or cols.exponents != NULL:
        exponent = scattered_exponent(source.rows, source.cols, y, rows, cols, &bottom)
        exponent -= placement(source.kind, exponent - bottom, attempt)
        rescale(source.rows, source.cols, rows, cols, -exponent, y)
    return exponent


cdef void load_coefficient(const Pencil *side, View source, int k, scalar *a) noexcept nogil:
    """Matrix k of a side's pencil, as it was prepared and before it was reduced."""
    reorder(source, indexing_of(side, True), indexing_of(side, False), a)
    rescale(side.n, side.n, indexing_of(side, True), indexing_of(side, False), -side.exponent[k], a)


cdef void scatter(const scalar *y, Indexing rows, Indexing cols, int exponent, View target) noexcept nogil:
    """Write y·2^exponent in the caller's coordinates."""
    cdef Py_ssize_t m = target.rows, i, j
    if is_plain(rows, cols):
        copy(column_major(y, target.kind, m, target.cols, m), target, exponent)
        return
    for j in range(target.cols):
        for i in range(m):
            (<scalar *>(target.data + place(rows, i) * target.row_stride + place(cols, j) * target.col_stride))[0] = (
                shifted(y[i + j * m], power(rows, i) + power(cols, j) + exponent))


cdef void change_basis(const Factors *factors, bint adjoint, bint entering, bint hermitian, scalar *y,
                       Arena work) noexcept nogil:
    """C = Uᴴ Q U′ on entering, and X = Z Y Z′ᴴ on leaving. The adjoint equation swaps U and Z.

    It needs room for a solution.
    """
    cdef scalar *half_changed = take_solution(&work, factors, y)
    cdef const Pencil *left = &factors.sides[0]
    cdef const Pencil *right = &factors.sides[factors.right]
    cdef const scalar *before = <const scalar *>(left.u if entering != adjoint else left.z)
    cdef const scalar *after = <const scalar *>(right.u if entering != adjoint else right.z)
    cdef char first = c'C' if entering else c'N', second = c'N' if entering else c'C'
    cdef Py_ssize_t m = left.n, n = right.n
    if left.has_basis:
        multiply(first, c'N', m, n, m, 1, before, m, y, m, 0, half_changed, m)
    elif right.has_basis:
        memcpy(half_changed, y, m * n * sizeof(scalar))
    if right.has_basis and hermitian:
        multiply_upper(c'N', second, n, n, 1, half_changed, n, after, n, 0, y, n)
        mirror_upper(n, y, n)
    elif right.has_basis:
        multiply(c'N', second, m, n, n, 1, half_changed, m, after, n, 0, y, m)
    elif left.has_basis:
        memcpy(y, half_changed, m * n * sizeof(scalar))


cdef size_t bound_bytes(const Problem *problem) noexcept nogil:
    return 2 * room_for_solution(problem) + room_for_coefficient(problem)


cdef bint meets_bound(const Factors *factors, bint adjoint, const scalar *x, int x_exponent, View q, int q_exponent,
                      Arena work) noexcept nogil:
    """Whether the residual of X = x·2^x_exponent has the norm that is promised for it. Q is q·2^q_exponent."""
    cdef Py_ssize_t m = q.rows, n = q.cols
    cdef scalar *residual = take_solution(&work, factors, x)
    cdef scalar *left_product = take_solution(&work, factors, x)
    cdef scalar *coefficient = take_coefficient(&work, factors, x)
    cdef const scalar *partial
    cdef View matrices[2][2]
    cdef int exponents[2][2]
    cdef int k, side, common = exponent_of(largest(q)) + q_exponent
    cdef double weight, term_norm, x_norm = euclidean_norm(m * n, x), top
    cdef bint vanishes[2]
    for k in range(2):
        matrices[k][0] = factors.problem.pencils[0][k]
        matrices[k][1] = factors.problem.pencils[1][right_index(factors.problem.form, k)]
        vanishes[k] = x_norm == 0
        for side in range(2):
            top = 1 if is_identity(matrices[k][side].data) else largest(matrices[k][side])
            exponents[k][side], vanishes[k] = exponent_of(top), vanishes[k] or top == 0
        if not vanishes[k]:
            common = max(common, exponents[k][0] + exponents[k][1] + x_exponent)
    load(q, residual, m, q_exponent - common)
    cdef double size = euclidean_norm(m * n, residual)
    for k in range(2):
        if vanishes[k]:
            continue
        weight = shifted(term_sign(factors.problem.form, k), exponents[k][0] + exponents[k][1] + x_exponent - common)
        partial, term_norm = x, abs(weight) * x_norm
        if not is_identity(matrices[k][0].data):
            load(matrices[k][0], coefficient, m, -exponents[k][0])
            multiply(<char>(c'C' if adjoint else c'N'), c'N', m, n, m, 1, coefficient, m, x, m, 0,
                     left_product, m)
            partial, term_norm = left_product, term_norm * euclidean_norm(m * m, coefficient)
        if not is_identity(matrices[k][1].data):
            load(matrices[k][1], coefficient, n, -exponents[k][1])
            multiply(c'N', <char>(c'N' if adjoint else c'C'), m, n, n, -weight, partial, m, coefficient, n, 1,
                     residual, m)
            term_norm *= euclidean_norm(n * n, coefficient)
        else:
            combine(m * n, 1, residual, -weight, partial, residual)
        size += term_norm
    size *= max(10, 3 * sqrt(<double>max(m, n))) * epsilon(kind_of(x))
    return euclidean_norm(m * n, residual) <= ACCEPTED_SHARE * size
