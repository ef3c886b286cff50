"""The lazy solvers are as free of units, and keep blocks as far apart, as those on one machine."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from invariance import LARGER, assert_decoupled, assert_unit_free, banded, gradings, grid_units, units
from scipy import sparse
from scipy.linalg import block_diag
from support import eps, explicit, generators, normal, stable, types, wide

import kronfast as kf
import kronfast.dask as kd

few = settings(max_examples=25)
forms = st.sampled_from([np.asarray, sparse.csr_array])
orders = st.integers(1, 9)


def computed(x):
    return x.compute(scheduler="synchronous")


def chunked(b, dtype):
    return da.from_array(b.astype(dtype), 4)


def square(rng, n, dtype, band):
    return banded(stable(rng, n, dtype)) if band else stable(rng, n, dtype)


def tall(rng, n, dtype, band=False):
    return np.ascontiguousarray(square(rng, n + 2, dtype, band)[:, :n])


def matrix_of(name, factors):
    return kf.khatri_rao(*map(wide, factors)) if name == "lstsq_khatri_rao" else explicit(factors)


@few
@given(generators, orders, orders, types, gradings, st.booleans(), forms)
def test_units_of_solve_kron(rng, m, n, dtype, grading, band, form):
    factors, b = [square(rng, size, dtype, band) for size in (m, n)], normal(rng, (m, n), dtype)
    rows, cols = ([units(rng, size, grading, dtype) for size in (m, n)] for _ in range(2))
    scaled = [form(left[:, None] * a * right) for left, a, right in zip(rows, factors, cols, strict=True)]
    expected = np.linalg.solve(explicit(factors), b.ravel()).reshape(m, n)
    lazy = chunked(b * grid_units(rows), dtype)
    assert_unit_free(lambda: computed(kd.solve_kron(scaled, lazy)) * grid_units(cols), expected, dtype, band)


@pytest.mark.parametrize("name", ["lstsq_kron", "lstsq_khatri_rao"])
@few
@given(generators, orders, types, gradings, st.booleans())
def test_units_of_least_squares(name, rng, n, dtype, grading, band):
    factors, axes = [tall(rng, n, dtype, band) for _ in range(2)], [units(rng, n, grading, dtype) for _ in range(2)]
    b = normal(rng, (n + 2, n + 2), dtype)
    expected = np.linalg.lstsq(matrix_of(name, factors), b.ravel(), rcond=None)[0]
    scaled = [a * unit for a, unit in zip(factors, axes, strict=True)]
    scales = matrix_of(name, [unit[None] for unit in axes]).ravel()
    assert_unit_free(
        lambda: computed(getattr(kd, name)(scaled, chunked(b, dtype)).x).ravel() * scales, expected, dtype, False
    )


@few
@given(generators, orders, types, forms)
def test_decoupling_of_solve_kron(rng, n, dtype, form):
    a, c, b = stable(rng, n, dtype), stable(rng, 3, dtype), normal(rng, (n + 2, 3), dtype)
    b[:2] *= LARGER
    factors = [form(block_diag(stable(rng, 2, dtype), a)), c]
    expected = np.linalg.solve(explicit([a, c]), b[2:].ravel())
    assert_decoupled(
        lambda: computed(kd.solve_kron(factors, chunked(b, dtype)))[2:].ravel(), expected, 300 * eps(dtype)
    )


@pytest.mark.parametrize("name", ["lstsq_kron", "lstsq_khatri_rao"])
@few
@given(generators, orders, types)
def test_decoupling_of_least_squares(name, rng, n, dtype):
    a, c, b = tall(rng, n, dtype), tall(rng, n + 2, dtype), normal(rng, (n + 6, n + 4), dtype)
    b[:4] *= LARGER
    own = [a, c[:, 2:] if name == "lstsq_khatri_rao" else c]
    expected = np.linalg.lstsq(matrix_of(name, own), b[4:].ravel(), rcond=None)[0]
    factors = [block_diag(tall(rng, 2, dtype), a), c]
    assert_decoupled(
        lambda: computed(getattr(kd, name)(factors, chunked(b, dtype)).x)[2:].ravel(), expected, 300 * eps(dtype)
    )
