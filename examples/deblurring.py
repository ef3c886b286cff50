"""Deblur a noisy picture of matplotlib's Jacksboro fault, with the damping chosen by generalized cross-validation."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from matplotlib.colors import LightSource

import kronfast


def gaussian_blur(n: int, width: float) -> np.ndarray:
    weights = np.exp(-0.5 * (np.subtract.outer(np.arange(n), np.arange(n)) / width) ** 2)
    return weights / weights.sum(axis=1, keepdims=True)


relief = LightSource().hillshade(get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float), vert_exag=0.02)
picture = relief - relief.mean()
blur = kronfast.Kron(gaussian_blur(picture.shape[0], 2.0), gaussian_blur(picture.shape[1], 3.0))
observed = blur @ picture + 0.002 * np.random.default_rng(0).standard_normal(picture.shape)

path = blur.damping_path(observed, np.geomspace(1e-4, 1, 60))  # the solves below use the same two SVDs
damps = {"too little damping": path.best / 10, "GCV's choice": path.best, "too much damping": path.best * 20}
restored = {title: blur.lstsq(observed, damp=damp).x for title, damp in damps.items()}
images = {"picture": picture, "blurred, with noise": observed, **restored}
errors = {
    title: np.linalg.norm(x - picture) / np.linalg.norm(picture) for title, x in images.items() if x is not picture
}
print(f"GCV chooses damp = {path.best:.2g}")
for title, error in errors.items():
    print(f"{title}: relative error {error:.2f}")
assert min(errors, key=errors.get) == "GCV's choice"

figure, axes = plt.subplots(2, 3, figsize=(13, 8), layout="constrained")
for ax, (title, image) in zip(axes.flat, images.items(), strict=False):
    ax.imshow(image[:150, :180], cmap="gray", vmin=picture.min(), vmax=picture.max())
    ax.set_title(title)
path.plot(axes[1, 2])
figure.savefig("deblurring.png")
