"""The loop of the low-rank solvers: choose a shift, factor for it, and step with it for as long as that pays."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import count
from math import inf, log

import numpy as np

from kronfast._common.types import Array
from kronfast._equations.sparse.costs import Costs, iteration_costs
from kronfast._equations.sparse.pencil import Factors, Pencil, Shift
from kronfast._equations.sparse.relay import run_shifts
from kronfast._equations.sparse.shifts import DIRECTIONS, choose_shifts
from kronfast._equations.sparse.stability import has_eigenvalue, not_stable, require_stable_blocks
from kronfast._equations.sparse.steps import Adi

#: The residual of a stable A that is far from normal grows before it falls: by 1e50 for −I + 10·N of order 26. That of
#: an unstable A grows ever faster as the shifts close in on its eigenvalue, and soon passes any limit.
_BLOW_UP = 1e100
#: A run that ends stuck with the residual this far above its start is taken for unstable too.
_LASTING_GROWTH = 1e8
#: Shifts come from the Ritz values on the first of these many recent blocks. A lightly damped mode is removed only by a
#: shift that all but hits it, so each shift that gains nothing adds two, up to the second.
_RECENT_BLOCKS, _MOST_RECENT_BLOCKS = 8, 64
#: The iteration is stuck when this many shifts in a row have not lowered its least residual to this share.
#: A shift whose step does not is given up at once.
_PATIENCE, _LEAST_GAIN = 6, 0.99
#: The share of the goal that the errors of one solve may take.
_SOLVE_SHARE = 0.01
#: A new shift is expected to gain this share of what the last few have for their cost. From 0.5 to 1 is as good.
_EXPECTED_SHARE = 0.6


class Iteration:
    """It hands each new block of Z to `keep`, and takes a `follower` through the same steps until that has its goal."""

    def __init__(self, pencil: Pencil, state: Adi, keep: Callable[[Array], object] | None = None) -> None:
        self._pencil, self.state, self._keep = pencil, state, keep
        self.norms = [state.residual_norm()]
        self.goal = 0.0
        self.follower: Iteration | None = None
        #: What all steps have cost, and how many columns they have added.
        self.cost, self.columns = 0.0, 0
        self._recent: deque[Array] = deque(maxlen=_RECENT_BLOCKS)
        self._least, self._idle_shifts = self.norms[0], 0
        self._usual_rate = 0.0
        self._pending: complex | None = None
        self._most_steps, self._most_columns = 0, 0.0

    @property
    def steps(self) -> int:
        return len(self.norms) - 1

    def is_done(self) -> bool:
        return self.norms[-1] <= self.goal

    def can_go_on(self, most_steps: int) -> bool:
        return self.steps < most_steps and not self.is_done()

    def steps_left(self) -> float:
        """How many more the goal needs, at the pace of the last third."""
        window = self.steps // 3 + 1
        before, now = min(self.norms[:-window], default=0), min(self.norms)
        return window * log(now / self.goal) / log(before / now) if 0 < self.goal < now < before else inf

    def run(self, most_steps: int, most_columns: float, wants_pause: Callable[[], bool]) -> None:
        """Step until the goal or a limit is reached. A pause begins once the shifts that are chosen have been used."""
        self._most_steps, self._most_columns, self._pending = most_steps, most_columns, None
        if self.can_go_on(most_steps):
            run_shifts(self._pencil, self._shifts(wants_pause), self._use)

    def require_no_unstable_cause(self) -> None:
        """Of an iteration that has stopped short."""
        equation = self.state.equation
        is_suspect = self._idle_shifts > _PATIENCE and not require_stable_blocks(equation)
        if is_suspect and self.norms[-1] > _LASTING_GROWTH * self.norms[0]:
            raise not_stable(equation, f"the residual has blown up, and has not fallen again within {self.steps} steps")

    def _costs(self) -> Costs:
        order, added = self.state.w.shape
        entries = self._pencil.factor_entries or 4 * max(self._pencil.a.nnz, order)
        columns = min(self.columns, order) if self._keep else 0
        ritz_values = (1 + len(self._recent)) * min(added, DIRECTIONS)
        solved, is_real = self.state.solved_columns, self.state.equation.is_real
        return iteration_costs(order, entries, ritz_values, solved, added, columns, is_real)

    def _shifts(self, wants_pause: Callable[[], bool]) -> Iterator[Shift]:
        while True:
            is_stuck = self._idle_shifts >= _PATIENCE
            for shift in choose_shifts(self.state, self._recent, self._costs(), self._pending, is_stuck):
                self._pending = shift
                yield Shift(1, shift)
                if wants_pause():
                    return

    def _use(self, pair: Shift, factors: Factors) -> Iterator[bool]:
        """Step while that gains more for its cost than a new shift would, judged by this one and by those before."""
        shift = pair.beta
        if shift is self._pending:
            self._pending = None
        if factors.is_singular:
            raise has_eigenvalue(self.state.equation, -shift, ", where the shifted matrix a − λ·e is singular")
        costs, is_complex = self._costs(), shift.imag != 0
        shift_cost, step_cost = costs.shift[is_complex], costs.step[is_complex]
        start, self.cost = self.norms[-1], self.cost + shift_cost
        for steps in count(1):
            for iteration in (self, self.follower):
                if iteration is not None and not iteration.is_done():
                    iteration.step(shift, factors, steps == 1)
            self.cost += step_cost
            yield self.can_go_on(self._most_steps) and self.columns < self._most_columns
            before, after = self.norms[-2:]
            rate = log(start / after) / (shift_cost + steps * step_cost)
            expected = max(rate, _EXPECTED_SHARE * self._usual_rate)
            if not after < _LEAST_GAIN * before or log(before / after) / step_cost <= expected:
                break
        self._usual_rate = (self._usual_rate + rate) / 2
        self._note_progress()

    def step(self, shift: complex, factors: Factors, is_first: bool) -> None:
        with np.errstate(all="ignore"):
            block = self.state.step(shift, factors, _SOLVE_SHARE * self.goal if is_first else None)
            self.norms.append(self.state.residual_norm())
        if not self.norms[-1] <= _BLOW_UP * self.norms[0]:
            raise not_stable(self.state.equation, "the residual blows up")
        self._recent.extend(np.hsplit(block, block.shape[1] // self.state.w.shape[1]))
        self.columns += block.shape[1]
        if self._keep:
            self._keep(block)

    def _note_progress(self) -> None:
        if self.norms[-1] < _LEAST_GAIN * self._least:
            self._least, self._idle_shifts = self.norms[-1], 0
            return
        self._idle_shifts += 1
        if _RECENT_BLOCKS <= len(self._recent) < _MOST_RECENT_BLOCKS:
            self._recent = deque(self._recent, len(self._recent) + 2)
