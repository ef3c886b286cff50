"""Solve −Δu = f on the unit cube, with a million unknowns."""

import numpy as np

import kronfast

n = 100
x = np.arange(1, n + 1) / (n + 1)
second_difference = (n + 1) ** 2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
exact = np.einsum("i,j,k->ijk", np.sin(np.pi * x), np.sin(2 * np.pi * x), np.sin(3 * np.pi * x))

u = kronfast.KronSum(*[second_difference] * 3).solve(14 * np.pi**2 * exact)
print(f"largest error {np.abs(u - exact).max():.1e}, which is the discretization's")
assert np.abs(u - exact).max() < 10 / n**2
