"""Al-Zhour's multistatic antenna array: recover the scattering coefficients x from the echoes Q ≈ A diag(x) Bᵀ."""

import numpy as np

import kronfast

rng = np.random.default_rng(0)
scatterers = rng.uniform([-20, 30], [20, 60], (8, 2))  # in wavelengths
strengths = rng.standard_normal(8) + 1j * rng.standard_normal(8)


def steering(antennas: np.ndarray) -> np.ndarray:
    """The wave from each antenna on the x axis to each scatterer."""
    distance = np.hypot(antennas[:, None] - scatterers[:, 0], scatterers[:, 1])
    return np.exp(2j * np.pi * distance) / np.sqrt(distance)


receive, transmit = steering(np.arange(-20, 20, 0.5)), steering(np.arange(-15, 15, 0.5))
echoes = receive @ np.diag(strengths) @ transmit.T
echoes += 1e-3 * (rng.standard_normal(echoes.shape) + 1j * rng.standard_normal(echoes.shape))

result = kronfast.lstsq_khatri_rao([receive, transmit], echoes)
print(f"rank {result.rank}, largest error {np.abs(result.x - strengths).max():.1e}")
assert np.abs(result.x - strengths).max() < 0.01
