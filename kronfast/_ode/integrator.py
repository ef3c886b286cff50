"""The choice of steps for equations that have no exact ones: each entry's error is held to its own present size."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from kronfast._common.inputs import is_finite
from kronfast._common.progress import progress_bar
from kronfast._common.types import Array
from kronfast._ode.exponential import balanced_norm
from kronfast._ode.methods import Equation, Explicit, Implicit, Start, Trial
from kronfast._ode.problem import EPS, TINY, Problem, blow_up, require_feasible
from kronfast._ode.timeline import Timeline

#: Local errors add up, so a step gets this share of the tolerance.
_LOCAL_SHARE = 0.1
#: Both methods' error estimates go with the eighth power of the step, which changes by a factor within these limits.
_ORDER, _SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 8, 0.85, 0.1, 8
#: The implicit method keeps its step, and so its factorizations, unless that can grow by this factor.
_WORTH_REFACTORING = 1.3
#: With functions of time, no step is longer than this share of the horizon, so that a pulse of 3% of it is seen.
_LONGEST_STEP = 0.1
#: The method is reviewed after this many steps. Accuracy alone keeps the explicit one's |λh| below the second number,
#: and the implicit one pays if the third number of steps remain.
_REVIEW_STEPS, _STIFF_STEP, _FAR_TO_GO = 16, 1.2, 200
#: After this many steps, and as many again, the march checks that it can finish.
_PATIENCE = 5000
#: An entry is young while it rises faster than this power of its age.
_YOUNG_POWER = 4
_NEAR_OVERFLOW = 1e300


class _Allowance:
    """The errors of entries that rise from zero, which have to be outgrown by the end of a short while.

    The relative error of the first step in an entry like t¹⁰ is the same however short the step. So at age t a young
    entry may err (`maturity`/t)⁴ times more than others. The while ends at the next stop, or when errors can begin to
    grow by themselves. If they are not negligible by then, the march goes back and allows less.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self.age, self.maturity, self.first_step = 0.0, np.inf, 0.0
        self.errors: Array | None = None
        self._peaks: Array | float = 0.0

    def factors(self, x: Array, new: Array, h: float, deadline: float) -> Array | float:
        """How many times more each entry may err in a step. The deadline is an age."""
        age, maturity = self.age + abs(h), min(self.maturity, deadline)
        if age >= maturity:
            return 1.0
        young = np.abs(new) * (self.age / age) ** _YOUNG_POWER >= np.abs(x)
        return np.where(young, min(maturity / age, 1e30) ** _YOUNG_POWER, 1.0)

    def note(self, x: Array, trial: Trial, excused: Array, h: float) -> None:
        if excused.any():
            self.first_step = self.age + abs(h) if self.errors is None else self.first_step
            # No estimate holds for the step on which an entry is born, so all of its value is in doubt.
            errors = np.where(x == 0, np.maximum(trial.error, np.abs(trial.x)), trial.error)
            self.errors = np.where(excused, errors, 0) + (0 if self.errors is None else self.errors)
        if self.errors is not None:
            self._peaks = np.maximum(self._peaks, np.abs(trial.x))
        self.age += abs(h)

    def is_outgrown(self) -> bool:
        return self.errors is None or bool((self.errors <= self._tolerance * self._peaks + TINY).all())

    def forget(self) -> None:
        self.errors, self._peaks = None, 0.0


class _Integration:
    def __init__(self, equation: Equation, x: Array, problem: Problem, times: Array) -> None:
        self._equation, self._problem, self._last_time = equation, problem, times[-1]
        self._tolerance = max(_LOCAL_SHARE * problem.rtol, 3e-14)
        sizes = {name: problem.values[name].size for name in problem.functions}
        self._timeline = Timeline(problem, times[0], self._read, sizes)
        self._longest = abs(times[-1] - times[0]) * (_LONGEST_STEP if problem.functions else 1)
        self._constant_data = None if problem.functions else equation.prepare(problem.values, times[0])
        self._method: Explicit | Implicit = Explicit(equation, self._tolerance)
        self._explicit, self._allowance = self._method, _Allowance(self._tolerance)
        self._x = np.ascontiguousarray(x)
        #: The data and the slope at the present time, unless the march has just started or crossed a jump.
        self._present: tuple[Any, Array] | None = None
        #: The time, state and age from before the first error that was excused.
        self._checkpoint: tuple[tuple[float, float], Array, float] = self._timeline.mark(), self._x, 0.0
        self._step, self._steps, self._stiff_steps, self._review = 0.0, 0, 0, _REVIEW_STEPS

    def _read(self, time: float) -> Array:
        return np.concatenate([self._problem.at(name, time).ravel() for name in self._problem.functions])

    def _prepare(self, vector: Array, time: float) -> Any:
        values, start = dict(self._problem.values), 0
        for name in self._problem.functions:
            values[name] = vector[start : (start := start + values[name].size)].reshape(values[name].shape)
        return self._equation.prepare(values, time)

    def _data(self, node: float, h: float) -> Any:
        if not self._problem.functions:
            return self._constant_data
        return self._prepare(self._timeline.sample(node, h), self._timeline.time + node * h)

    def _noise(self, sizes: Array, h: float) -> Array | float:
        """How far the noise in the caller's functions can move each entry of the slope."""
        if not self._timeline.is_noisy():
            return 0.0
        values = self._timeline.sample(1, h)
        noisy = values + np.where(values.real < 0, -1, 1) * self._timeline.noise(np.abs(values))
        before, after = (self._equation.terms(self._prepare(x, self._timeline.time), sizes) for x in (values, noisy))
        return np.abs(after - before)

    def _rate(self, data: Any) -> float:
        return sum(map(balanced_norm, self._equation.sides(data, self._x))) + TINY

    def state_at(self, end: float) -> Array:
        self._timeline.head_for(end)
        while not self._timeline.arrived():
            self._take_step()
        return self._x

    def _take_step(self) -> None:
        timeline, allowance, failures = self._timeline, self._allowance, 0
        while remaining := timeline.to_stop():
            if self._present is None:
                data = self._data(0, remaining)
                self._present = data, self._equation.slope(data, self._x)
                self._step = min(self._step or np.inf, 0.25 / self._rate(data))
            length = min(self._step, self._longest)
            # Two equal steps are better than a long one and a scrap.
            h = remaining if abs(remaining) <= 1.05 * length else np.sign(remaining) * min(length, abs(remaining) / 2)
            data_at = cache(lambda node, h=h: self._data(node, h))
            start = Start(self._x, self._present[1], data_at, lambda sizes, h=h: self._noise(sizes, h))  # type: ignore[misc]
            trial = self._method.attempt(start, float(h))
            if trial is None:
                factor, failures = 0.3, failures + 1
            else:
                ratios, excused = self._judge(trial, h, self._present[0], abs(remaining))
                factor = min(max(_SAFETY * (ratios.max() + TINY) ** (-1 / _ORDER), _MOST_SHRINKING), _MOST_GROWTH)
                if ratios.max() <= 1:
                    self._accept(trial, excused, float(h), min(factor, 1) if failures else factor, data_at(1.0))
                    return
                factor, failures = factor if is_finite(ratios) else _MOST_SHRINKING, failures + 1
            if self._problem.functions and failures % 2 == 0 and timeline.inspect(h, timeline.samples(h)):
                self._step, failures = abs(h) / _MOST_SHRINKING, 1
                continue
            self._step = abs(h) * factor
            self._require_progress()
        if self._settle(0.0):
            timeline.advance(0.0)
            self._present, allowance.age, self._method = None, 0.0, self._explicit

    def _judge(self, trial: Trial, h: float, data: Any, remaining: float) -> tuple[Array, Array]:
        """Each entry's error over what it is allowed, and where that is only because it is young."""
        x, allowance = self._x, self._allowance
        ratios = trial.error / (self._tolerance * np.maximum(np.abs(x), np.abs(trial.x)) + trial.floor + TINY)
        excused = ratios > 1
        if allowance.errors is None and (excused & (x == 0)).any():
            allowance.age = 0.0
        if allowance.errors is not None or excused.any():
            deadline = allowance.age + remaining
            if np.max(allowance.factors(x, trial.x, h, deadline)) > 1:
                ratios = ratios / allowance.factors(x, trial.x, h, min(deadline, _YOUNG_POWER / self._rate(data)))
        return ratios, excused

    def _accept(self, trial: Trial, excused: Array, h: float, factor: float, data: Any) -> None:
        timeline, allowance = self._timeline, self._allowance
        if allowance.errors is None:
            self._checkpoint = timeline.mark(), self._x, allowance.age
        allowance.note(self._x, trial, excused, h)
        self._x, self._present, self._steps = trial.x, (data, trial.slope), self._steps + 1
        if not self._settle(timeline.to_stop() - h):
            return
        if self._method is not self._explicit and 1 <= factor < _WORTH_REFACTORING:
            factor = 1
        # A step that a stop cut short says little about the next.
        self._step = max(abs(h) * factor, self._step if factor >= 1 else 0)
        if timeline.advance(h):
            self._present, allowance.age, self._method = None, 0.0, self._explicit
        self._require_progress()
        self._stiff_steps += trial.stiffness > _STIFF_STEP
        if self._steps >= self._review:
            self._review_method(data)
        if self._steps % _PATIENCE == 0:
            require_feasible(self._steps, abs(self._last_time - timeline.time) / self._step)

    def _settle(self, remaining: float) -> bool:
        """Close the allowance when its while is over. Return False if that sent the march back."""
        allowance = self._allowance
        if allowance.errors is None:
            return True
        if remaining and self._present and allowance.age * self._rate(self._present[0]) < _YOUNG_POWER:
            return True
        outgrown = allowance.is_outgrown()
        allowance.forget()
        if outgrown:
            allowance.maturity = np.inf
            return True
        allowance.maturity = min(min(allowance.maturity, allowance.age) / 16, 10 * allowance.first_step)
        mark, self._x, allowance.age = self._checkpoint
        self._timeline.return_to(mark)
        self._present, self._step, self._method = None, allowance.first_step, self._explicit
        return False

    def _review_method(self, data: Any) -> None:
        if self._method is not self._explicit:
            self._method = self._explicit if self._step * self._rate(data) < _STIFF_STEP else self._method
        elif self._stiff_steps > _REVIEW_STEPS / 2:
            gap = abs(self._timeline.span)
            if self._step * _FAR_TO_GO < abs(self._last_time - self._timeline.time) and 8 * self._step < gap:
                self._method = Implicit(self._equation, self._tolerance)
        self._stiff_steps, self._review = 0, self._steps + _REVIEW_STEPS

    def _require_progress(self) -> None:
        """Raise once the step has vanished beside the time since the start, or since the last jump."""
        if self._step > max(EPS * self._allowance.age, TINY) or self._present is None:
            return
        time, (data, slope) = self._timeline.time, self._present
        sizes = np.abs(self._x)
        if not max(self._equation.terms(data, sizes).max(), sizes.max()) < _NEAR_OVERFLOW:
            raise blow_up(time, "overflows near")
        # Near a pole some entry changes by a good part of itself in each step.
        if not self._problem.functions or ((np.abs(slope) * self._step > 1e-3 * sizes) & (sizes > 0)).any():
            raise blow_up(time)
        raise LinAlgError(
            f"{' or '.join(self._problem.functions)} seems unbounded, and cannot be followed to rtol, near "
            f"t = {time:.12g} (choose output times that stop short of it)"
        )


def integrate(equation: Equation, x: Array, problem: Problem, times: Array) -> Iterator[Array]:
    """The state at each of the times, from X at the first. The caller silences NumPy's floating-point warnings."""
    return map(_Integration(equation, x, problem, times).state_at, times)


def record_backward(
    states: Iterable[Sequence[Array]], results: Sequence[Array], problem: Problem, progress: bool
) -> None:
    with progress_bar(progress, len(problem.times), "riccati") as advance_bar, np.errstate(all="ignore"):
        for back, state in enumerate(states):
            for result, x in zip(results, state, strict=True):
                problem.store(result, len(result) - 1 - back, x)
            advance_bar(1)
