"""Nonlinear matrix equations, backward from their last time, on SciPy's integrators."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from kronfast._common.progress import progress_bar
from kronfast._common.types import Array
from kronfast._ode.problem import Problem, blow_up

#: Radau factors a dense Jacobian, which pays up to about this many real unknowns.
_LARGEST_IMPLICIT = 800
#: The explicit method is stiff if, after the first of these many steps, it still has the second to go.
_STEPS_BEFORE_SWITCH, _STEPS_THAT_MEAN_STIFF = 200, 3000
#: Local errors add up, so the integrator gets this share of the tolerance.
_LOCAL_SHARE = 0.05


def integrate_backward(slope: Callable[[float, Array], Array], final: Array, problem: Problem) -> Iterator[Array]:
    """The state at each time from the last. The absolute tolerance follows the size of the state."""
    from scipy.integrate import DOP853, Radau

    def real_slope(time: float, y: Array) -> Array:
        return (
            np.ascontiguousarray(slope(time, np.ascontiguousarray(y).view(final.dtype).reshape(final.shape)))
            .view(float)
            .ravel()
        )

    times, rtol = problem.times, max(_LOCAL_SHARE * problem.rtol, 3e-14)
    y, time, method, step, steps, previous = (
        np.ascontiguousarray(final).view(float).ravel(),
        times[-1],
        DOP853,
        None,
        0,
        0.0,
    )
    yield final
    for end in times[-2::-1]:
        while time != end:
            with np.errstate(all="ignore"):
                size = np.abs(y).max()
                # A state of zero has no size of its own, and takes that of a small part of what is to come.
                scale = size or 1e-6 * abs(end - time) * max(
                    np.abs(real_slope(x, y)).max() for x in np.linspace(time, end, 5)
                )
                solver = method(
                    real_slope,
                    time,
                    y,
                    end,
                    rtol=rtol,
                    atol=max(0.01 * rtol * scale, 1e-300),
                    first_step=step and min(step, abs(end - time)),
                )
                while solver.status == "running" and (not size or size / 100 <= np.abs(solver.y).max() <= 100 * size):
                    solver.step()
                    if (
                        solver.status == "failed"
                        or not np.abs(solver.y).max() < 1e150 * max(np.abs(final).max(), 1) ** 0.5
                    ):
                        raise blow_up(solver.t)
                    steps, step, size = steps + 1, solver.h_abs, size or np.abs(solver.y).max() / 1e3
                    if method is DOP853 and steps % _STEPS_BEFORE_SWITCH == 0 and len(y) <= _LARGEST_IMPLICIT:
                        # Steps that stay short mean stiffness. Those that keep shrinking mean a pole.
                        if step * _STEPS_THAT_MEAN_STIFF < abs(times[0] - solver.t) and step > previous / 4 > 0:
                            method = Radau
                            break
                        previous = step
            time, y = solver.t, solver.y
        yield y.copy().view(final.dtype).reshape(final.shape)


def record_backward(
    states: Iterable[Sequence[Array]], results: Sequence[Array], problem: Problem, progress: bool
) -> None:
    with progress_bar(progress, len(problem.times), "riccati") as advance_bar:
        for back, state in enumerate(states):
            for result, x in zip(results, state, strict=True):
                problem.store(result, len(result) - 1 - back, x)
            advance_bar(1)
