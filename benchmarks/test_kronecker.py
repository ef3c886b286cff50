from functools import reduce

import numpy as np
import pykronecker
import pytest
import scipy.linalg
from peers import beside
from support import normal, stable

import kronfast as kf

orders = pytest.mark.parametrize("orders", [(8, 8), (200, 200), (1000, 1000), (100,) * 3, (4,) * 10], ids=str)


def by_mode(apply, factors, b):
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


@beside("scipy")
def test_poisson(race, rng):
    from scipy.sparse.linalg import cg

    line, x = 2 * np.eye(60) - np.eye(60, k=1) - np.eye(60, k=-1), normal(rng, 60**3)
    matrix = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line, "csr")
    b = matrix @ x
    race(x, kronfast=lambda: kf.KronSum(line, line, line).solve(b), scipy=lambda: cg(matrix, b, rtol=1e-10)[0])


@beside("numpy")
@pytest.mark.parametrize("shape", [(13, 4, 12, 8), (145, 145, 200)], ids=str)
def test_cp_step(race, rng, shape):
    rank = min(*shape, 20)
    factors = [normal(rng, (n, rank)) for n in shape]
    others, tensor = [factors[0], *factors[2:]], normal(rng, shape)

    def by_numpy():
        matrix = reduce(lambda a, b: (a[:, None] * b).reshape(-1, rank), others)
        unfolded = np.moveaxis(tensor, 1, 0).reshape(shape[1], -1)
        return np.linalg.solve(np.prod([a.T @ a for a in others], axis=0), (unfolded @ matrix).T)

    race(by_numpy(), kronfast=lambda: kf.lstsq_khatri_rao(others, tensor, axis=1).x, numpy=by_numpy)
