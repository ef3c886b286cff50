"""From a solver that is accurate in norm to an answer that is right in every equation, or a warning.

Most systems need one run and a look at its residual. The others are equilibrated, diagnosed and refined. A change of
units must not change the answer, so the equations are rescaled only where the system is consistent, and the unknowns
only where it has full column rank.
"""

from collections.abc import Callable
from functools import partial
from math import inf

import numpy as np

from kronfast._common import errors
from kronfast._common.caching import cached_property
from kronfast._common.dense import epsilon, frobenius
from kronfast._common.inputs import is_finite
from kronfast._common.types import Array
from kronfast._kernels.bindings.constants import condition_limit
from kronfast._systems import conditioning, iteration, messages
from kronfast._systems.conditioning import Diagnosis, Verdict
from kronfast._systems.exact_rank import is_provably_regular
from kronfast._systems.history import Frame, History, Solver
from kronfast._systems.iteration import Options, Run
from kronfast._systems.problem import Operator, Problem, split
from kronfast._systems.units import Equilibration, exceeds_range, is_plainly_even

#: A run that the caller does not see may go on to rounding. It gets twice the caller's maxiter, and this many more.
_SPARE_STEPS = 200
#: Units that make the right side even mostly make the solution even too, and then a norm sees all of it. They are
#: taken where they give a condition under the first of these, or cost less than the second as a factor in it.
_GOOD_CONDITION = 100
_WORTH_OF_EVEN_SOLUTION = 16
#: An iteration warns if it runs out of steps while the condition times its backward error is still above this.
_USELESS_ERROR = 0.05
#: Equations or unknowns whose terms differ by this factor are taken to be in different units.
_MIXED_UNITS = 1e3
#: A backward error this many times the tolerance is no accident of rounding.
_PLAINLY_UNMET = 10


def _report(run: Run, warning: Warning | None) -> None:
    """A solution that overflows gets an error later, and no warning."""
    if warning is not None and (is_finite(run.x) or not run.converged):
        errors.warn(warning)


class Job:
    """One call. `name` is the caller's argument. With `to_rounding`, runs and corrections go on past rtol.

    `known_condition` is that of an operator as far as the solver has proved it, and otherwise infinite.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        x0: Array | None,
        options: Options,
        name: str,
        *,
        to_rounding: bool,
        known_condition: Callable[[Operator], float] = lambda _: inf,
    ) -> None:
        self._known_condition = known_condition
        self._problem, self._solver, self._x0, self._options, self._name = problem, solver, x0, options, name
        operator = self._operator = problem.operator
        self._is_square, self._is_empty = operator.rows == operator.freedom, not operator.rows * operator.freedom
        self._rtol = options.rtol or iteration.default_rtol(operator.dtype)
        self._aim = iteration.least_rtol(operator.dtype) if to_rounding else options.rtol
        self._is_default = options.rtol == iteration.default_rtol(operator.dtype)
        self._tolerance = max(self._rtol, operator.rounding)
        #: The backward error up to which a system counts as consistent. Rounding in the caller's data must pass.
        self._consistency = max(self._tolerance, iteration.default_rtol(operator.dtype))
        self._most_quiet_steps = 2 * options.maxiter + _SPARE_STEPS
        self._given, self._history = Frame(problem, None), History(solver, options)

    @cached_property
    def _equilibration(self) -> Equilibration:
        return Equilibration(self._problem)

    @cached_property
    def _is_even(self) -> bool:
        return is_plainly_even(self._problem) or self._equilibration.is_even

    def solve(self, first: Run | None) -> Run:
        """Solve, given what a direct or preconditioned method has made of the problem in the caller's units, if any."""
        # Trials in the wrong units may overflow. Every test below fails for Inf and NaN.
        with np.errstate(all="ignore"):
            run, warning = self._solve(first)
        if run.method == "direct" and self._options.callback is not None:
            self._options.callback(run.x.copy())
        _report(run, warning)
        return run

    def review(self, run: Run) -> None:
        """Warn where a run that is normwise by definition has stopped short, or has not found what it claims."""
        diagnosis = Diagnosis(Verdict.UNIQUE)
        with np.errstate(all="ignore"):
            if run.in_doubt and not self._is_empty:
                diagnosis = self._diagnose(self._most_quiet_steps if run.converged else 0)[1]
            if not run.converged or diagnosis.verdict is Verdict.ILL_CONDITIONED:
                _report(run, self._failure(run, diagnosis))
            elif not self._is_empty and not self._given.is_consistent(run.x, self._consistency):
                _report(run, self._residual_warning(diagnosis))

    def _solve(self, first: Run | None) -> tuple[Run, Warning | None]:
        if first is not None:
            self._history.adopt(first)
        elif self._is_empty or not self._options.rtol or self._is_even:
            first = self._start(self._given, False)
        else:
            return self._solve_carefully(None)
        if self._is_empty or not (self._options.rtol or first.method == "direct"):
            return first, None
        if first.converged and not self._is_in_doubt(first):
            if self._needs_nothing(first):
                return first, None
            if first.method in iteration.PRECONDITIONED:
                # Its preconditioner has units of its own, and a test that each equation passes by itself needs none.
                correct = partial(self._history.correct, self._given, False)
                first = first._replace(x=self._given.criterion.refine(first.x, self._tolerance, correct))
                if self._needs_nothing(first):
                    return self._history.result(self._given, first.x, True), None
            elif self._is_even and self._given.is_consistent(first.x, self._consistency):
                first = first._replace(x=self._refine(self._given, first.x, False))
                if self._given.criterion.is_met(first.x, self._tolerance):
                    return self._history.result(self._given, first.x, True), None
        return self._solve_carefully(first)

    def _is_in_doubt(self, run: Run) -> bool:
        """That LSQR has met one right side says nothing of the condition: it may hide what is nearly null."""
        if run.in_doubt is not None:
            return run.in_doubt
        return not conditioning.is_plainly_regular(self._operator, 2 * len(run.norms) + _SPARE_STEPS)

    def _needs_nothing(self, run: Run) -> bool:
        """Whether a well-conditioned system is plainly solved, or plainly inconsistent. The cheap tests come first."""
        problem, x, reached = self._problem, run.x, float(run.norms[-1])
        f_norm = float(run.norms[0]) if run.method == "direct" else problem.f_norm
        if not self._is_square and reached > self._consistency * (self._operator.norm_bound() * frobenius(x) + f_norm):
            return True
        if reached + self._operator.rounding * f_norm <= self._tolerance * problem.least_size(x) < np.inf:
            return True
        if is_finite(x) and problem.is_met(x, self._tolerance):
            return True
        if not self._is_even:
            return False
        if self._given.is_consistent(x, self._consistency):
            return self._given.criterion.is_met(x, self._tolerance, strict=True)
        return not self._is_square

    def _solve_carefully(self, first: Run | None) -> tuple[Run, Warning | None]:
        iterated = first if first is not None and first.method != "direct" else None
        if iterated is not None and not iterated.converged and not self._may_blame_units(iterated):
            return self._conclude(self._given, iterated, self._diagnose(0)[1], False)
        frame, diagnosis = self._diagnose(self._steps_to_check(iterated))
        if diagnosis.verdict is Verdict.UNKNOWN and first is not None and first.method == "direct" and first.converged:
            # Nothing has cleared what the direct solver saw.
            diagnosis = diagnosis._replace(verdict=Verdict.ILL_CONDITIONED) if first.in_doubt else diagnosis
        frame, consistent = self._admissible(frame, diagnosis)
        run, lacks_digits = self._solve_in(frame, iterated, diagnosis, consistent)
        if consistent and run.converged and not lacks_digits and self._were_misleading(frame, run.x):
            frame = self._for_least_squares(diagnosis)
            run, lacks_digits = self._solve_in(frame, None, diagnosis, False)
            consistent = frame.is_consistent(run.x, self._consistency)
        if lacks_digits:
            return self._history.result(frame, run.x, True), messages.no_digits(
                self._name, diagnosis.condition, self._rtol
            )
        return self._conclude(frame, run, diagnosis, consistent)

    def _solve_in(self, frame: Frame, iterated: Run | None, diagnosis: Diagnosis, consistent: bool) -> tuple[Run, bool]:
        """Solve and refine. Return also whether the steps ran out before the result was sure to have any digit."""
        ill, unique = diagnosis.verdict is Verdict.ILL_CONDITIONED, diagnosis.verdict is Verdict.UNIQUE
        full_rank = unique or (ill and self._is_square)
        if iterated is not None and (frame.is_given or ill or not self._history.steps_left):
            run = iterated._replace(x=frame.enter(iterated.x))
        else:
            run = self._start(frame, full_rank)
            if iterated is not None and not run.converged and self._history.steps_left:
                run = run._replace(x=self._history.better_of(frame, run.x, frame.enter(iterated.x)))
        if not run.converged or ill or not (consistent or frame.is_consistent(run.x, self._consistency)):
            return run, False
        if unique and self._is_default and diagnosis.condition * self._rtol > conditioning.LARGEST_ERROR:
            run = run._replace(x=self._polish(frame, run.x))
            allowed = max(_USELESS_ERROR / diagnosis.condition, self._operator.rounding)
            if not (self._history.steps_left or frame.is_consistent(run.x, allowed)):
                return run, True
        if not (frame.is_given and frame.criterion.is_met(run.x, self._tolerance, strict=True)):
            run = run._replace(x=self._refine(frame, run.x, full_rank))
        return run, False

    def _were_misleading(self, frame: Frame, y: Array) -> bool:
        """Whether units have made equations look met that are not, even in the caller's norm.

        Where the pattern of S allows no equal sums, Sinkhorn's weights drift apart, and bury whole equations.
        """
        if frame.is_given or not (self._history.steps_left and self._problem.f_norm):
            return False
        residual, sizes = frame.problem.residual(y), frame.problem.sizes(y)
        return frame.given_norm(residual) > _PLAINLY_UNMET * self._consistency * frame.given_norm(sizes)

    def _may_blame_units(self, stalled: Run) -> bool:
        """A preconditioned iteration starts in the caller's units even where those are uneven."""
        return stalled.method in iteration.PRECONDITIONED and self._history.steps_left > 0 and not self._is_even

    def _steps_to_check(self, iterated: Run | None) -> int:
        """A check of a run that has converged may cost a few times that run."""
        if iterated is None:
            return self._most_quiet_steps
        return min(self._most_quiet_steps, 4 * (len(iterated.norms) + _SPARE_STEPS))

    def _diagnose(self, most_steps: int) -> tuple[Frame, Diagnosis]:
        """The units in which the system is best conditioned, and how it is there."""
        found, gap_limit = [], conditioning.gap_limit(self._operator.dtype)
        for units in self._equilibration.candidates():
            found.append(self._diagnose_in(Frame(self._problem, units), most_steps))
            if found[0][1] < Diagnosis(Verdict.UNIQUE, _GOOD_CONDITION):
                break
        first, last = found[0][1], found[-1][1]
        # Units that the right side suggests may not be the solution's, so they must clear an ill condition plainly.
        is_cleared = last.verdict is not Verdict.ILL_CONDITIONED or first.condition < gap_limit
        is_worthwhile = first <= last._replace(condition=last.condition * _WORTH_OF_EVEN_SOLUTION)
        frame, diagnosis = found[0 if is_cleared and is_worthwhile else -1]
        if not frame.is_given and diagnosis.condition >= gap_limit and self._equilibration.spread <= _MIXED_UNITS:
            # A row that is small by cancellation, as in I − QQᴴ, gains a rank from its rounding once it is scaled.
            given = found[-1] if found[-1][0].is_given else self._diagnose_in(self._given, most_steps)
            if given[1].verdict is Verdict.RANK_DEFICIENT:
                return given
        return frame, diagnosis

    def _diagnose_in(self, frame: Frame, most_steps: int) -> tuple[Frame, Diagnosis]:
        operator = frame.problem.operator.at_size_one()
        known = partial(self._known_condition, operator)
        return frame, conditioning.diagnose(operator, partial(self._probe, operator), most_steps, known)

    def _probe(self, operator: Operator, f: Array, most_steps: int) -> tuple[Array, bool]:
        options = Options(epsilon(f.dtype), most_steps, None, False)
        run = self._solver(Problem(operator, split(f, operator.results)), None, options, False)
        return run.x, run.converged

    def _admissible(self, frame: Frame, diagnosis: Diagnosis) -> tuple[Frame, bool]:
        """As much of these units as leaves the answer what it is, and whether the system is known to be consistent."""
        unique = diagnosis.verdict is Verdict.UNIQUE
        if self._is_square and (unique or diagnosis.verdict is Verdict.ILL_CONDITIONED):
            return frame, unique
        if frame.is_given or diagnosis.verdict in (Verdict.ILL_CONDITIONED, Verdict.UNKNOWN):
            return self._given, False
        if self._proves_consistent(frame, unique):
            return frame if unique else Frame(self._problem, self._equilibration.of_equations()), True
        return self._for_least_squares(diagnosis), False

    def _for_least_squares(self, diagnosis: Diagnosis) -> Frame:
        unique = diagnosis.verdict is Verdict.UNIQUE
        return Frame(self._problem, self._equilibration.of_unknowns()) if unique else self._given

    def _proves_consistent(self, frame: Frame, full_rank: bool) -> bool:
        """Solve unseen, and solve again for what is left while that helps: LSQR may take a plateau for its minimum."""
        problem, options = frame.problem, Options(self._aim, self._most_quiet_steps, None, False)
        y, residual = np.zeros(self._operator.cols, self._operator.dtype), problem.f
        while True:
            y += self._solver(problem.with_right_side(residual), None, options, full_rank).x
            if frame.is_consistent(y, self._consistency):
                return True
            last, residual = frobenius(residual), problem.residual(y)
            if not frobenius(residual) < last / 2:
                return False

    def _start(self, frame: Frame, full_rank: bool) -> Run:
        # Where the only solution is zero, nothing else meets an equation against its own size.
        x0 = None if self._x0 is None or (full_rank and not self._problem.f_norm) else frame.enter(self._x0)
        run = self._history.start(frame, x0, self._aim, full_rank)
        met = run.converged or bool(run.norms[-1] <= self._options.rtol * frame.problem.f_norm)
        return run._replace(converged=met)

    def _polish(self, frame: Frame, y: Array) -> Array:
        """Solve for what is left, to rounding. At a looser rtol, LSQR takes its plateau for a least-squares minimum."""
        if frame.problem.is_met(y, self._operator.rounding):
            return y
        corrected = self._history.correct(frame, True, y, frame.problem.residual(y), iteration.least_rtol(y.dtype))
        return y if corrected is None else corrected

    def _refine(self, frame: Frame, y: Array, full_rank: bool) -> Array:
        # At this tolerance in every entry, the caller's own norm meets rtol too.
        share = frame.given_norm(frame.problem.f) / (frame.given_norm(frame.problem.sizes(y)) or 1)
        tolerance = max(self._operator.rounding, self._aim * share)
        y = frame.criterion.refine(y, tolerance, partial(self._history.correct, frame, full_rank))
        if full_rank and not frame.is_given and self._history.steps_left:
            cleaned = frame.criterion.without_noise(y, self._tolerance)
            if cleaned is not None:
                self._history.step_to(frame, y := cleaned)
        return y

    def _conclude(self, frame: Frame, run: Run, diagnosis: Diagnosis, consistent: bool) -> tuple[Run, Warning | None]:
        y, ill = run.x, diagnosis.verdict is Verdict.ILL_CONDITIONED
        met = run.converged and (ill or frame.criterion.is_met(y, self._tolerance))
        cut_short = consistent and not met and not self._history.steps_left
        run = self._history.result(frame, y, run.converged and not cut_short)
        if ill or not run.converged:
            return run, self._failure(run, diagnosis)
        if exceeds_range(self._operator) and not self._problem.is_met(run.x, self._consistency):
            return run, messages.out_of_range(self._name)
        if diagnosis.verdict is Verdict.RANK_DEFICIENT and self._is_lost_in_cancellation(frame, y):
            return run, messages.ill_conditioned(self._name, run, 0)
        if met:
            return run, None
        if not consistent:
            return run, None if frame.is_consistent(y, self._consistency) else self._residual_warning(diagnosis)
        if self._is_square and diagnosis.verdict is Verdict.UNIQUE:
            met = frame.criterion.is_met(y, self._consistency)
        else:
            # Least squares spreads the rounding of large equations over small ones. That is no fault where they are
            # small because the solution decays, so it takes mixed units too.
            mixed = self._equilibration.spread > _MIXED_UNITS
            met = not mixed or frame.criterion.is_met(y, max(self._rtol, epsilon(y.dtype) ** 0.5))
        return run, None if met else messages.unmet(self._name, self._rtol)

    def _is_lost_in_cancellation(self, frame: Frame, y: Array) -> bool:
        """Whether the rounding of terms that cancel is as large as the right side, which any residual then meets."""
        problem, limit = frame.problem, condition_limit(y.dtype)
        return self._operator.simplified.cancels and frobenius(problem.sizes(y)) > limit * problem.f_norm > 0

    def _failure(self, run: Run, diagnosis: Diagnosis) -> Warning:
        if diagnosis.verdict is Verdict.ILL_CONDITIONED:
            return messages.ill_conditioned(self._name, run, diagnosis.condition)
        has_stalled = run.method in ("krylov", *iteration.PRECONDITIONED) and self._history.steps_left > 0
        return messages.stopped_short(run, self._problem.f_norm, self._rtol, has_stalled)

    def _residual_warning(self, diagnosis: Diagnosis) -> Warning | None:
        """A residual that is left is a fault only of a square system that has a solution in exact arithmetic."""
        operator = self._operator
        if diagnosis.verdict is Verdict.UNIQUE:
            return messages.unmet(self._name, self._rtol) if self._is_square else None
        square = self._is_square or all(m * n == operator.cols for m, n in operator.results)
        if diagnosis.verdict is Verdict.RANK_DEFICIENT and square and is_provably_regular(operator):
            return messages.cut_in_rank(self._name)
        return None
