"""Design an LQG controller for a pendulum on a cart, and a schedule of 1000 gains over the pendulum's length."""

import timeit

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import kronfast

GRAVITY, CART_MASS, BOB_MASS = 9.81, 1.0, 0.2


def cart_and_pendulum(length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and B about the upright position, for the states (position, angle, speed, rate) and a force on the cart."""
    a, b = np.zeros((*length.shape, 4, 4)), np.zeros((*length.shape, 4, 1))
    a[..., 0, 2] = a[..., 1, 3] = 1
    a[..., 2, 1], a[..., 3, 1] = -GRAVITY * BOB_MASS / CART_MASS, GRAVITY * (1 + BOB_MASS / CART_MASS) / length
    b[..., 2, 0], b[..., 3, 0] = 1 / CART_MASS, -1 / (CART_MASS * length)
    return a, b


q, r = np.diag([10.0, 100, 1, 1]), np.array([[0.1]])
a, b = cart_and_pendulum(np.array(0.5))
sensors, disturbance, sensor_noise = np.eye(2, 4), np.diag([0, 0, 0.1, 0.1]), 1e-4 * np.eye(2)
regulator = kronfast.lqr(a, b, q, r)
kalman_gain = kronfast.lqr(a.T, sensors.T, disturbance, sensor_noise).gain.T

# The state and its estimate together, from a tilt of which the filter knows nothing.
control, correction = b @ regulator.gain, kalman_gain @ sensors
loop = np.block([[a, -control], [correction, a - control - correction]])
times = np.linspace(0, 4, 201)
states = kronfast.solve_sylvester_ode(loop, None, 0.1 * np.eye(8)[1], times)

lengths = np.linspace(0.2, 2, 1000)
plants = cart_and_pendulum(lengths)
gains = kronfast.lqr(*plants, q, r).gain


def by_scipy() -> np.ndarray:
    return np.array([b.T @ scipy.linalg.solve_continuous_are(a, b, q, r) / r for a, b in zip(*plants, strict=True)])


np.testing.assert_allclose(gains, by_scipy(), rtol=1e-8)
ours = min(timeit.repeat(lambda: kronfast.lqr(*plants, q, r), number=1, repeat=3))
report = f"1000 gains: {1e3 * ours:.1f} ms, and {1e3 * timeit.timeit(by_scipy, number=1):.0f} ms with SciPy"
print(report)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(times, states[:, [0, 1, 5]], label=["position (m)", "angle (rad)", "estimated angle"])
left.set(xlabel="time (s)", title="LQG control of a 0.5 m pendulum")
right.plot(lengths, gains[:, 0], label=["position", "angle", "speed", "rate"])
right.set(xlabel="length (m)", ylabel="gain", title=report)
left.legend()
right.legend()
figure.savefig("lqg.png")
