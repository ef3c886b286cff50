"""Separate three fluorescent dyes in a noisy sample × emission × excitation tensor, by a CP decomposition."""

import matplotlib.pyplot as plt
import numpy as np

import kronfast

RANK = 3


def peaks(wavelengths: np.ndarray, centres: list[int], width: float) -> np.ndarray:
    return np.exp(-(((wavelengths[:, None] - centres) / width) ** 2))


def unit_columns(factor: np.ndarray) -> np.ndarray:
    return factor / (np.linalg.norm(factor, axis=0) * np.sign(factor.sum(axis=0)))


rng = np.random.default_rng(0)
emission, excitation = np.linspace(300, 500, 200), np.linspace(240, 340, 60)
planted = [rng.uniform(0, 1, (20, RANK)), peaks(emission, [350, 385, 430], 30), peaks(excitation, [265, 290, 310], 15)]
tensor = np.einsum("ir,jr,kr->ijk", *planted)
noise = 0.05 * rng.standard_normal(tensor.shape)
tensor += noise

# Alternating least squares: each step finds one factor from the others, and reads the tensor where it lies.
factors, residuals = [rng.uniform(0, 1, (n, RANK)) for n in tensor.shape], [np.linalg.norm(tensor)]
for _ in range(200):
    for axis in range(tensor.ndim):
        step = kronfast.lstsq_khatri_rao(factors[:axis] + factors[axis + 1 :], tensor, axis=axis)
        factors[axis] = step.x.T
    residuals.append(step.residual_norm)
    if residuals[-1] > (1 - 1e-8) * residuals[-2]:
        break

cosines = np.prod([unit_columns(x).T @ unit_columns(y) for x, y in zip(planted, factors, strict=True)], axis=0)
print(f"{len(residuals) - 1} sweeps leave a residual of {residuals[-1]:.2f}; the noise is {np.linalg.norm(noise):.2f}")
print("each dye's cosine with its best match:", cosines.max(axis=1).round(5))
assert cosines.max(axis=1).min() > 0.999

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
for axis, (name, wavelengths) in enumerate({"emission": emission, "excitation": excitation}.items(), start=1):
    axes[axis].plot(wavelengths, unit_columns(factors[axis]), linewidth=3)
    axes[axis].plot(wavelengths, unit_columns(planted[axis]), "k:")
    axes[axis].set(xlabel="nm", title=f"{name}: found, and planted (dots)")
axes[0].semilogy(residuals, ".-")
axes[0].set(xlabel="sweep", title="residual norm")
figure.savefig("cp_decomposition.png")
