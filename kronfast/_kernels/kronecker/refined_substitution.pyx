"""Substitution along one axis with refinement entry by entry, for a factor whose pivots may suit other units."""

from libc.math cimport sqrt
from libc.string cimport memcpy

from kronfast._kernels.base.dense cimport combine
from kronfast._kernels.base.scalars cimport epsilon, kind_of, magnitude, scalar
from kronfast._kernels.kronecker.panels cimport Panel, gather, next_panel, scatter
from kronfast._kernels.kronecker.substitution cimport LANES, PANELS_TO_REFINE, Triangles, entry_as_factored, solve_panel

cdef enum:
    # Elimination spreads its errors only locally, so one or two steps are the rule. An exact zero may take them all.
    MOST_REFINEMENTS = 6


cdef bint find_residual(const Triangles *factor, Py_ssize_t lanes, const scalar *b, const scalar *x,
                        scalar *residual) noexcept nogil:
    """The entries of B − A X that are above the rounding of |A||X| + |B|. Return whether there are any."""
    cdef Py_ssize_t n = factor.n, i, j, lane
    cdef double sizes[LANES]
    cdef double rounding = max(4, sqrt(<double>n)) * epsilon(kind_of(x))
    cdef bint found = False
    cdef scalar a
    memcpy(residual, b, n * lanes * sizeof(scalar))
    for i in range(n):
        for lane in range(lanes):
            sizes[lane] = magnitude(residual[lane])
        for j in range(n):
            a = entry_as_factored(factor, i, j, x)
            for lane in range(lanes if a != 0 else 0):
                residual[lane] = residual[lane] - a * x[j * lanes + lane]
                sizes[lane] += magnitude(a) * magnitude(x[j * lanes + lane])
        for lane in range(lanes):
            if magnitude(residual[lane]) > rounding * sizes[lane]:
                found = True
            else:
                residual[lane] = 0
        residual += lanes
    return found


cdef void substitute_and_refine(const Triangles *factor, Py_ssize_t before, Py_ssize_t after, Py_ssize_t lanes,
                                scalar *x, scalar *tile, Py_ssize_t room) noexcept nogil:
    """What substitute_axis does."""
    cdef Py_ssize_t n = factor.n, width, size
    cdef Panel panel = Panel(0, 0, 0, 0)
    while next_panel(&panel, before, lanes, min(LANES, room // (PANELS_TO_REFINE * n))):
        width = panel.slabs * panel.lanes
        size = n * width
        gather(panel, n, after, x, tile)
        memcpy(tile + size, tile, size * sizeof(scalar))
        solve_panel(factor, width, tile, width)
        for _ in range(MOST_REFINEMENTS):
            if not find_residual(factor, width, tile + size, tile, tile + 2 * size):
                break
            solve_panel(factor, width, tile + 2 * size, width)
            combine(size, 1, tile, 1, tile + 2 * size, tile)
        scatter(panel, n, after, tile, x)
