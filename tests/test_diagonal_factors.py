"""Identity, diagonal and None factors, against the explicit matrix."""

from itertools import product

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import LinAlgWarning
from support import LAYOUTS, assert_close, each_type, eps, explicit, normal, peak_bytes, stable, wide

import kronfast as kf

KINDS = ["full", "diagonal", "identity", "sparse diagonal", "sparse", None]


def factor_of(rng, kind, n, dtype):
    """What is passed, and the matrix that it means."""
    if kind in ("identity", None):
        return None if kind is None else np.eye(n, dtype=dtype), np.eye(n, dtype=dtype)
    a = stable(rng, n, dtype)
    a = np.diag(a.diagonal()) if "diagonal" in kind else a
    return sparse.csr_array(a) if "sparse" in kind else a, a


def by_axes(factors, x):
    x = wide(x)
    for axis, a in enumerate(factors):
        x = np.moveaxis(np.tensordot(wide(a), x, (1, axis)), 0, axis)
    return x


@each_type
@pytest.mark.parametrize("orders", [(3, 4, 2), (5, 70, 9), (2, 3, 600)])
def test_every_mixture_in_products_solves_and_least_squares(rng, dtype, orders):
    for index, kinds in enumerate(product(KINDS, repeat=3)):
        if orders != (3, 4, 2) and (index % 7 or (orders[2] == 600 and kinds[2] in ("full", "sparse"))):
            continue
        given, meant = zip(
            *(factor_of(rng, kind, n, dtype) for kind, n in zip(kinds, orders, strict=True)), strict=True
        )
        x = normal(rng, (*orders, 2)[: 3 + index % 2], dtype)
        b = by_axes(meant, x).astype(dtype)
        assert_close(kf.kron_matmul(given, x), b, 20)
        assert_close(kf.solve_kron(given, b), x, 50)
        fit = kf.lstsq_kron(given, b)
        assert_close(fit.x, x, 100)
        assert (fit.rank, fit.x.dtype) == (np.prod(orders), dtype)


@each_type
@pytest.mark.parametrize("order", [2, 3, 4])
def test_gates_at_every_place(rng, dtype, order):
    count = {2: 13, 3: 8, 4: 6}[order]
    x = normal(rng, (order,) * count, dtype)
    for places in [*((i,) for i in range(count)), (0, 1), (0, 2), (1, count - 1), (2, 4), ()]:
        for kind in ("full", "diagonal"):
            factors = [factor_of(rng, kind if i in places else "identity", order, dtype)[1] for i in range(count)]
            y = kf.Kron(*factors) @ x
            assert_close(y, by_axes(factors, x), 10)
            assert not np.shares_memory(x, y)
            assert_close(kf.solve_kron(factors, y), x, 30)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_entry_off_the_diagonal_is_seen(rng, layout):
    x = normal(rng, (5, 3))
    for i, j in product(range(5), repeat=2):
        a = np.eye(5)
        a[i, j] += 0.5
        assert_close(kf.kron_matmul([LAYOUTS[layout](a), None], x), a @ x, 4)
        assert_close(kf.solve_kron([LAYOUTS[layout](a), None], a @ x), x, 4)


def test_an_identity_does_not_spread_what_is_not_finite():
    x = np.array([[1, np.inf], [2, 3]])
    assert_array_equal(kf.kron_matmul([np.eye(2), np.diag([2.0, 1])], x), [[2, np.inf], [4, 3]])


def test_a_long_identity_takes_no_room(rng):
    a, x = stable(rng, 3), normal(rng, (300_000, 3))
    for eye in (None, sparse.eye_array(len(x))):
        for call in (kf.kron_matmul, kf.solve_kron, kf.lstsq_kron):
            assert peak_bytes(lambda call=call, eye=eye: call([eye, a], x)) < 5 * x.nbytes
    k = kf.Kron(sparse.eye_array(len(x)), a + a.T)
    assert_close(k.solve(x, shift=1), np.linalg.solve(a + a.T + np.eye(3), x.T).T, 20)
    assert_close(k.inv() @ x, np.linalg.solve(a + a.T, x.T).T, 20)
    assert k.slogdet()[1] == pytest.approx(len(x) * np.linalg.slogdet(a + a.T)[1])


@each_type
@pytest.mark.parametrize("form", [np.diag, sparse.diags_array])
def test_a_diagonal_that_spans_the_range(rng, dtype, form):
    reach = np.finfo(dtype).maxexp * 3 // 4
    d = (normal(rng, 4, dtype) * 2.0 ** np.array([-reach, 0, reach, 5])).astype(dtype)
    a, b = stable(rng, 3, dtype), normal(rng, (4, 3), dtype)
    expected = np.linalg.solve(wide(a), wide(b).T).T / wide(d)[:, None]
    assert_allclose(kf.solve_kron([form(d), a], b), expected, rtol=300 * eps(dtype))
    assert_allclose(kf.solve_kron([a, form(d)], b.T), expected.T, rtol=300 * eps(dtype))
    assert_allclose(kf.lstsq_kron([form(d), a], b).x, expected, rtol=300 * eps(dtype))
    sign, logarithm = kf.Kron(form(d), 1).slogdet()
    assert_allclose(sign * np.exp(logarithm), np.prod(wide(d)[[0, 2, 1, 3]]), rtol=1e-4)


@each_type
@pytest.mark.parametrize("options", [{}, {"damp": 0.3}, {"cond": 0.2}, {"method": "svd"}])
def test_least_squares_with_weights_of_which_one_is_zero(rng, dtype, options):
    d, a = np.array([0.5, 0, -2, 1]).astype(dtype) * normal(rng, (), dtype), normal(rng, (6, 3), dtype)
    b, matrix = normal(rng, 24, dtype), explicit([np.diag(d), a])
    u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    kept = s > options.get("cond", 1e-10) * s[0]
    x = vh[kept].conj().T @ ((u.conj().T @ b)[kept] * s[kept] / (s[kept] ** 2 + options.get("damp", 0) ** 2))
    fit = kf.lstsq_kron([np.diag(d), a], b, **options)
    assert_close(fit.x, x, 100)
    assert (fit.rank, fit.residual_norm) == pytest.approx((kept.sum(), np.linalg.norm(matrix @ x - b)), rel=1e-4)


def test_the_other_methods_and_a_constraint_take_none(rng):
    a, b = normal(rng, (6, 3)), normal(rng, (6, 4))
    for method in ("qr", "normal"):
        assert_close(kf.lstsq_kron([a, None], b, method=method).x, np.linalg.pinv(a) @ b, 300)
        with pytest.raises(kf.SingularEquationError, match=r"factors\[1\] lacks full column rank"):
            kf.lstsq_kron([a, np.diag([1, 0, 1, 1])], b, method=method)
    constraint = ([np.ones((1, 3)), np.eye(4)], np.zeros(4))
    assert_allclose(kf.lstsq_kron([a, None], b, constraint=constraint).x.sum(0), 0, atol=1e-14)
    assert_close(kf.solve_kron_triangular([np.diag([5.0] * 6), None], b, unit_diagonal=True), b, 0)


def test_errors_and_edges():
    for call in (kf.kron_matmul, kf.solve_kron, kf.lstsq_kron):
        with pytest.raises(ValueError, match=r"factors\[1\] is None, so b must be a grid"):
            call([np.eye(2), None], np.ones(4))
        result = call([np.eye(2, dtype=np.float32), None], np.ones((2, 0), np.float32))
        result = getattr(result, "x", result)
        assert (result.shape, result.dtype) == ((2, 0), np.float32)
    with pytest.raises(kf.SingularEquationError, match=r"factors\[1\] is singular"):
        kf.solve_kron([None, np.diag([1, 0])], np.ones((2, 2)))
    with pytest.raises(ValueError, match=r"factors\[1\] contains NaN"):
        kf.solve_kron([None, np.diag([1, np.nan])], np.ones((2, 2)))
    for entry in (-1, 0, 1 + 0.1j):
        with pytest.raises(LinAlgError, match=r"factors\[0\] is not Hermitian positive definite"):
            kf.solve_kron([np.diag([1, entry])], np.ones(2), assume_a="pos")
    with pytest.warns(LinAlgWarning, match="cut only because"):
        kf.lstsq_kron([np.diag([1, 1e-20, 0])], np.ones(3))
