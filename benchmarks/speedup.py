"""Plot the speed-up over SciPy and SLICOT against the order: PYTHONPATH=tests python benchmarks/speedup.py FILE."""

import sys
import time
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
from peers import coefficient, let_threads_settle, slicot_lyapunov, slicot_sylvester
from support import normal

import kronfast as kf

# No large power of two: at 512 the peers lose a factor of two to three, which would flatter kronfast.
ORDERS = [2, 4, 8, 15, 30, 60, 125, 250, 500, 1000, 2000]
SOLVERS = {
    "Lyapunov": (
        kf.solve_continuous_lyapunov,
        {"SciPy": scipy.linalg.solve_continuous_lyapunov, "SLICOT": slicot_lyapunov},
    ),
    "Sylvester": (kf.solve_sylvester, {"SciPy": scipy.linalg.solve_sylvester, "SLICOT": slicot_sylvester}),
}


def best_time(call):
    """The shortest of the calls that start within a fifth of a second, and of two at least: the first maps memory."""
    let_threads_settle()
    times, end = [], time.perf_counter() + 0.2
    while time.perf_counter() < end or len(times) < 2:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def main(path):
    rng = np.random.default_rng(0)
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, (name, (ours, peers)) in zip(axes, SOLVERS.items(), strict=True):
        # SciPy's Sylvester solver takes minutes at the largest order.
        orders = ORDERS if name == "Lyapunov" else ORDERS[:-1]
        for color, spectrum in enumerate(["stable", "barely", "mixed"]):
            ratios = []
            for n in orders:
                q = normal(rng, (n, n))
                sides = 2 if name == "Sylvester" else 1
                arguments = [*(coefficient(rng, n, spectrum) for _ in range(sides)), q + q.T]
                seconds, *others = (best_time(partial(solve, *arguments)) for solve in (ours, *peers.values()))
                ratios.append(np.array(others) / seconds)
            for peer, line, style in zip(peers, np.transpose(ratios), ["--", "-"], strict=True):
                ax.loglog(orders, line, style, color=f"C{color}", label=f"{spectrum}, over {peer}")
                print(f"{name:10}{spectrum:7}{peer:7}", *(f"{ratio:5.1f}" for ratio in line), flush=True)
        ax.axhline(1, color="gray")
        ax.set(title=name, xlabel="n", yticks=[1, 2, 3, 5, 10, 20], yticklabels=[1, 2, 3, 5, 10, 20])
    axes[0].set_ylabel("speed-up")
    axes[1].legend(ncols=2, fontsize="small")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1])
