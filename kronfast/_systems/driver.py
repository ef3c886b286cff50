"""From a solver that is accurate in norm to an answer that is right in every equation, or a warning.

Most systems need one run and a look at its residual. The others are equilibrated, diagnosed and refined. A change of
units must not change the answer, and that decides which are taken:

    the system is            its equations may be rescaled    its unknowns may be rescaled
    consistent               yes
    inconsistent             no
    of full column rank                                       yes
    rank-deficient                                            no
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgWarning

from kronfast._common import errors
from kronfast._common.decisions import is_negligible
from kronfast._common.dense import epsilon, frobenius
from kronfast._common.errors import ConvergenceWarning
from kronfast._common.inputs import is_finite
from kronfast._common.scaling import times_powers
from kronfast._common.types import Array
from kronfast._systems import conditioning, iteration
from kronfast._systems.conditioning import Diagnosis, Verdict
from kronfast._systems.exact_rank import is_provably_regular
from kronfast._systems.iteration import Options, Run
from kronfast._systems.problem import Problem
from kronfast._systems.refinement import Criterion
from kronfast._systems.units import Equilibration, Units

#: A solver takes a problem, x0, the options, and whether the problem is known to have full column rank.
Solver = Callable[[Problem, Array | None, Options, bool], Run]

#: A probe goes on to rounding, so it may take twice the caller's maxiter and this many steps more.
_SPARE_PROBE_STEPS = 200


class IllConditionedConvergenceWarning(ConvergenceWarning, LinAlgWarning):
    """An iteration stopped short on an ill-conditioned system. A filter for either warning sees it."""


class _Frame:
    """The caller's problem in some units, or in its own for None, with the way there and back."""

    def __init__(self, given: Problem, units: Units | None) -> None:
        self.problem = given if units is None else units.convert(given)
        self.criterion = Criterion(self.problem)
        self._powers = None if units is None else units.powers()

    @property
    def is_given(self) -> bool:
        return self._powers is None

    def enter(self, x: Array) -> Array:
        return x if self._powers is None else times_powers(x, -self._powers[1])

    def leave(self, y: Array) -> Array:
        return y if self._powers is None else times_powers(y, self._powers[1])

    def given_norm(self, rows: Array) -> float:
        """The norm in the caller's units of a vector with an entry for each equation."""
        if self._powers is None:
            return frobenius(rows)
        return frobenius(times_powers(rows.astype(np.result_type(rows, float)), -self._powers[0]))

    def is_consistent(self, y: Array, tolerance: float) -> bool:
        """Whether the residual is small in norm, both in these units and in the caller's."""
        residual, sizes = self.problem.residual(y), self.problem.sizes(y)
        return all(norm(residual) <= tolerance * norm(sizes) for norm in (frobenius, self.given_norm))


class Job:
    """One call. `name` is the caller's argument, and `to_rounding` goes on past rtol where that is cheap or asked."""

    def __init__(
        self, problem: Problem, solver: Solver, x0: Array | None, options: Options, name: str, *, to_rounding: bool
    ) -> None:
        self._problem, self._solver, self._x0, self._options, self._name = problem, solver, x0, options, name
        operator = self._operator = problem.operator
        self._rtol = options.rtol or iteration.default_rtol(operator.dtype)
        self._aim = iteration.least_rtol(operator.dtype) if to_rounding and options.rtol else options.rtol
        self._given = _Frame(problem, None)
        #: The caller's residual norms so far, and the method of the run that the result is named for.
        self._norms, self._method = np.empty(0), ""

    @cached_property
    def _tolerance(self) -> float:
        return max(self._rtol, self._operator.rounding)

    @cached_property
    def _consistency(self) -> float:
        """The backward error up to which a system counts as consistent. Rounding in the caller's data must pass."""
        return max(self._tolerance, iteration.default_rtol(self._operator.dtype))

    @cached_property
    def _equilibration(self) -> Equilibration:
        return Equilibration(self._problem)

    @property
    def _is_square(self) -> bool:
        return self._operator.rows == self._operator.cols

    @property
    def _steps_left(self) -> int:
        return self._options.maxiter - max(len(self._norms) - 1, 0)

    def solve(self, direct: Run | None) -> Run:
        """Solve, given what a direct solver has made of the problem in the caller's units, if one has tried."""
        with np.errstate(all="ignore", under="ignore"):
            run, warning = self._solve(direct)
        if run.method == "direct" and self._options.callback is not None:
            self._options.callback(run.x.copy())
        if warning is not None and (is_finite(run.x) or not run.converged):
            errors.warn(warning)
        return run

    def review(self, run: Run) -> Run:
        """Warn where a run that is normwise by definition stopped short, or has not found what it claims."""
        with np.errstate(all="ignore"):
            warning = self._review(run)
        if warning is not None:
            errors.warn(warning)
        return run

    def _review(self, run: Run) -> Warning | None:
        if not self._operator.rows * self._operator.cols:
            return None
        diagnosis = self._diagnose(by_solving=run.converged)[1] if run.in_doubt else Diagnosis(Verdict.UNIQUE)
        if not run.converged or diagnosis.verdict is Verdict.ILL_CONDITIONED:
            return self._failure(run, diagnosis)
        if self._given.is_consistent(run.x, self._consistency):
            return None
        return self._cut_warning(diagnosis)

    def _solve(self, first: Run | None) -> tuple[Run, Warning | None]:
        empty = not self._operator.rows * self._operator.cols
        if first is None and (empty or not self._options.rtol or self._equilibration.is_even):
            first = self._start(self._given, False)
        if first is not None:
            if empty or not (self._options.rtol or first.method == "direct"):
                return first, None
            self._norms, self._method = first.norms, first.method
            if first.converged and not first.in_doubt and (done := self._finish_quickly(first)):
                return done, None
        return self._solve_carefully(first)

    def _finish_quickly(self, first: Run) -> Run | None:
        """The answer, for a run that gave no reason for doubt, if its residual gives none either."""
        problem, x, reached = self._problem, first.x, float(first.norms[-1])
        f_norm = float(first.norms[0]) if first.method == "direct" else frobenius(problem.f)
        if reached + self._operator.rounding * f_norm <= self._tolerance * problem.least_size(x) < np.inf:
            return first
        largest = self._operator.norm_bound() * frobenius(x) + f_norm
        if reached > self._consistency * largest and not self._is_square:
            return first
        if is_negligible(problem.residual(x), problem.sizes(x), self._tolerance):
            return first
        if not self._equilibration.is_even:
            return None
        if not self._given.is_consistent(x, self._consistency):
            return None if self._is_square else first
        if self._given.criterion.is_met(x, self._tolerance):
            return first
        x = self._refine(self._given, x, False)
        return self._result(x, True) if self._given.criterion.is_met(x, self._tolerance) else None

    def _solve_carefully(self, first: Run | None) -> tuple[Run, Warning | None]:
        iterated = first is not None and first.method != "direct"
        frame, diagnosis = self._diagnose(by_solving=first is None or not iterated or first.converged)
        if first is not None and first.method == "direct" and first.converged and first.in_doubt:
            if diagnosis.verdict is Verdict.UNKNOWN:
                diagnosis = Diagnosis(Verdict.ILL_CONDITIONED, errors.condition_limit(self._operator.dtype))
        if first is not None and iterated and not first.converged:
            return self._conclude(self._given, first.x, False, diagnosis, False)
        frame, consistent = self._admissible(frame, diagnosis)
        full_rank = diagnosis.verdict is Verdict.UNIQUE or (
            diagnosis.verdict is Verdict.ILL_CONDITIONED and self._is_square
        )
        run = first if first is not None and iterated and frame.is_given else self._start(frame, full_rank)
        y = run.x
        if run.converged and diagnosis.verdict is not Verdict.ILL_CONDITIONED:
            consistent = consistent or frame.is_consistent(y, self._consistency)
            if consistent and not (frame.is_given and frame.criterion.is_met(y, self._tolerance)):
                y = self._refine(frame, y, full_rank)
        return self._conclude(frame, y, run.converged, diagnosis, consistent)

    def _diagnose(self, by_solving: bool) -> tuple[_Frame, Diagnosis]:
        """The units in which the system is best conditioned, and how it is there."""
        found = []
        for units in [None] if self._equilibration.is_even else self._equilibration.candidates():
            frame = _Frame(self._problem, units)
            diagnosis = conditioning.diagnose(frame.problem.operator, self._prober(frame) if by_solving else None)
            if diagnosis.verdict is Verdict.UNIQUE and diagnosis.condition < epsilon(self._operator.dtype) ** -0.25:
                return frame, diagnosis
            found.append((frame, diagnosis))
        return min(found, key=lambda pair: (pair[1].verdict.value, pair[1].condition))

    def _quiet_options(self, rtol: float) -> Options:
        return Options(rtol, 2 * self._options.maxiter + _SPARE_PROBE_STEPS, None, False)

    def _prober(self, frame: _Frame) -> conditioning.Solve:
        def solve(f: Array) -> tuple[Array, bool]:
            run = self._solver(frame.problem.with_right_side(f), None, self._quiet_options(epsilon(f.dtype)), False)
            return run.x, run.converged

        return solve

    def _admissible(self, frame: _Frame, diagnosis: Diagnosis) -> tuple[_Frame, bool]:
        """As much of these units as leaves the answer what it is, and whether the system is known to be consistent."""
        unique = diagnosis.verdict is Verdict.UNIQUE
        if self._is_square and (unique or diagnosis.verdict is Verdict.ILL_CONDITIONED):
            return frame, unique
        if frame.is_given or diagnosis.verdict in (Verdict.ILL_CONDITIONED, Verdict.UNKNOWN):
            return self._given, False
        trial = self._solver(frame.problem, None, self._quiet_options(self._aim), unique)
        if frame.is_consistent(trial.x, self._consistency) or self._becomes_consistent(frame, trial.x, unique):
            return frame if unique else _Frame(self._problem, self._equilibration.of_equations()), True
        return _Frame(self._problem, self._equilibration.of_unknowns()) if unique else self._given, False

    def _becomes_consistent(self, frame: _Frame, y: Array, full_rank: bool) -> bool:
        """Whether a residual that is small in these units only can be refined away."""
        if frobenius(frame.problem.residual(y)) > self._consistency * frobenius(frame.problem.sizes(y)):
            return False

        def correct(y: Array, residual: Array, rtol: float) -> Array:
            return y + self._solver(frame.problem.with_right_side(residual), None, self._quiet_options(rtol), full_rank).x

        return frame.is_consistent(frame.criterion.refine(y, self._tolerance / 10, correct), self._consistency)

    def _start(self, frame: _Frame, full_rank: bool) -> Run:
        if self._method == "direct":
            self._norms = np.empty(0)
        x0 = None if self._x0 is None else frame.enter(self._x0)
        run = self._run(frame, frame.problem, None, x0, self._aim, full_rank)
        self._method = run.method
        if run.converged or not self._options.rtol:
            return run
        return run._replace(converged=frobenius(frame.problem.residual(run.x)) <= self._rtol * frobenius(frame.problem.f))

    def _run(
        self, frame: _Frame, problem: Problem, base: Array | None, x0: Array | None, rtol: float, full_rank: bool
    ) -> Run:
        """One run for the solution or for a correction to `base`, which the caller sees in its own units."""
        callback, norms = self._options.callback, []
        options = self._options._replace(rtol=rtol, maxiter=self._steps_left)
        if frame.is_given and base is None:
            run = self._solver(problem, x0, options, full_rank)
            self._norms = np.concatenate([self._norms, run.norms[bool(len(self._norms)) :]])
            return run

        def record(y: Array) -> None:
            y = y if base is None else base + y
            norms.append(frame.given_norm(frame.problem.residual(y)))
            if callback is not None:
                callback(frame.leave(y))

        if not len(self._norms):
            norms.append(frame.given_norm(frame.problem.f if x0 is None else frame.problem.residual(x0)))
        run = self._solver(problem, x0, options._replace(callback=record), full_rank)
        if run.method == "direct" and base is not None and self._method != "direct":
            record(run.x)
        self._norms = np.concatenate([self._norms, norms])
        return run

    def _refine(self, frame: _Frame, y: Array, full_rank: bool) -> Array:
        def correct(y: Array, residual: Array, rtol: float) -> Array | None:
            if self._method != "direct" and self._steps_left <= 0:
                return None
            return y + self._run(frame, frame.problem.with_right_side(residual), y, None, rtol, full_rank).x

        # At this tolerance in every entry, the caller's own norm meets rtol too.
        share = frame.given_norm(frame.problem.f) / (frame.given_norm(frame.problem.sizes(y)) or 1)
        return frame.criterion.refine(y, max(self._aim * share, self._operator.rounding), correct)

    def _result(self, y: Array, converged: bool, frame: _Frame | None = None) -> Run:
        frame, norms = frame or self._given, self._norms
        if self._method == "direct":
            norms = np.array([frame.given_norm(frame.problem.f), frame.given_norm(frame.problem.residual(y))])
        return Run(frame.leave(y), norms, converged, self._method)

    def _conclude(
        self, frame: _Frame, y: Array, converged: bool, diagnosis: Diagnosis, consistent: bool
    ) -> tuple[Run, Warning | None]:
        met = converged and frame.criterion.is_met(y, self._tolerance)
        out_of_steps = self._method != "direct" and self._steps_left <= 0
        run = self._result(y, converged and (met or not (consistent and out_of_steps)), frame)
        if not run.converged or diagnosis.verdict is Verdict.ILL_CONDITIONED:
            return run, self._failure(run, diagnosis)
        if met:
            return run, None
        if not consistent:
            return run, self._cut_warning(diagnosis)
        if self._is_square and diagnosis.verdict is Verdict.UNIQUE and not frame.criterion.is_met(y, self._consistency):
            return run, self._cut_warning(diagnosis)
        if not frame.is_consistent(y, max(self._rtol, epsilon(y.dtype) ** 0.5)):
            return run, self._unmet_warning()
        return run, None

    def _failure(self, run: Run, diagnosis: Diagnosis) -> Warning:
        short = iteration.stopped_short(run, frobenius(self._problem.f), self._rtol)
        if diagnosis.verdict is not Verdict.ILL_CONDITIONED:
            return ConvergenceWarning(short)
        warning = errors.ill_conditioned(f"the system in {self._name}", diagnosis.condition)
        if run.converged:
            return warning
        steps = len(run.norms) - 1
        return IllConditionedConvergenceWarning(f"{run.method} stopped after {steps} steps, short of rtol: {warning}")

    def _cut_warning(self, diagnosis: Diagnosis) -> Warning | None:
        """For a residual that is left: a warning if the system is square, and has a solution in exact arithmetic."""
        operator = self._operator
        if diagnosis.verdict is Verdict.UNIQUE:
            return self._unmet_warning() if self._is_square else None
        each_is_square = all(m * n == operator.cols for m, n in operator.results)
        if diagnosis.verdict is Verdict.RANK_DEFICIENT and (self._is_square or each_is_square):
            if is_provably_regular(operator):
                return LinAlgWarning(
                    f"the system in {self._name} is singular to working precision, and its right side needs the part "
                    "that was cut, so the result is only a least-squares solution; check for dependent equations"
                )
        return None

    def _unmet_warning(self) -> Warning:
        return LinAlgWarning(
            f"the system in {self._name} has a solution, but is too ill-conditioned for this method to meet every "
            f"equation to rtol={self._rtol:.3g}, so the result may be inaccurate; bring its equations and unknowns "
            "to like sizes"
        )
