"""Problems at full size, once each. They take minutes, and report their peak memory in extra_info."""

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from peers import beside
from scipy import sparse
from support import stable

import kronfast as kf
import kronfast.dask as kd

pytestmark = pytest.mark.filterwarnings("ignore")


def peak_megabytes():
    """Of this process, on Linux. The count of getrusage would include the parent's from before an exec."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) // 1024


@beside("kronfast_1e-10", "pymor")
def test_heat_equation_with_250000_states(benchmark, library, n=500):
    line = (n + 1) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n))
    a, b = sparse.kronsum(line, line, "csc"), np.zeros((n, n, 3))
    b[0, :, 0] = b[:, -1, 1] = b[200:300, 200:300, 2] = 1
    b = b.reshape(n * n, 3)

    def pymor():
        from pymor.models.iosys import LTIModel

        return LTIModel.from_matrices(a, b, b.T).gramian("c_lr").to_numpy()

    # pyMOR runs at its default tolerance of 1e-10.
    ours = {
        "kronfast": lambda: kf.lyapunov_lowrank(a, b, rtol=1e-8).x,
        "kronfast_1e-10": lambda: kf.lyapunov_lowrank(a, b).x,
    }
    benchmark.group = "heat equation"
    z = benchmark.pedantic(ours.get(library, pymor))
    benchmark.extra_info.update(columns=z.shape[1], megabytes=peak_megabytes())
    r = np.linalg.qr(np.hstack([a @ z, z, b]), mode="r")
    left, right, inputs = np.split(r, [z.shape[1], 2 * z.shape[1]], axis=1)
    assert np.linalg.norm(left @ right.T + right @ left.T + inputs @ inputs.T) <= 1e-8 * np.linalg.norm(b.T @ b)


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


def distance_from_outer(block, vectors, block_info=None):
    parts = [v[slice(*bounds)] for v, bounds in zip(vectors, block_info[0]["array-location"], strict=True)]
    return np.abs(block - np.einsum("i,j,k->ijk", *parts))


def test_a_million_8x8_lyapunov_equations(benchmark, client):
    a = da.random.default_rng(0).standard_normal((10**6, 8, 8), chunks=(20_000, 8, 8)) / 4 - 2 * np.eye(8)
    x = kd.map_equations(kf.solve_continuous_lyapunov, a, a + a.transpose(0, 2, 1))
    assert benchmark.pedantic(abs(x - np.eye(8)).max().compute) < 1e-12
