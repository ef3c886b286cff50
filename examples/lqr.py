"""Plot the finite-horizon LQR gain of a noisy double integrator, and the covariance of its closed loop."""

import matplotlib.pyplot as plt
import numpy as np

import kronfast

a, b, noise = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.diag([0, 0.1])
t = np.linspace(0, 10, 201)
cost = kronfast.solve_riccati_ode(a, b @ b.T, np.eye(2), np.zeros((2, 2)), t)
np.testing.assert_allclose(cost[0], kronfast.solve_continuous_are(a, b, np.eye(2), 1), atol=1e-6)

# P′ = F P + P Fᵀ + W for the closed loop F, with the gain held over each interval.
covariance = [np.eye(2)]
for i in range(len(t) - 1):
    loop = a - b @ b.T @ cost[i]
    covariance.append(kronfast.solve_sylvester_ode(loop, loop.T, covariance[-1], t[i : i + 2], forcing=noise)[-1])

figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(t, (b.T @ cost)[:, 0], label=["position", "velocity"])
bottom.plot(t, np.diagonal(covariance, axis1=1, axis2=2))
top.set(ylabel="gain")
bottom.set(xlabel="time", ylabel="variance")
top.legend()
figure.savefig("lqr.png")
