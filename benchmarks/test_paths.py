"""Each path of the Sylvester and Lyapunov driver forced in turn, at sizes around the thresholds that choose it."""

import pytest
from equations import forced
from peers import coefficient
from support import h, normal, stable

import kronfast as kf


@pytest.mark.parametrize("library", ["choose", "schur", "lapack", "doubling", "small_doubling", "packed"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", [4, 16, 64, 100, 150, 400])
def test_square_paths(race, rng, library, n, dtype):
    a, x = coefficient(rng, n, "stable", dtype), normal(rng, (n, n))
    q = a @ (x + x.T) + (x + x.T) @ a.conj().T
    with forced(library):
        race(x + x.T, **{library: lambda: kf.solve_continuous_lyapunov(a, q)})


@pytest.mark.parametrize("library", ["choose", "schur", "hessenberg"])
@pytest.mark.parametrize("n", [2, 10, 50, 100])
def test_narrow_paths(race, rng, library, n):
    a, b, x = coefficient(rng, 400, "mixed"), coefficient(rng, n, "mixed"), normal(rng, (400, n))
    q = a @ x + x @ b
    with forced(library):
        race(x, **{library: lambda: kf.solve_sylvester(a, b, q)})


@pytest.mark.parametrize("library", ["choose", "schur", "small_doubling", "lanes_doubling", "lanes_direct"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", [3, 4, 7, 12, 24])
def test_batch_paths(race, rng, library, n, dtype):
    a, x = stable(rng, n, dtype, (200,)), normal(rng, (200, n, n))
    q = a @ (x + h(x)) + (x + h(x)) @ h(a)
    with forced(library):
        race(x + h(x), **{library: lambda: kf.solve_continuous_lyapunov(a, q)})


@pytest.mark.parametrize("library", ["choose", "schur", "divided", "doubling", "small_doubling"])
@pytest.mark.parametrize("n", [3, 8, 64, 200])
def test_pencil_paths(race, rng, library, n):
    a, e, x = stable(rng, n), stable(rng, n) / -2.5, normal(rng, (n, n))
    q = a @ (x + x.T) @ e.T + e @ (x + x.T) @ a.T
    with forced(library):
        race(x + x.T, **{library: lambda: kf.solve_continuous_lyapunov(a, q, e=e)})
