"""Fit a Gaussian process's length scales to all 138,632 points of the demo's terrain by likelihood, in PyTorch."""

import torch
from matplotlib.cbook import get_sample_data

from kronfast.torch import slogdet_kron, solve_kron

terrain = torch.tensor(get_sample_data("jacksboro_fault_dem.npz")["elevation"], dtype=torch.float64)
spread = terrain.std()
heights = (terrain - terrain.mean()) / spread


def matern(cells: int, length: torch.Tensor) -> torch.Tensor:
    """Of order 3/2, along one axis."""
    places = torch.arange(cells, dtype=torch.float64)
    distance = 3**0.5 * (places[:, None] - places).abs() / length
    return (1 + distance) * torch.exp(-distance)


def negative_log_likelihood(logarithms: torch.Tensor) -> torch.Tensor:
    """For each point, at the best variance of the signal, which has a closed form."""
    north, east, noise_share = logarithms.exp()
    factors, points = [matern(heights.shape[0], north), matern(heights.shape[1], east)], heights.numel()
    variance = (heights * solve_kron(factors, heights, shift=noise_share)).sum() / points
    return (variance.log() + slogdet_kron(factors, shift=noise_share)[1] / points) / 2


logarithms = torch.tensor([10, 10, 0.01], dtype=torch.float64).log().requires_grad_()
optimizer = torch.optim.LBFGS([logarithms], max_iter=40, tolerance_grad=1e-4, line_search_fn="strong_wolfe")


def evaluate() -> torch.Tensor:
    optimizer.zero_grad()
    loss = negative_log_likelihood(logarithms)
    loss.backward()
    return loss


optimizer.step(evaluate)
evaluate()
north, east, noise_share = logarithms.detach().exp().tolist()
print(f"length scales: {north:.1f} cells north to south, {east:.1f} east to west; noise share {noise_share:.1e}")
assert logarithms.grad.abs().max() < 1e-3
