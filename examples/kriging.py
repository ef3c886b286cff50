"""Krige an elevation model through clouds and dropouts, with error bars. The data are matplotlib's Jacksboro fault."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

import kronfast

RELIEF, NOISE = 60.0, 5.0  # the standard deviations of the terrain and of the survey, in metres
RANGE = 5.0  # in cells
SAMPLES = 30  # they give the error bars to about an eighth


def correlation(n: int, length: float) -> np.ndarray:
    """Matérn 3/2."""
    distance = np.sqrt(3) * np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / length
    return (1 + distance) * np.exp(-distance)


rng = np.random.default_rng(0)
terrain = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:96, :120].astype(float)
rows, cols = np.indices(terrain.shape)
seen = (np.hypot(rows - 40, cols - 35) > 7) & (np.hypot(rows - 44, cols - 85) > 6) & (rng.random(terrain.shape) > 0.1)
survey = np.where(seen, terrain + NOISE * rng.standard_normal(terrain.shape), np.nan)

prior = RELIEF**2 * kronfast.Kron(*(correlation(n, RANGE) for n in terrain.shape))


def krige(y: np.ndarray) -> np.ndarray:
    """The posterior mean on every cell, for one field of mean zero or for a stack of them along the last axis."""
    return prior @ prior.solve(y, shift=NOISE**2, mask=seen)


level = np.nanmean(survey)
estimate = level + krige(survey - level)

# Draws from the prior, observed and kriged in the same way, have errors with the posterior's covariance.
draws = prior**0.5 @ rng.standard_normal((*terrain.shape, SAMPLES))
deviation = np.sqrt(np.mean((krige(draws + NOISE * rng.standard_normal(draws.shape)) - draws) ** 2, axis=-1))

# With no cell missing, the variance is the diagonal of a function of the prior. It is a floor for the one above.
floor = np.sqrt(prior.funm(lambda w: w * NOISE**2 / (w + NOISE**2)).diagonal()).reshape(terrain.shape)

covered = np.mean((np.abs(estimate - terrain) < 2 * deviation)[~seen])
print(f"{np.count_nonzero(~seen)} of {seen.size} cells are missing; two deviations cover {covered:.0%} of them")
print(f"deviation {floor.mean():.1f} m on a whole grid, and up to {deviation.max():.0f} m under a cloud")
assert covered > 0.85

figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
images = {"survey (m)": survey, "kriged": estimate, "standard deviation": deviation}
for ax, (title, image) in zip(axes.flat, images.items(), strict=False):
    figure.colorbar(ax.imshow(image, cmap="magma" if image is deviation else "terrain"))
    ax.set_title(title)
ax, row = axes[1, 1], 42
ax.fill_between(cols[row], *(estimate[row] + k * deviation[row] for k in (-2, 2)), alpha=0.3, label="±2 deviations")
ax.plot(terrain[row], "k", linewidth=1, label="terrain")
ax.plot(survey[row], ".", label="survey")
ax.set_title(f"row {row}")
ax.legend()
figure.savefig("kriging.png")
