from functools import reduce

import numpy as np
from peers import beside
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from support import normal

import kronfast as kf


def kernel(n, length):
    points = np.linspace(0, 1, n)
    return np.exp(-np.abs(points[:, None] - points) / length)


def on_sites(sites, a, count):
    return [a if k in sites else np.eye(2) for k in range(count)]


@beside("numpy")
def test_gate(race, rng):
    a, x = normal(rng, (2, 2)), normal(rng, 2**20)
    gate, blocks = kf.Kron(*on_sites([7], a, 20)), x.reshape(2**7, 2, -1)
    race(np.einsum("ij,kjl->kil", a, blocks), kronfast=lambda: gate @ x, numpy=lambda: a @ blocks)


@beside("scipy")
def test_spin_chain(race, rng):
    terms = [on_sites([k], np.eye(2)[::-1], 16) for k in range(16)]
    terms += [on_sites([k, k + 1], np.diag([1.0, -1]), 16) for k in range(15)]
    ours, x = sum(kf.Kron(*term) for term in terms), normal(rng, 2**16)
    theirs = sum(reduce(lambda a, b: sparse.kron(a, sparse.csr_array(b), "csr"), term) for term in terms)
    race(theirs @ x, kronfast=lambda: ours @ x, scipy=lambda: theirs @ x)


@beside("numpy")
def test_variance(race):
    a, b = kernel(400, 0.1), kernel(450, 0.3)

    def by_numpy():
        (v, p), (w, q) = np.linalg.eigh(a), np.linalg.eigh(b)
        return p**2 @ (1 / (np.outer(v, w) + 0.1)) @ q.T**2

    race(by_numpy(), kronfast=lambda: kf.Kron(a, b).inv(shift=0.1).diagonal(), numpy=by_numpy)


@beside("scipy")
def test_missing_cells(race, rng):
    a, b, seen = kernel(200, 0.1), kernel(250, 0.3), rng.random((200, 250)) > 0.1
    x = seen * normal(rng, seen.shape)

    def multiply(y):
        y = y.reshape(seen.shape)
        return seen * (a @ y @ b + 0.1 * y)

    y, observed = multiply(x), LinearOperator((seen.size,) * 2, multiply, dtype=float)
    race(
        x,
        rtol=1e-5,
        kronfast=lambda: kf.Kron(a, b).solve(y, shift=0.1, mask=seen),
        scipy=lambda: cg(observed, y.ravel(), rtol=1e-10)[0],
    )


@beside("numpy")
def test_damping_path(race, rng):
    a, b, f, damps = kernel(500, 0.02), kernel(550, 0.01), normal(rng, (500, 550)), np.geomspace(1e-3, 10, 50)

    def by_numpy():
        (u, s, _), (v, t, _) = np.linalg.svd(a), np.linalg.svd(b)
        squares, weights = np.outer(s, t) ** 2, u.T @ f @ v
        return [np.linalg.norm(weights * (d * d / (squares + d * d))) for d in damps]

    race(by_numpy(), kronfast=lambda: kf.Kron(a, b).damping_path(f, damps).residual_norms, numpy=by_numpy)
