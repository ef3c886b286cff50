"""The equation on quasi-triangular sides, halved recursively so that gemm does nearly all of the arithmetic.

In the formulas, index 2 is the half that is solved first: the later one, or for the adjoint the earlier.
"""

from kronfast._kernels.base.arenas cimport Arena, room_for, take_entries
from kronfast._kernels.base.dense cimport add_adjoint, combine, load, set_zero
from kronfast._kernels.base.products cimport multiply
from kronfast._kernels.base.scalars cimport kind_of, scalar
from kronfast._kernels.base.views cimport adjoint_of, column_major, is_identity
from kronfast._kernels.schur.pencil cimport Pencil
from kronfast._kernels.sylvester.equation cimport Factors, Problem, right_index, room_for_solution
from kronfast._kernels.sylvester.leaves cimport LEAF, NO_ZERO_PIVOT, Span, Terms, solve_leaf

cdef struct Recursion:
    Terms terms
    Py_ssize_t leaf
    bint left_decoupled, right_decoupled
    Arena work


cdef inline void halve(const scalar *t, Py_ssize_t ld, Span whole, bint adjoint, Span *rest,
                       Span *first) noexcept nogil:
    """Split near the middle, but not through a 2×2 block."""
    cdef Py_ssize_t size = whole.size // 2 if whole.size <= LEAF else (whole.size + 7) // 8 * 4
    cdef Py_ssize_t middle = whole.start + size
    if t[middle + (middle - 1) * ld] != 0:
        size += -1 if size > 1 else 1
    cdef Span early = Span(whole.start, size), late = Span(whole.start + size, whole.size - size)
    if adjoint:
        rest[0], first[0] = late, early
    else:
        rest[0], first[0] = early, late


cdef inline void times_left(const Terms *terms, int k, Span to, Span of, Py_ssize_t cols, double alpha,
                            const scalar *x, Py_ssize_t ldx, double beta, scalar *c, Py_ssize_t ldc) noexcept nogil:
    """C = α op(Lₖ)[to, of] X + β C."""
    cdef Py_ssize_t at = of.start + to.start * terms.m if terms.adjoint else to.start + of.start * terms.m
    multiply(<char>(c'C' if terms.adjoint else c'N'), c'N', to.size, cols, of.size, alpha,
             <const scalar *>terms.left[k] + at, terms.m, x, ldx, beta, c, ldc)


cdef inline void times_right(const Terms *terms, int k, Span to, Span of, Py_ssize_t rows, double alpha,
                             const scalar *x, Py_ssize_t ldx, double beta, scalar *c, Py_ssize_t ldc) noexcept nogil:
    """C = α X op(Rₖ)[to, of]ᴴ + β C."""
    cdef Py_ssize_t at = of.start + to.start * terms.n if terms.adjoint else to.start + of.start * terms.n
    multiply(c'N', <char>(c'N' if terms.adjoint else c'C'), rows, to.size, of.size, alpha, x, ldx,
             <const scalar *>terms.right[k] + at, terms.n, beta, c, ldc)


cdef inline scalar *block(const Terms *terms, Span rows, Span cols, scalar *y) noexcept nogil:
    return y + rows.start + cols.start * terms.m


cdef void subtract_solved_rows(Recursion *state, Span rest, Span first, Span cols, scalar *y) noexcept nogil:
    """C₁ −= Σ L₁₂ (Y₂ Rᴴ)."""
    cdef const Terms *terms = &state.terms
    cdef Arena work = state.work
    cdef scalar *partial = take_entries(&work, first.size * cols.size, y)
    cdef scalar *solved
    cdef Py_ssize_t ld
    cdef int k
    for k in range(2):
        if is_identity(terms.left[k]) or state.left_decoupled:
            continue
        solved, ld = block(terms, first, cols, y), terms.m
        if not is_identity(terms.right[k]):
            times_right(terms, k, cols, cols, first.size, 1, solved, ld, 0, partial, first.size)
            solved, ld = partial, first.size
        times_left(terms, k, rest, first, cols.size, -terms.weight[k], solved, ld, 1, block(terms, rest, cols, y),
                   terms.m)


cdef void subtract_solved_columns(Recursion *state, Span rows, Span rest, Span first, scalar *y) noexcept nogil:
    """C₁ −= Σ (L Y₂) R₁₂ᴴ."""
    cdef const Terms *terms = &state.terms
    cdef Arena work = state.work
    cdef scalar *partial = take_entries(&work, rows.size * first.size, y)
    cdef scalar *solved
    cdef Py_ssize_t ld
    cdef int k
    for k in range(2):
        if is_identity(terms.right[k]) or state.right_decoupled:
            continue
        solved, ld = block(terms, rows, first, y), terms.m
        if not is_identity(terms.left[k]):
            times_left(terms, k, rows, rows, first.size, 1, solved, ld, 0, partial, rows.size)
            solved, ld = partial, rows.size
        times_right(terms, k, rest, first, rows.size, -terms.weight[k], solved, ld, 1, block(terms, rows, rest, y),
                    terms.m)


cdef void solve_general(Recursion *state, Span rows, Span cols, scalar *y) noexcept nogil:
    cdef Terms *terms = &state.terms
    cdef Span rest, first
    if max(rows.size, cols.size) <= state.leaf:
        solve_leaf(terms, rows, cols, False, y)
    elif rows.size >= cols.size:
        halve(<const scalar *>terms.left[0], terms.m, rows, terms.adjoint, &rest, &first)
        solve_general(state, first, cols, y)
        subtract_solved_rows(state, rest, first, cols, y)
        solve_general(state, rest, cols, y)
    else:
        halve(<const scalar *>terms.right[terms.right_first], terms.n, cols, terms.adjoint, &rest, &first)
        solve_general(state, rows, first, y)
        subtract_solved_columns(state, rows, rest, first, y)
        solve_general(state, rows, rest, y)


cdef void subtract_from_corner(Recursion *state, Span rest, Span first, scalar *y) noexcept nogil:
    """C₁₁ −= M + Mᴴ, with M = Σ (L₁₁ Y₁₂ + ½ L₁₂ Y₂₂) R₁₂ᴴ."""
    cdef const Terms *terms = &state.terms
    cdef Py_ssize_t size = rest.size, ld, j
    cdef Arena work = state.work
    cdef scalar *total = take_entries(&work, size * size, y)
    cdef scalar *partial = take_entries(&work, size * first.size, y)
    cdef scalar *inner
    cdef scalar *corner = block(terms, rest, rest, y)
    cdef int k
    set_zero(size, size, total, size)
    for k in range(2):
        if is_identity(terms.right[k]):
            continue
        inner, ld = block(terms, rest, first, y), terms.m
        if not is_identity(terms.left[k]):
            times_left(terms, k, rest, rest, first.size, 1, inner, ld, 0, partial, size)
            inner, ld = partial, size
            times_left(terms, k, rest, first, first.size, 0.5, block(terms, first, first, y), terms.m, 1, inner, ld)
        times_right(terms, k, rest, first, size, terms.weight[k], inner, ld, 1, total, size)
    add_adjoint(size, total, size, 1)
    for j in range(size):
        combine(size, 1, corner + j * terms.m, -1, total + j * size, corner + j * terms.m)


cdef void solve_hermitian(Recursion *state, Span span, scalar *y) noexcept nogil:
    cdef Terms *terms = &state.terms
    cdef Span rest, first
    if span.size <= state.leaf:
        solve_leaf(terms, span, span, True, y)
        return
    halve(<const scalar *>terms.left[0], terms.m, span, terms.adjoint, &rest, &first)
    solve_hermitian(state, first, y)
    subtract_solved_rows(state, rest, first, first, y)
    solve_general(state, rest, first, y)
    load(adjoint_of(column_major(block(terms, rest, first, y), kind_of(y), rest.size, first.size, terms.m)),
         block(terms, first, rest, y), terms.m, 0)
    if not state.left_decoupled:
        subtract_from_corner(state, rest, first, y)
    solve_hermitian(state, rest, y)


cdef size_t triangular_bytes(const Problem *problem) noexcept nogil:
    """Two slices that together are no larger than Y."""
    return room_for_solution(problem) + room_for(1)


cdef double solve_triangular(const Factors *factors, bint adjoint, bint hermitian, scalar *y,
                             Arena work) noexcept nogil:
    """Replace C by Y. Return the largest right side that met a zero pivot, or NO_ZERO_PIVOT."""
    cdef const Pencil *left = &factors.sides[0]
    cdef const Pencil *right = &factors.sides[factors.right]
    cdef Recursion state
    cdef int k
    for k in range(2):
        state.terms.left[k], state.terms.right[k] = left.t[k], right.t[right_index(factors.problem.form, k)]
        state.terms.weight[k] = factors.weight[k]
    state.terms.m, state.terms.n, state.terms.adjoint, state.terms.dropped = left.n, right.n, adjoint, NO_ZERO_PIVOT
    state.terms.right_first = right_index(factors.problem.form, 0)
    state.leaf = min(max(factors.problem.leaf, 2), LEAF) if factors.problem.leaf else LEAF
    state.left_decoupled, state.right_decoupled, state.work = left.decoupled, right.decoupled, work
    if hermitian:
        solve_hermitian(&state, Span(0, left.n), y)
    else:
        solve_general(&state, Span(0, left.n), Span(0, right.n), y)
    return state.terms.dropped
