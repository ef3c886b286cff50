"""Kronecker and Khatri-Rao products, their systems and least squares, and the nearest Kronecker product."""

import sys
from functools import reduce

import numpy as np
import pytest
import scipy.linalg
from peers import beside
from scipy import sparse
from scipy.sparse.linalg import cg, svds
from support import h, normal, stable

import kronfast as kf

# Keep pykronecker on NumPy. On JAX, which it prefers, a call returns before its work is done.
with pytest.MonkeyPatch.context() as patch:
    patch.setitem(sys.modules, "jax", None)
    import pykronecker

orders = pytest.mark.parametrize("orders", [(8, 8), (200, 200), (1000, 1000), (100,) * 3, (4,) * 10], ids=str)


def by_mode(apply, factors, b):
    """Call apply(factor, matrix) along each axis of the grid b. Each transposition brings the next axis first."""
    for a in factors:
        b = apply(a, b.reshape(len(a), -1)).T
    return b


@beside("numpy")
@pytest.mark.parametrize("n", [4, 30])
def test_kron(race, rng, n):
    a, b = normal(rng, (2, n, n))
    race(np.einsum("ij,kl->ikjl", a, b), kronfast=lambda: kf.kron(a, b), numpy=lambda: np.kron(a, b))


@beside("scipy")
@pytest.mark.parametrize("shape", [(64, 8), (1000, 3), (500, 64)], ids=str)
def test_khatri_rao(race, rng, shape):
    a, b = normal(rng, (2, *shape))
    race(a[:, None] * b, kronfast=lambda: kf.khatri_rao(a, b), scipy=lambda: scipy.linalg.khatri_rao(a, b))


@beside("numpy", "pykronecker")
@orders
def test_product(race, rng, orders):
    factors, x = [stable(rng, n) for n in orders], normal(rng, np.prod(orders))
    ours, theirs = kf.Kron(*factors), pykronecker.KroneckerProduct(factors)
    race(
        by_mode(np.matmul, factors, x),
        kronfast=lambda: ours @ x,
        numpy=lambda: by_mode(np.matmul, factors, x),
        pykronecker=lambda: theirs @ x,
    )


@beside("numpy", "pykronecker")
@orders
def test_solve(race, rng, orders):
    factors, x = [stable(rng, n) for n in orders], normal(rng, np.prod(orders))
    b = by_mode(np.matmul, factors, x).ravel()
    race(
        x,
        kronfast=lambda: kf.solve_kron(factors, b),
        numpy=lambda: by_mode(np.linalg.solve, factors, b),
        pykronecker=lambda: pykronecker.KroneckerProduct(factors).inv() @ b,
    )


@beside("scipy")
@pytest.mark.parametrize("n", [8, 500])
def test_triangular(race, rng, n):
    factors, x = [np.triu(stable(rng, n))] * 2, normal(rng, (n, n))
    b = factors[0] @ x @ factors[1].T
    race(
        x,
        kronfast=lambda: kf.solve_kron_triangular(factors, b),
        scipy=lambda: by_mode(scipy.linalg.solve_triangular, factors, b),
    )


@beside("scipy")
@pytest.mark.parametrize("n", [8, 500])
def test_positive_definite(race, rng, n):
    factors, x = [a @ a.T for a in stable(rng, n, batch=(2,))], normal(rng, (n, n))
    b = factors[0] @ x @ factors[1]

    def by_cholesky(a, right):
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(a), right)

    race(x, kronfast=lambda: kf.solve_kron(factors, b, assume_a="pos"), scipy=lambda: by_mode(by_cholesky, factors, b))


@beside("numpy")
@pytest.mark.parametrize(("count", "n"), [(1, 200), (1000, 8)])
def test_axb(race, rng, count, n):
    (a, b), x = stable(rng, n, batch=(2, count)), normal(rng, (count, n, n))
    c = a @ x @ b
    race(x, kronfast=lambda: kf.solve_axb(a, b, c), numpy=lambda: h(np.linalg.solve(h(b), h(np.linalg.solve(a, c)))))


@beside("numpy")
@pytest.mark.parametrize("n", [8, 500])
def test_hadamard(race, rng, n):
    (a, b), x = stable(rng, n, batch=(2,)), normal(rng, n)
    c = (a * b) @ x
    race(x, kronfast=lambda: kf.solve_hadamard(a, b, c), numpy=lambda: np.linalg.solve(a * b, c))


@beside("numpy")
def test_lstsq_kron(race, rng):
    (a, b), x = normal(rng, (2, 1000, 150)), normal(rng, (150, 150))
    f = a @ x @ b.T
    race(x, kronfast=lambda: kf.lstsq_kron([a, b], f).x, numpy=lambda: np.linalg.pinv(a) @ f @ np.linalg.pinv(b).T)


@beside("scipy")
def test_lstsq_khatri_rao(race, rng):
    (a, b), x = normal(rng, (2, 200, 50)), normal(rng, 50)
    q = (a * x @ b.T).ravel()
    race(
        x,
        kronfast=lambda: kf.lstsq_khatri_rao([a, b], q).x,
        scipy=lambda: scipy.linalg.lstsq(scipy.linalg.khatri_rao(a, b), q)[0],
    )


@beside("numpy")
def test_lstsq_pair(race, rng):
    (a, b, c), (x, y) = normal(rng, (3, 1000, 150)), normal(rng, (2, 150, 150))
    e, f = (a @ x + b @ y) @ c.T, (b @ x + a @ y) @ c.T

    def by_numpy():
        right = np.linalg.pinv(c).T
        total, difference = np.linalg.pinv(a + b) @ (e + f) @ right, np.linalg.pinv(a - b) @ (e - f) @ right
        return (total + difference) / 2, (total - difference) / 2

    race((x, y), kronfast=lambda: kf.lstsq_pair(a, b, c, e, f).x, numpy=by_numpy)


@beside("scipy")
def test_poisson(race, rng):
    line, x = 2 * np.eye(60) - np.eye(60, k=1) - np.eye(60, k=-1), normal(rng, 60**3)
    matrix = sparse.kronsum(sparse.kronsum(line, line), line, "csr")
    b = matrix @ x
    race(x, kronfast=lambda: kf.KronSum(line, line, line).solve(b), scipy=lambda: cg(matrix, b, rtol=1e-10)[0])


@beside("numpy")
@pytest.mark.parametrize("shape", [(13, 4, 12, 8), (145, 145, 200)], ids=str)
def test_cp_step(race, rng, shape):
    rank = min(*shape, 20)
    factors = [normal(rng, (n, rank)) for n in shape]
    others, tensor = [factors[0], *factors[2:]], normal(rng, shape)  # the step finds the factor of axis 1

    def by_numpy():
        matrix = reduce(lambda a, b: (a[:, None] * b).reshape(-1, rank), others)
        unfolded = np.moveaxis(tensor, 1, 0).reshape(shape[1], -1)
        return np.linalg.solve(np.prod([a.T @ a for a in others], axis=0), (unfolded @ matrix).T)

    race(by_numpy(), kronfast=lambda: kf.lstsq_khatri_rao(others, tensor, axis=1).x, numpy=by_numpy)


@beside("scipy")
@pytest.mark.parametrize("n", [8, 40])
def test_nearest_kron(race, rng, n):
    a = np.kron(*normal(rng, (2, n, n))) + normal(rng, (n * n, n * n)) / 10

    def by_scipy():
        rearranged = a.reshape(n, n, n, n).swapaxes(1, 2).reshape(n * n, n * n)
        u, s, vh = svds(rearranged, 1, v0=np.ones(n * n))
        return np.kron(s * u.reshape(n, n), vh.reshape(n, n))

    race(by_scipy(), kronfast=lambda: kf.nearest_kron(a, [(n, n), (n, n)]).toarray(), scipy=by_scipy)
