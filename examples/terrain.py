"""Krige and deblur a real elevation model of 138,632 points: Jacksboro fault, from the sample data of matplotlib."""

from collections.abc import Callable
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from matplotlib.colors import CenteredNorm

import kronfast

LSI_STEPS = 30


def covariance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Matérn 3/2, with a range of six cells."""
    distance = np.sqrt(3) * np.abs(np.subtract.outer(x, y)) / 6
    return (1 + distance) * np.exp(-distance)


def blur(n: int, width: float) -> np.ndarray:
    weights = np.exp(-np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / width)
    return weights / weights.sum(axis=1, keepdims=True)


def timed(call: Callable[[], np.ndarray]) -> tuple[np.ndarray, str]:
    """The result, and the best time of as many calls as start within half a second."""
    times: list[float] = []
    while sum(times) < 0.5:
        started = perf_counter()
        result = call()
        times.append(perf_counter() - started)
    return result, f"{1e3 * min(times):.1f} ms"


def compare(ours: Callable[[], np.ndarray], plain: Callable[[], np.ndarray], entries: int) -> np.ndarray:
    (result, our_time), (expected, plain_time) = timed(ours), timed(plain)
    np.testing.assert_allclose(result, expected, atol=1e-4)
    print(f"  kronfast {our_time}, NumPy {plain_time}; the explicit matrix would take {entries * 8e-9:.0f} GB")
    return result


def krige(terrain: np.ndarray) -> np.ndarray:
    axes = [np.arange(n) for n in terrain.shape]
    mean = terrain[::2, ::2].mean()
    known = terrain[::2, ::2] - mean
    prior, cross = [covariance(x[::2], x[::2]) for x in axes], [covariance(x, x[::2]) for x in axes]
    print(f"Kriging {terrain.size:,} points from {known.size:,}")
    kriged = mean + compare(
        lambda: kronfast.kron_matmul(cross, kronfast.solve_kron(prior, known, assume_a="pos")),
        lambda: cross[0] @ np.linalg.solve(prior[1], np.linalg.solve(prior[0], known).T).T @ cross[1].T,
        terrain.size * known.size,
    )
    withheld = np.ones(terrain.shape, bool)
    withheld[::2, ::2] = False
    error = np.sqrt(np.mean((kriged - terrain)[withheld] ** 2))
    print(f"  RMS error on the withheld points: {error:.2f} m, where the terrain varies by {terrain.std():.0f} m")
    return kriged


def deblur(terrain: np.ndarray) -> tuple[np.ndarray, kronfast.IterationResult]:
    m, n = terrain.shape
    blurs = [(blur(m, 3), blur(n, 2).T), (blur(m, 2), blur(n, 3).T)]
    equations = [(a, b, a @ terrain @ b) for a, b in blurs]

    def plain() -> np.ndarray:
        left, right = np.linalg.inv(sum(a.T @ a for a, _ in blurs)), np.linalg.inv(sum(b @ b.T for _, b in blurs))
        x = np.zeros_like(terrain)
        for _ in range(LSI_STEPS):
            x += 1.9 * left @ sum(a.T @ (f - a @ x @ b) @ b.T for a, b, f in equations) @ right
        return x

    def ours() -> kronfast.IterationResult:
        return kronfast.solve_axb_system(equations, method="lsi", mu=1.9, rtol=0, maxiter=LSI_STEPS)

    print(f"Recovering them from two blurred views, by {LSI_STEPS} steps of LSI")
    recovered = compare(lambda: ours().x, plain, 2 * terrain.size**2)
    print(f"  largest error: {np.abs(recovered - terrain).max():.1e} m")
    return equations[0][2], ours()


def main() -> None:
    kronfast.show_config()
    terrain = get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    kriged, (view, result) = krige(terrain), deblur(terrain)
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    images = {
        "terrain (m)": terrain,
        "kriged from a quarter": kriged,
        "its error": kriged - terrain,
        "a blurred view": view,
        "recovered": result.x,
    }
    for ax, (title, image) in zip(axes.flat, images.items(), strict=False):
        colors = {"cmap": "RdBu", "norm": CenteredNorm()} if title == "its error" else {"cmap": "terrain"}
        figure.colorbar(ax.imshow(image, **colors))
        ax.set_title(title)
    result.plot(axes[1, 2])
    figure.savefig("terrain.png")
    print("Wrote terrain.png")


if __name__ == "__main__":
    main()
