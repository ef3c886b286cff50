"""Fit a persistent, damped cycle to noisy data by maximum likelihood, in JAX.

The Kalman filter starts from the stationary covariance, which solves a Lyapunov equation in the parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from kronfast.jax import solve_discrete_lyapunov

jax.config.update("jax_enable_x64", True)
NAMES = "persistence", "frequency", "state noise", "sensor noise"
TRUTH = np.array([0.995, 0.3, 0.2, 1.0])


def dynamics(persistence: jax.Array, frequency: jax.Array) -> jax.Array:
    cos, sin = jnp.cos(frequency), jnp.sin(frequency)
    return persistence * jnp.array([[cos, -sin], [sin, cos]])


def constrained(free: jax.Array) -> jax.Array:
    return jnp.array([jax.nn.sigmoid(free[0]), free[1], jnp.exp(free[2]), jnp.exp(free[3])])


def negative_log_likelihood(free: jax.Array, data: jax.Array) -> jax.Array:
    persistence, frequency, state_noise, sensor_noise = constrained(free)
    a, q = dynamics(persistence, frequency), state_noise**2 * jnp.eye(2)

    def step(belief: tuple[jax.Array, jax.Array], reading: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        mean, covariance = belief
        surprise, variance = reading - mean[0], covariance[0, 0] + sensor_noise**2
        gain = covariance[0] / variance
        belief = a @ (mean + gain * surprise), a @ (covariance - jnp.outer(gain, covariance[0])) @ a.T + q
        return belief, (jnp.log(2 * jnp.pi * variance) + surprise**2 / variance) / 2

    return jax.lax.scan(step, (jnp.zeros(2), solve_discrete_lyapunov(a, q)), data)[1].mean()


def simulate(steps: int) -> np.ndarray:
    rng, a = np.random.default_rng(0), np.asarray(dynamics(*TRUTH[:2]))
    states = [rng.standard_normal(2) * TRUTH[2] / np.sqrt(1 - TRUTH[0] ** 2)]
    for _ in range(steps - 1):
        states.append(a @ states[-1] + TRUTH[2] * rng.standard_normal(2))
    return np.array(states)[:, 0] + TRUTH[3] * rng.standard_normal(steps)


loss_and_gradient = jax.jit(jax.value_and_grad(negative_log_likelihood))
fit = minimize(loss_and_gradient, [1.0, 0.5, 0.0, 0.0], args=(simulate(4000),), jac=True)
estimates = np.asarray(constrained(fit.x))
for name, estimate, truth in zip(NAMES, estimates, TRUTH, strict=True):
    print(f"{name}: {estimate:.3f}, truly {truth}")
np.testing.assert_allclose(estimates, TRUTH, rtol=0.15)
