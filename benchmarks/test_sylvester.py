import numpy as np
import pytest
import scipy.linalg
from peers import beside, coefficient, slicot_lyapunov, slicot_sylvester
from support import build_embedding_example, each_type, eps, h, normal, stable

import kronfast as kf

sizes = pytest.mark.parametrize("n", [8, 50, 300])
spectra = pytest.mark.parametrize("spectrum", ["stable", "mixed"])


@beside("scipy", "slicot")
@each_type
@spectra
@sizes
def test_sylvester(race, rng, n, spectrum, dtype):
    a, b, x = coefficient(rng, n, spectrum, dtype), coefficient(rng, n, spectrum, dtype), normal(rng, (n, n), dtype)
    q = a @ x + x @ b
    slicot = dtype is np.float64 and (lambda: slicot_sylvester(a, b, q))
    race(
        x,
        1e4 * eps(dtype),
        kronfast=lambda: kf.solve_sylvester(a, b, q),
        scipy=lambda: scipy.linalg.solve_sylvester(a, b, q),
        slicot=slicot,
    )


@beside("scipy", "slicot")
@each_type
@spectra
@sizes
def test_lyapunov(race, rng, n, spectrum, dtype):
    a, x = coefficient(rng, n, spectrum, dtype), normal(rng, (n, n), dtype)
    x = x + h(x)
    q = a @ x + h(a @ x)
    slicot = dtype is np.float64 and (lambda: slicot_lyapunov(a, q))
    race(
        x,
        1e4 * eps(dtype),
        kronfast=lambda: kf.solve_continuous_lyapunov(a, q),
        scipy=lambda: scipy.linalg.solve_continuous_lyapunov(a, q),
        slicot=slicot,
    )


@beside("scipy", "slicot")
@sizes
def test_stein(race, rng, n):
    a = stable(rng, n) / 5
    q = np.eye(n) - a @ a.T
    race(
        np.eye(n),
        kronfast=lambda: kf.solve_discrete_lyapunov(a, q),
        scipy=lambda: scipy.linalg.solve_discrete_lyapunov(a, q),
        slicot=lambda: slicot_lyapunov(a, -q, "D"),
    )


@pytest.fixture(scope="module")
def embedded(tmp_path_factory):
    return build_embedding_example(tmp_path_factory.mktemp("embedding"))


@beside("kronfast_from_cython", "scipy")
def test_a_thousand_4x4_lyapunov_equations(race, rng, embedded):
    a = stable(rng, 4, batch=(1000,))
    q = a + h(a)

    def from_cython():
        x = q.copy()
        embedded.solve_in_place(a, x)
        return x

    race(
        np.tile(np.eye(4), (1000, 1, 1)),
        kronfast=lambda: kf.solve_continuous_lyapunov(a, q),
        kronfast_from_cython=from_cython,
        scipy=lambda: list(map(scipy.linalg.solve_continuous_lyapunov, a, q)),
    )
