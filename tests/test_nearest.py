"""nearest_kron, against planted terms and the whole SVD of the rearranged matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import LAYOUTS, assert_close, each_type, eps, h, norm, normal, stable, wide

import kronfast as kf
from kronfast._operators import nearest


def singular_values(a, shapes):
    (m, n), (p, q) = shapes
    blocks = [wide(a)[i * p : (i + 1) * p, j * q : (j + 1) * q].ravel() for i in range(m) for j in range(n)]
    return np.linalg.svd(blocks, compute_uv=False)


@each_type
@pytest.mark.parametrize("shapes", [[(2, 3), (4, 2)], [(1, 5), (6, 1)], [(12, 11), (13, 14)]])
@pytest.mark.parametrize("terms", [1, 3, 7])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_error_is_the_least_possible(rng, dtype, shapes, terms, form):
    a = normal(rng, np.prod(shapes, axis=0), dtype)
    values, found = singular_values(a, shapes), kf.nearest_kron(form(a), shapes, terms=terms)
    assert (type(found), found.dtype) == (kf.Kron if terms == 1 else kf.SumOfKrons, dtype)
    assert norm(found.toarray() - a) == pytest.approx(norm(values[terms:]), abs=50 * eps(dtype) * norm(a))
    sizes = [term.norm() for term in getattr(found, "terms", [found])]
    assert_allclose(sizes, values[:terms], atol=50 * eps(dtype) * values[0])


@each_type
@pytest.mark.parametrize("weights", [(1, 1e-3, 1e-6), (1, 1, 1), (1, 0, 0)])
def test_the_iteration_finds_planted_terms_of_any_size(rng, dtype, weights, monkeypatch):
    monkeypatch.setattr(nearest, "as_array", None)  # so that a fall back on the whole SVD fails
    lefts, rights = (np.linalg.qr(normal(rng, (n * n, 3), dtype))[0].T.reshape(3, n, n) for n in (12, 15))
    a = sum(weight * np.kron(b, c) for weight, b, c in zip(weights, lefts, rights, strict=True))
    assert_close(kf.nearest_kron(a, [(12, 12), (15, 15)], terms=3).toarray(), a, 50)


@each_type
@pytest.mark.parametrize("scale", [-30, 0, 30])
def test_a_product_in_mixed_units_is_found_entry_by_entry(rng, dtype, scale):
    b, c = (
        np.triu(normal(rng, (4, 4), dtype)) * 100.0 ** np.arange(4),
        normal(rng, (3, 3), dtype) * [[1], [1e-5], [1e3]],
    )
    a = (np.kron(b, c) * 2.0**scale).astype(dtype)
    assert_allclose(kf.nearest_kron(a, [(4, 4), (3, 3)]).toarray(), a, rtol=20 * eps(dtype))


@each_type
def test_a_definite_matrix_gets_definite_factors(rng, dtype):
    root = stable(rng, 20, dtype)
    found = kf.nearest_kron(root @ h(root), [(4, 4), (5, 5)])
    assert all(np.array_equal(x, h(x)) for x in found.factors)
    assert_close((found.cholesky() @ found.cholesky().H).toarray(), found.toarray(), 20)


def test_a_large_sparse_laplacian_is_two_terms():
    second = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(500, 500))
    matrix = kf.KronSum(second, 3 * second).tocsr()
    found = kf.nearest_kron(matrix, [(500, 500)] * 2, terms=2)
    assert abs(found.tocsr() - matrix).max() < 4 * np.finfo(float).eps * np.linalg.norm(matrix.data)
    assert all(x.nnz == second.nnz for term in found.terms for x in term.factors)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_are_left_alone(rng, layout):
    a = 1e9 * np.kron(normal(rng, (3, 1)), normal(rng, (1, 4)))
    given = LAYOUTS[layout](a.copy())
    assert_close(kf.nearest_kron(given, [(3, 1), (1, 4)]).toarray(), a, 10)
    assert np.array_equal(given, a)


def test_edges_and_errors():
    shapes, a = [(2, 2), (3, 2)], np.ones((6, 4))
    assert not kf.nearest_kron(0 * a, shapes, terms=2).toarray().any()
    assert kf.nearest_kron(a[:0], [(0, 2), (3, 2)]).shape == (0, 4)
    assert np.isnan(kf.nearest_kron(a * np.nan, shapes, check_finite=False).toarray()).all()
    for arguments, options, message in [
        ((a, [(2, 2), (2, 3)]), {}, r"multiply to a's shape \(6, 4\)"),
        ((a, [(-2, 2), (-3, 2)]), {}, "multiply"),
        ((a, [2, 3]), {}, "two pairs"),
        ((a, [(2, 2), (3, 2), (1, 1)]), {}, "two pairs"),
        ((a, shapes), {"terms": 0}, "terms must be"),
        ((a, shapes), {"terms": 1.5}, "terms must be"),
        ((a * np.inf, shapes), {}, "a contains NaN or Inf"),
    ]:
        with pytest.raises(ValueError, match=message):
            kf.nearest_kron(*arguments, **options)
