"""Nonlinear matrix equations, backward from their last time, on SciPy's integrators."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext

import numpy as np

from kronfast._common.progress import progress_bar
from kronfast._common.types import Array
from kronfast._ode.problem import Problem, blow_up, require_feasible

#: LSODA factors a dense Jacobian, which pays up to about this many real unknowns.
_LARGEST_IMPLICIT = 800
#: The explicit method is stiff if, after the first of these many steps, it still has the second to go.
_STEPS_BEFORE_SWITCH, _STEPS_THAT_MEAN_STIFF = 100, 1000
#: Local errors add up, so the integrator gets this share of the tolerance.
_LOCAL_SHARE = 0.05
#: Older SciPy keeps the state of LSODA in globals.
_LSODA_LOCK = threading.RLock()


class _Integration:
    """Dormand and Prince's explicit method, and LSODA from where that proves stiff, on the state's real parts."""

    def __init__(self, slope: Callable[[float, Array], Array], final: Array, problem: Problem) -> None:
        self._slope, self._final, self._horizon = slope, final, problem.times[0]
        self._rtol = max(_LOCAL_SHARE * problem.rtol, 3e-14)
        self._ceiling = 1e150 * max(np.abs(final).max(), 1) ** 0.5
        self._time, self._y = problem.times[-1], np.ascontiguousarray(final).view(float).ravel()
        self._stiff, self._steps, self._step, self._earlier_step = False, 0, 0.0, 0.0

    def _as_state(self, y: Array) -> Array:
        return y.copy().view(self._final.dtype).reshape(self._final.shape)

    def _real_slope(self, time: float, y: Array) -> Array:
        return np.ascontiguousarray(self._slope(time, self._as_state(y))).view(float).ravel()

    def state_at(self, end: float) -> Array:
        while self._time != end:
            with np.errstate(all="ignore"), _LSODA_LOCK if self._stiff else nullcontext():
                self._run_at_one_scale(end)
        return self._as_state(self._y)

    def _run_at_one_scale(self, end: float) -> None:
        """Step until the state's size, and so the absolute tolerance, or the method has to change."""
        from scipy.integrate import DOP853, LSODA

        span, size, stiff = abs(end - self._time), np.abs(self._y).max(), self._stiff
        # A state of zero has no size of its own, and takes that of a small part of what is to come.
        samples = () if size else np.linspace(self._time, end, 5)
        scale = size or 1e-6 * span * max(np.abs(self._real_slope(time, self._y)).max() for time in samples)
        options = {} if stiff or not self._step else {"first_step": min(self._step, span)}
        solver = (LSODA if stiff else DOP853)(
            self._real_slope,
            self._time,
            self._y,
            end,
            rtol=self._rtol,
            atol=max(0.01 * self._rtol * scale, 1e-290),
            **options,
        )
        while solver.status == "running" and stiff == self._stiff:
            solver.step()
            now = np.abs(solver.y).max()
            if solver.status == "failed" or solver.t == self._time or not now < self._ceiling:
                raise blow_up(solver.t)
            self._time, self._y, self._steps = solver.t, solver.y, self._steps + 1
            require_feasible(self._steps, abs(end - solver.t) / solver.step_size if self._steps % 5000 == 0 else 0)
            if not stiff:
                self._note_step(solver.h_abs)
            if not size / 100 <= now <= 100 * size:
                break

    def _note_step(self, step: float) -> None:
        """Steps that stay short mean stiffness. Those that keep shrinking mean a pole."""
        self._step = step
        if self._steps % _STEPS_BEFORE_SWITCH == 0 and len(self._y) <= _LARGEST_IMPLICIT:
            far_to_go = step * _STEPS_THAT_MEAN_STIFF < abs(self._horizon - self._time)
            self._stiff, self._earlier_step = bool(far_to_go and step > self._earlier_step / 4 > 0), step


def integrate_backward(slope: Callable[[float, Array], Array], final: Array, problem: Problem) -> Iterator[Array]:
    """The state at each time, from the last."""
    return map(_Integration(slope, final, problem).state_at, problem.times[::-1])


def record_backward(
    states: Iterable[Sequence[Array]], results: Sequence[Array], problem: Problem, progress: bool
) -> None:
    with progress_bar(progress, len(problem.times), "riccati") as advance_bar:
        for back, state in enumerate(states):
            for result, x in zip(results, state, strict=True):
                problem.store(result, len(result) - 1 - back, x)
            advance_bar(1)
