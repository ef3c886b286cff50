"""Problems at full size, once each. They take minutes, and report their peak memory in extra_info."""

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from on_workers import distance_from_outer, peak_megabytes
from peers import beside, heat_equation, pymor_gramian
from scipy import sparse
from scipy.sparse.linalg import splu
from support import stable

import kronfast as kf
import kronfast.dask as kd

pytestmark = pytest.mark.filterwarnings("ignore")


def once(benchmark, call):
    """Time a single call, and record the peak memory during it."""
    with open("/proc/self/clear_refs", "w") as marks:
        marks.write("5")  # forget the peak so far
    result = benchmark.pedantic(call)
    benchmark.extra_info["megabytes"] = peak_megabytes()
    return result


def assert_solves(a, b, z, feedback):
    """Check A X + X Aᵀ + B Bᵀ = F Fᵀ for X = Z Zᵀ and F = feedback, in a small basis of all their columns."""
    r = np.linalg.qr(np.hstack([a @ z, z, b, feedback]), mode="r")
    left, right, inputs, gain = np.split(r, np.cumsum([z.shape[1], z.shape[1], b.shape[1]]), axis=1)
    residual = left @ right.T + right @ left.T + inputs @ inputs.T - gain @ gain.T
    assert np.linalg.norm(residual) <= 1e-9 * np.linalg.norm(b.T @ b)


each_size = pytest.mark.parametrize("states", [2500, 25_000, 250_000])


@each_size
def test_one_sparse_lu(benchmark, states):
    a, b = heat_equation(states)
    benchmark.group = f"heat equation, {states} states"
    assert np.allclose(a @ once(benchmark, lambda: splu(a)).solve(b), b)


@each_size
@beside("pymor")
def test_heat_gramian(benchmark, library, states):
    a, b = heat_equation(states)
    benchmark.group = f"heat equation, {states} states"
    if library == "pymor":
        z = once(benchmark, lambda: pymor_gramian("c_lr", a, b))
    else:
        z = once(benchmark, lambda: kf.lyapunov_lowrank(a, b).x)
    benchmark.extra_info["columns"] = z.shape[1]
    assert_solves(a, b, z, b[:, :0])


@each_size
def test_heat_regulator(benchmark, states):
    a, b = heat_equation(states)
    benchmark.group = f"heat equation, {states} states"
    z = once(benchmark, lambda: kf.riccati_lowrank(a, b, b.T).x)
    benchmark.extra_info["columns"] = z.shape[1]
    assert_solves(a, b, z, z @ (z.T @ b))


def test_a_sparse_sylvester_equation(benchmark, rng):
    a = heat_equation(20_000)[0]
    e = sparse.identity(a.shape[0]) + a / (12 * a.shape[0])
    small, x = stable(rng, 6), rng.standard_normal((a.shape[0], 6))
    q = a @ x + e @ x @ small
    assert np.allclose(once(benchmark, lambda: kf.solve_generalized_sylvester(a, np.eye(6), e, small, q)), x)


@pytest.fixture
def client(benchmark):
    with Client(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="500MB",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=40,
    ) as connected:
        workers = set(connected.nthreads())
        yield connected
        assert set(connected.nthreads()) == workers, "a worker ran out of memory"
        benchmark.extra_info["worker_megabytes"] = list(connected.run(peak_megabytes).values())


def test_a_2_gb_grid_on_two_500_mb_workers(benchmark, client, rng, n=630):
    factors, vectors = [stable(rng, n) for _ in range(3)], rng.standard_normal((3, n))

    def outer(u, v, w):
        return da.from_array(u, 5)[:, None, None] * da.from_array(v, -1)[:, None] * da.from_array(w, -1)

    x = kd.solve_kron(factors, outer(*(a @ v for a, v in zip(factors, vectors, strict=True))))
    error = da.map_blocks(distance_from_outer, x, tuple(vectors), meta=x._meta).max()
    assert benchmark.pedantic(error.compute) < 1e-11


def test_a_million_8x8_lyapunov_equations(benchmark, client):
    a = da.random.default_rng(0).standard_normal((10**6, 8, 8), chunks=(20_000, 8, 8)) / 4 - 2 * np.eye(8)
    x = kd.map_equations(kf.solve_continuous_lyapunov, a, a + a.transpose(0, 2, 1))
    assert benchmark.pedantic(abs(x - np.eye(8)).max().compute) < 1e-12
