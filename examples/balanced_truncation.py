"""Reduce a chain of 60 masses, springs and dampers by balanced truncation, and plot its Hankel singular values."""

import matplotlib.pyplot as plt
import numpy as np

import kronfast

n, order = 60, 20
stiffness = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
a = np.block([[np.zeros((n, n)), np.eye(n)], [-stiffness, -0.2 * np.eye(n)]])
b, c = np.eye(2 * n)[:, [n]], np.eye(2 * n)[[0]]  # push the first mass, and watch it

factored = kronfast.factor_lyapunov(a)  # one Schur form serves both Gramians
reach, observe = factored.cholesky(b), factored.cholesky(c.T, adjoint=True)
u, hankel, vh = np.linalg.svd(observe.T @ reach)
left, right = observe @ u[:, :order] / np.sqrt(hankel[:order]), reach @ vh[:order].T / np.sqrt(hankel[:order])


def response(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.array([c @ np.linalg.solve(1j * w * np.eye(len(a)) - a, b) for w in np.geomspace(1e-3, 10, 100)])


error = np.abs(response(a, b, c) - response(left.T @ a @ right, left.T @ b, c @ right)).max()
print(f"order {2 * n} to {order}: error {error:.1e}, under the bound {2 * hankel[order:].sum():.1e}")
assert error <= 2 * hankel[order:].sum()
plt.semilogy(np.arange(1, 2 * n + 1), hankel, ".")
plt.axvline(order, color="gray")
plt.ylabel("Hankel singular value")
plt.savefig("balanced_truncation.png")
