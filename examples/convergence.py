"""Plot how GI, LSI and LSQR converge on the two examples of Ding, Liu and Ding (2010)."""

import matplotlib.pyplot as plt
import numpy as np

import kronfast

EXAMPLES = [
    ([[1, -5.2], [2, 1.7]], [([[1, 1], [2, -1]], [[1, -1], [2, 0.8]]), ([[1, 3], [-2, 1]], [[1, 1], [2.5, -1]])]),
    (
        [[1, -3, 2.7], [5, 1.3, -0.1]],
        [
            ([[1, -0.5], [0.5, 1]], [[1, 3, 0.8, 2], [1, 1, -3, 1.2], [-1.1, -2.1, 5, 1]]),
            ([[1, 1], [-2, 1], [1, 1.1]], [[1, 2.6, 0.8], [2.5, -1.1, 1], [1, -1.5, 2]]),
        ],
    ),
]

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, (x, pairs) in zip(axes, EXAMPLES, strict=True):
    equations = [(a, b, np.array(a) @ x @ b) for a, b in pairs]
    for method in ("gi", "lsi", "krylov"):
        result = kronfast.solve_axb_system(equations, method=method)
        print(f"{method}: {result.iterations} steps")
        np.testing.assert_allclose(result.x, x, atol=1e-8)
        result.plot(ax)
figure.savefig("convergence.png")
