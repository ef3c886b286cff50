"""Solve a Kronecker system and a batch of Lyapunov equations on two worker processes."""

import dask.array as da
import numpy as np
from distributed import Client

import kronfast
import kronfast.dask


def main() -> None:
    random = da.random.default_rng(0)
    factors = [np.eye(120) + 0.3 * np.eye(120, k=1)] * 3
    planted = random.standard_normal((120, 120, 120), chunks=(30, 120, 120))
    x = kronfast.dask.solve_kron(factors, kronfast.dask.kron_matmul(factors, planted))
    error = abs(x - planted).max().compute()
    print(f"{x.size:,} unknowns, largest error {error:.1e}")
    assert error < 1e-13

    a = random.standard_normal((20_000, 4, 4), chunks=(5000, 4, 4)) / 4 - 2 * np.eye(4)
    covariances = kronfast.dask.map_equations(kronfast.solve_continuous_lyapunov, a, -np.eye(4))
    print(f"mean variance of {len(a):,} systems: {covariances[:, 0, 0].mean().compute():.3f}")


if __name__ == "__main__":
    # For a real cluster, pass its scheduler's address instead.
    any_port = {"dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=any_port):
        main()
