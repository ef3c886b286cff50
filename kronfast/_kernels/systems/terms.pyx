"""Sums of terms L op(X) Rᴴ, and their adjoints. With a conjugate, the adjoint is for the product Re tr(XᴴY)."""

from libc.math cimport sqrt
from libc.string cimport memcpy

from kronfast._kernels.base.arenas cimport Arena, check_fences, room_for_entries, take_entries
from kronfast._kernels.base.dense cimport combine, euclidean_norm, load, set_probe, set_zero
from kronfast._kernels.base.factorizations cimport multiply_triangle, solve_triangle
from kronfast._kernels.base.products cimport multiply
from kronfast._kernels.base.scalars cimport Kind, kind_of, scalar
from kronfast._kernels.base.views cimport View, column_major, is_identity, transposed

cdef enum:
    # trmm takes 0.55 of gemm's time at large orders. Below this one, the copy that it needs undoes that.
    SMALLEST_TRMM = 48
    # Power steps for ‖S‖₂. It only sets the level of rounding in a stopping test, so a factor of 2 is harmless.
    NORM_STEPS = 2


cdef size_t term_bytes(const Term *term, Kind kind) noexcept nogil:
    return 2 * room_for_entries(partial_entries(term), kind)


cdef inline Py_ssize_t partial_entries(const Term *term) noexcept nogil:
    # The smaller of the two possible intermediates is no larger than the larger of the unknown and the result.
    return max(term.left.cols * term.right.cols, term.left.rows * term.right.rows)


cdef inline bint uses_trmm(const Coefficient *a) noexcept nogil:
    return a.upper and a.rows >= SMALLEST_TRMM


cdef inline void multiply_side(const Coefficient *a, bint on_left, bint adjoint, Py_ssize_t other, double alpha,
                               const scalar *x, double beta, scalar *y) noexcept nogil:
    """y = α A x + β y or α x Aᴴ + β y, with Aᴴ for A in the adjoint. `other` is the dimension that stays."""
    cdef const scalar *entries = <const scalar *>a.entries
    cdef Py_ssize_t outer = a.cols if adjoint else a.rows, inner = a.rows if adjoint else a.cols
    cdef char trans = c'C' if adjoint == on_left else c'N'
    if is_identity(entries):
        combine(outer * other, alpha, x, beta, y, y)
    elif uses_trmm(a) and beta == 0 and other:
        if x != y:
            memcpy(y, x, outer * other * sizeof(scalar))
        if on_left:
            multiply_triangle(c'L', trans, outer, other, alpha, entries, a.rows, y, outer)
        else:
            multiply_triangle(c'R', trans, other, outer, alpha, entries, a.rows, y, other)
    elif on_left:
        multiply(trans, c'N', outer, other, inner, alpha, entries, a.rows, x, inner, beta, y, outer)
    else:
        multiply(c'N', trans, other, outer, inner, alpha, x, other, entries, a.rows, beta, y, other)


cdef inline void load_operand(const Term *term, Py_ssize_t rows, Py_ssize_t cols, const scalar *x,
                              scalar *target) noexcept nogil:
    """target = op(x), for an x of this shape."""
    cdef View view = column_major(x, kind_of(x), rows, cols, rows)
    view.conjugate = term.conjugate
    view = transposed(view) if term.transpose else view
    load(view, target, view.rows, 0)


cdef void apply_term(const Term *term, bint adjoint, double alpha, const scalar *x, double beta, scalar *y,
                     Arena work) noexcept nogil:
    """y = α·term(x) + β y."""
    cdef Py_ssize_t m = term.left.cols, n = term.right.cols, p = term.left.rows, q = term.right.rows
    cdef scalar *partial = take_entries(&work, partial_entries(term), y)
    cdef scalar *reordered = take_entries(&work, partial_entries(term), y)  # op(x), or what op turns into the result
    cdef bint reorders = term.transpose or term.conjugate
    if adjoint:
        m, n, p, q = p, q, m, n
    elif reorders:
        load_operand(term, n if term.transpose else m, m if term.transpose else n, x, reordered)
        x = reordered
    cdef bint left_first = p * n <= m * q
    cdef const Coefficient *first = &term.left if left_first else &term.right
    cdef const Coefficient *second = &term.right if left_first else &term.left
    if not is_identity(first.entries):
        multiply_side(first, left_first, adjoint, n if left_first else m, 1, x, 0, partial)
        x = partial
    if adjoint and reorders:
        multiply_side(second, not left_first, adjoint, p if left_first else q, 1, x, 0, reordered)
        load_operand(term, p, q, reordered, partial)
    elif uses_trmm(second):
        multiply_side(second, not left_first, adjoint, p if left_first else q, 1, x, 0, partial)
    else:
        multiply_side(second, not left_first, adjoint, p if left_first else q, alpha, x, beta, y)
        return
    combine(p * q, alpha, partial, beta, y, y)


cdef void apply_operator(const Operator *op, bint adjoint, double alpha, const scalar *x, double beta,
                         scalar *y) noexcept nogil:
    """y = α S x + β y, or the same with Sᴴ."""
    cdef Py_ssize_t size = op.unknown_size if adjoint else op.equation_size, i
    cdef const Term *term
    if beta == 0:
        set_zero(size, 1, y, size)
    elif beta != 1:
        combine(size, beta, y, 0, y, y)
    for i in range(op.count):
        term = &op.terms[i]
        apply_term(term, adjoint, alpha, x + (term.equation if adjoint else term.unknown), 1,
                   y + (term.unknown if adjoint else term.equation), op.work)
    check_fences(op.work)


cdef double estimate_norm(const Operator *op, scalar *x, scalar *y) noexcept nogil:
    """A lower estimate of ‖S‖₂, with room for the unknowns in x and for the equations in y."""
    cdef double size = 0
    set_probe(op.unknown_size, x)
    for _ in range(NORM_STEPS):
        size = euclidean_norm(op.unknown_size, x)
        if size == 0:
            return 0
        apply_operator(op, False, 1 / size, x, 0, y)
        apply_operator(op, True, 1, y, 0, x)
    return sqrt(euclidean_norm(op.unknown_size, x))


cdef void leave_metric(const Term *metric, Py_ssize_t size, const scalar *y, scalar *x) noexcept nogil:
    """X = L⁻¹ Y R⁻ᴴ: from the unknown of the preconditioned system to the caller's."""
    cdef Py_ssize_t m = metric.left.rows, n = metric.right.rows
    memcpy(x, y, size * sizeof(scalar))
    if not is_identity(metric.left.entries):
        solve_triangle(c'L', c'N', m, n, <const scalar *>metric.left.entries, m, x, m)
        solve_triangle(c'R', c'C', m, n, <const scalar *>metric.right.entries, n, x, m)
