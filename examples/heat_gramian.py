"""Find the Gramian of a heated plate with 10,000 states, as a thin factor."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import kronfast

n = 100
line = (n + 1) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n))
heaters = np.zeros((n, n, 2))
heaters[0, :, 0] = heaters[40:60, 40:60, 1] = 1

result = kronfast.lyapunov_lowrank(sparse.kronsum(line, line), heaters.reshape(n * n, 2), rtol=1e-8)
print(result)
assert result.converged
result.plot()
plt.savefig("heat_gramian.png")
