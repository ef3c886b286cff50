"""A forcing function, followed by polynomials for which the steps of a linear equation are exact."""

from functools import reduce
from math import ceil

import numpy as np
from numpy.linalg import LinAlgError
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebvander

from kronfast._common.decisions import is_negligible
from kronfast._common.inputs import is_finite
from kronfast._common.types import Array
from kronfast._ode.flows import Flow, combine
from kronfast._ode.problem import EPS, TINY
from kronfast._ode.timeline import FIT_DEGREE, NODES, Timeline, fit, unbounded

_TO_DERIVATIVES = np.array(
    [[Chebyshev.basis(j, [0, 1]).deriv(k)(0) for j in range(FIT_DEGREE + 1)] for k in range(FIT_DEGREE + 1)]
)
_MOST_STEPS_PER_INTERVAL = 100_000
#: A misfit may stand if it moves its entry of the state by less than this share of rtol.
_NEGLIGIBLE_SHARE = 1e-3
#: Halving the step divides a smooth function's misfit by 128. By less than this, it points to a jump or to noise.
_SMOOTH_GAIN = 8
#: The nodes of a shorter step, relative to the time, are no longer distinct.
_SHORTEST_STEP = 16 * EPS
#: The largest share of a step that lies between two nodes.
_WIDEST_GAP = np.diff(NODES).max()


class ForcedMarch:
    """Steps on which a polynomial fits each entry of the forcing to rtol of that entry. Nothing else limits them."""

    def __init__(self, flow: Flow, timeline: Timeline, rtol: float) -> None:
        self._flow, self._timeline, self._rtol = flow, timeline, rtol
        self._step = 0.0
        #: For the present interval: ∫|u| roughly, and the error of the steps that were too short to be halved.
        self._typical: Array | None = None
        self._doubt: Array | float = 0.0

    def advance(self, x: Array, end: float) -> Array:
        timeline, excuse = self._timeline, _NEGLIGIBLE_SHARE * self._rtol
        # The last step that failed, and its misfit.
        failed: tuple[float, Array | float] = 0.0, 0.0
        timeline.head_for(end)
        self._step, self._typical, self._doubt = self._step or timeline.span, None, 0.0
        for _ in range(_MOST_STEPS_PER_INTERVAL):
            if timeline.arrived() or not is_finite(x):
                return x
            h = timeline.to_stop()
            if not h:
                timeline.advance(h)
                continue
            h = h if abs(h) <= 1.1 * abs(self._step) else self._step
            samples = timeline.samples(h)
            (coefficients, misfit), sizes = fit(samples), np.abs(samples).max(0)
            allowed, noise = self._rtol * sizes + TINY, timeline.noise(sizes)
            # A long step can hide a pulse between its nodes.
            is_long = abs(h) * _WIDEST_GAP > timeline.widest_gap
            if is_long and ((misfit <= allowed + noise) | (misfit * abs(h) <= excuse * np.abs(x))).all():
                misfit = np.maximum(misfit, self._misfit_between_nodes(h, coefficients))
            # The state's size excuses a misfit only if it lasts to the end of the step.
            unfit = misfit > allowed + noise
            error = np.where(unfit, misfit * abs(h), 0)
            moved = self._moved(x, h, coefficients) if is_negligible(error, np.abs(x), excuse) else None
            if moved is None or (error > excuse * np.abs(moved)).any():
                suspects = error > excuse * np.abs(x if moved is None else moved)
                stalled = abs(h) < failed[0] and (suspects & (misfit * _SMOOTH_GAIN > failed[1])).any()
                if stalled and timeline.inspect(h, samples, suspects):
                    self._step, failed = 2 * h, (np.inf, 0.0)
                    continue
                if not self._is_short_enough(h, np.where(suspects, error, 0), x):
                    self._step, failed = h / 2, (abs(h), misfit)
                    continue
                moved = self._moved(x, h, coefficients)
            room = np.maximum(2.0 ** (1 - FIT_DEGREE) * allowed + noise, excuse * np.abs(moved) / abs(h))
            if (unfit | (misfit <= room)).all():
                self._step = max(2 * h, self._step, key=abs)
            x = moved
            timeline.advance(h)
        raise LinAlgError(
            f"forcing varies too fast to be integrated to rtol near t = {timeline.time:.12g}; "
            "add output times, or raise rtol"
        )

    def _misfit_between_nodes(self, h: float, coefficients: Array) -> Array:
        count = ceil(abs(h) / self._timeline.widest_gap)
        shares = (np.arange(count) + 0.5) / count
        fitted = combine(chebvander(2 * shares - 1, FIT_DEGREE), coefficients)
        misses = (np.abs(self._timeline.sample(share, h) - row) for share, row in zip(shares, fitted, strict=True))
        return reduce(np.maximum, misses)

    def _moved(self, x: Array, h: float, coefficients: Array) -> Array:
        return self._flow.advance(x, h, combine(_TO_DERIVATIVES, coefficients), False)

    def _is_short_enough(self, h: float, error: Array, x: Array) -> bool:
        """Whether to take a step that does not fit, as none does at the foot of √t. It raises at a pole."""
        timeline = self._timeline
        shortest, span = _SHORTEST_STEP * abs(timeline.time), abs(timeline.span)
        if abs(h) > max(shortest, _SHORTEST_STEP * span):
            return False
        if self._typical is None:
            self._typical = np.median(np.abs(timeline.samples(timeline.to_end())), axis=0) * span
        sizes = np.maximum(np.abs(x), self._typical)
        if abs(h) > max(shortest, TINY):
            return is_negligible(error, sizes, _NEGLIGIBLE_SHARE * self._rtol)
        self._doubt = self._doubt + error
        if not is_negligible(self._doubt, sizes, max(self._rtol, 1e3 * shortest / span)):
            raise unbounded("forcing", timeline.time)
        return True
