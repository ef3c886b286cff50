"""Choose the length scale of a Gaussian process on a 120×100 grid by its exact likelihood."""

import numpy as np

import kronfast

axes, noise = [np.linspace(0, 1, 120), np.linspace(0, 1, 100)], 0.01


def kernel(length: float) -> kronfast.Kron:
    return kronfast.Kron(*(np.exp(-np.abs(np.subtract.outer(x, x)) / length) for x in axes))


def log_likelihood(length: float, y: np.ndarray) -> float:
    k = kernel(length)  # the solve and the determinant share one eigendecomposition of each factor
    return -(np.vdot(y, k.solve(y, shift=noise)) + k.slogdet(shift=noise)[1] + y.size * np.log(2 * np.pi)) / 2


white = np.random.default_rng(0).standard_normal((2, 120, 100))
sample = kernel(0.2).cholesky() @ white[0] + noise**0.5 * white[1]
likelihoods = {length: log_likelihood(length, sample) for length in (0.05, 0.1, 0.2, 0.4, 0.8)}
for length, value in likelihoods.items():
    print(f"length {length}: log likelihood {value:.0f}")
assert max(likelihoods, key=likelihoods.get) == 0.2
