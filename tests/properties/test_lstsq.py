"""Least squares is free of the units of its unknowns and constraints, and keeps independent blocks apart."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from invariance import LARGER, assert_decoupled, assert_unit_free, banded, gradings, grid_units, units
from scipy.linalg import block_diag, null_space
from support import conditioned, eps, explicit, generators, normal, types, wide

import kronfast as kf

methods = st.sampled_from(["auto", "normal", "qr", "svd"])
flags = st.booleans()


def tall(rng, n, dtype, band=False):
    m = n + int(rng.integers(4))
    return (
        (banded(normal(rng, (m, n), dtype)) / 4 + 2 * np.eye(m, n, dtype=dtype))
        if band
        else conditioned(rng, m, n, 3, dtype)
    )


def of_any_rank(rng, n, dtype):
    a = tall(rng, n, dtype)
    return [a, a[:, rng.integers(n, size=n)], a.T][rng.integers(3)]


def minimum_norm(matrix, b):
    return np.linalg.lstsq(matrix, wide(b), rcond=1e-9)[0]


@given(generators, st.lists(st.integers(1, 9), min_size=1, max_size=3), types, methods, gradings, flags)
def test_units_of_lstsq_kron(rng, cols, dtype, method, grading, band):
    factors, axes = [tall(rng, n, dtype, band) for n in cols], [units(rng, n, grading, dtype) for n in cols]
    b = normal(rng, (*map(len, factors), 2), dtype)
    expected = minimum_norm(explicit(factors), b.reshape(-1, 2))
    operator = kf.Kron(*(a * unit for a, unit in zip(factors, axes, strict=True)))
    scales = grid_units(axes).reshape(-1, 1)
    assert operator.rank() == len(expected)
    assert_unit_free(lambda: operator.lstsq(b.reshape(-1, 2), method=method).x * scales, expected, dtype, False)
    assert_unit_free(lambda: operator.pinv() @ b.reshape(-1, 2) * scales, expected, dtype, False)


@given(generators, st.integers(1, 6), st.integers(0, 3), types, gradings)
def test_units_of_equations_that_can_all_be_met(rng, m, extra, dtype, grading):
    a, b, rows = conditioned(rng, m, m + extra, 3, dtype), normal(rng, m, dtype), units(rng, m, grading, dtype)
    assert_unit_free(lambda: kf.lstsq_kron([rows[:, None] * a], rows * b).x, minimum_norm(wide(a), b), dtype)


@given(generators, st.integers(1, 3), st.integers(1, 9), types, methods, gradings, flags)
def test_units_of_lstsq_khatri_rao(rng, count, n, dtype, method, grading, band):
    factors, axes = (
        [tall(rng, n, dtype, band) for _ in range(count)],
        [units(rng, n, grading, dtype) for _ in range(count)],
    )
    matrix = kf.khatri_rao(*map(wide, factors), np.ones((1, n)))
    b, scaled = normal(rng, len(matrix), dtype), [a * unit for a, unit in zip(factors, axes, strict=True)]
    scales = np.prod(wide(axes), axis=0)
    assert_unit_free(
        lambda: kf.lstsq_khatri_rao(scaled, b, method=method).x * scales, minimum_norm(matrix, b), dtype, False
    )


@given(generators, st.integers(1, 6), types, methods, gradings, flags, flags)
def test_units_of_lstsq_pair(rng, n, dtype, method, grading, band, diagonal):
    a, c = tall(rng, n, dtype, band), tall(rng, n, dtype, band)
    b = conditioned(rng, *a.shape, 3, dtype) / 8
    e, f = normal(rng, (2, len(a), len(c)), dtype)
    left, right = ((kf.khatri_rao if diagonal else np.kron)(wide(x), c) for x in (a, b))
    expected = minimum_norm(np.block([[left, right], [right, left]]), np.ravel([e, f]))
    first, second = units(rng, n, grading, dtype), units(rng, n, grading, dtype)
    scales = first * second if diagonal else np.outer(first, second)

    def solve():
        return np.ravel(
            kf.lstsq_pair(a * first, b * first, c * second, e, f, diagonal=diagonal, method=method).x * scales
        )

    assert_unit_free(solve, expected, dtype, False)


@given(generators, st.lists(st.integers(2, 6), min_size=1, max_size=2), types, methods, gradings, flags)
def test_units_of_a_constraint(rng, cols, dtype, method, grading, band):
    factors = [tall(rng, n, dtype, band) for n in cols]
    rows = [tall(rng, n, dtype, band)[: rng.integers(1, n + 1)] for n in cols]
    rows[0] = np.vstack([rows[0], 2 * rows[0][:1]])
    matrix, imposed = explicit(factors), explicit(rows)
    b, feasible, free = normal(rng, len(matrix), dtype), normal(rng, matrix.shape[1], dtype), null_space(imposed)
    expected = feasible + free @ np.linalg.pinv(matrix @ free) @ (b - matrix @ feasible)
    axes, row_axes = ([units(rng, n, grading, dtype) for n in sizes] for sizes in (cols, map(len, rows)))
    factors = [a * unit for a, unit in zip(factors, axes, strict=True)]
    rows = [left[:, None] * x * right for left, x, right in zip(row_axes, rows, axes, strict=True)]

    def solve(g):
        g = (g * grid_units(row_axes).ravel()).astype(dtype)
        return kf.lstsq_kron(factors, b, method=method, constraint=(rows, g)).x * grid_units(axes).ravel()

    assert_unit_free(lambda: solve(imposed @ feasible), expected, dtype, False)
    with pytest.raises(kf.SingularEquationError, match="cannot be met"):
        solve(imposed @ feasible + np.eye(len(imposed))[-1])


def beside(rng, small, large):
    """The block diagonal with its rows and columns shuffled, and masks of the small block's rows and columns."""
    whole = block_diag(small, large)
    rows, cols = (rng.permutation(size) for size in whole.shape)
    return whole[rows][:, cols], rows < small.shape[0], cols < small.shape[1]


def sizes(is_small, dtype):
    return np.where(is_small, 1, LARGER).astype(dtype)


@given(generators, st.integers(1, 5), types, methods)
def test_decoupling_of_lstsq_kron(rng, n, dtype, method):
    make = of_any_rank if method in ("auto", "svd") else tall
    a, rows, cols = beside(rng, make(rng, n, dtype), make(rng, 3, dtype))
    c = make(rng, 2, dtype)
    b = normal(rng, (len(a), len(c)), dtype) * sizes(rows, dtype)[:, None]
    expected = minimum_norm(explicit([a[rows][:, cols], c]), b[rows].ravel())
    flat = b.reshape(-1, 1)
    assert_decoupled(
        lambda: kf.lstsq_kron([a, c], flat, method=method).x.reshape(len(cols), -1)[cols].ravel(),
        expected,
        3000 * eps(dtype),
    )


@given(generators, st.integers(1, 5), types, methods, flags)
def test_decoupling_of_lstsq_khatri_rao(rng, n, dtype, method, deficient):
    large = tall(rng, 3, dtype)[:, [0, 0, 1] if deficient and method in ("auto", "svd") else [0, 1, 2]]
    a, rows, cols = beside(rng, tall(rng, n, dtype), large)
    c = np.ones((4, n + 3), dtype)
    c[:, cols] = normal(rng, (4, n), dtype) / 4 + 1
    b = normal(rng, (len(a), 4), dtype) * sizes(rows, dtype)[:, None]
    expected = minimum_norm(kf.khatri_rao(wide(a[rows][:, cols]), c[:, cols]), b[rows].ravel())
    assert_decoupled(lambda: kf.lstsq_khatri_rao([a, c], b.ravel(), method=method).x[cols], expected, 3000 * eps(dtype))


@given(generators, st.integers(1, 5), types, methods)
def test_decoupling_of_lstsq_pair(rng, n, dtype, method):
    a, rows, cols = beside(rng, tall(rng, n, dtype), tall(rng, 3, dtype))
    b, c = a * rng.uniform(-0.1, 0.1, a.shape).astype(dtype), tall(rng, 2, dtype)
    e, f = normal(rng, (2, len(a), len(c)), dtype) * sizes(rows, dtype)[:, None]
    left, right = (explicit([x[rows][:, cols], c]) for x in (a, b))
    expected = minimum_norm(np.block([[left, right], [right, left]]), np.ravel([e[rows], f[rows]]))
    assert_decoupled(
        lambda: np.array(kf.lstsq_pair(a, b, c, e, f, method=method).x)[:, cols].ravel(), expected, 3000 * eps(dtype)
    )


@given(generators, st.integers(2, 5), types)
def test_decoupling_of_a_constraint(rng, n, dtype):
    a, rows, cols = beside(rng, tall(rng, n, dtype), tall(rng, 3, dtype))
    is_small = rng.permutation([True, False, False])
    imposed = normal(rng, (3, n + 3), dtype) * (is_small[:, None] == cols)
    b, g = (normal(rng, len(mask), dtype) * sizes(mask, dtype) for mask in (rows, is_small))
    own, row = wide(a[rows][:, cols]), wide(imposed[is_small][:, cols])
    feasible, free = minimum_norm(row, g[is_small]), null_space(row)
    expected = feasible + free @ minimum_norm(own @ free, b[rows] - own @ feasible)
    assert_decoupled(lambda: kf.lstsq_kron([a], b, constraint=([imposed], g)).x[cols], expected, 3000 * eps(dtype))
