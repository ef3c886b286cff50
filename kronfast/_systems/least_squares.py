"""The choice among the direct and Krylov methods for AᵢXBᵢ = Fᵢ."""

from math import hypot

import numpy as np
from scipy.linalg import lstsq

from kronfast._common import errors
from kronfast._common.dense import adjoint, epsilon, frobenius, product, triangular_rcond
from kronfast._common.results import IterationResult
from kronfast._common.types import Array
from kronfast._kernels.systems_binding import LinearSystem
from kronfast._systems import direct, iteration
from kronfast._systems.iteration import Options, Unknowns
from kronfast._systems.spectrum import explicit_matrix

#: The SVD of the explicit matrix takes a few milliseconds up to the first of these, and a few seconds up to the second.
_QUICK_EXPLICIT_WORK = 2e7
_LARGEST_EXPLICIT_WORK = 2e10
#: Rounding in the compression alone leaves a relative residual of 4 to 7 eps, so no more steps would lower this.
_ROUNDING_ULPS = 12


def solve(
    system: LinearSystem,
    method: str,
    x0: Array | None,
    unknowns: Unknowns,
    options: Options,
    to_rounding: bool,
    longest: int,
) -> IterationResult:
    """Solve by "direct", "krylov" or "auto". `longest` is the largest dimension of a coefficient."""
    equations = system.compressed()
    if method == "direct" or (method == "auto" and len(equations) <= 2):
        x = direct.solve_one(equations[0], longest) if len(equations) == 1 else direct.solve_two(equations, longest)
        return _direct_result(system, x.ravel("F"), unknowns, options, equations)
    rows, cols = system.shape
    explicit_work = rows * cols * min(rows, cols) if method == "auto" and rows * cols <= 3e7 else np.inf
    unique = any(_determines_unknown(equation, equations) for equation in equations)
    if not unique and explicit_work <= _QUICK_EXPLICIT_WORK:
        return _direct_result(system, _solve_explicitly(equations), unknowns, options, equations)
    system.measure()
    # The preconditioner changes which of several solutions is found, so it needs there to be only one.
    if unique or (rows >= cols > 0 and _recovers_planted(equations, options.maxiter)):
        system.precondition()
    tight = (
        options._replace(rtol=_ROUNDING_ULPS * epsilon(system.dtype)) if method == "auto" and to_rounding else options
    )
    norms = iteration.run(system, 0, x0, unknowns, tight, "krylov")
    if (
        system.status != errors.OK
        and options.maxiter == iteration.DEFAULT_MAXITER
        and explicit_work <= _LARGEST_EXPLICIT_WORK
    ):
        return _direct_result(system, _solve_explicitly(equations), unknowns, options, equations)
    return iteration.finish_krylov(system, norms, unknowns, options)


def _determines_unknown(equation: direct.Equation, equations: list[direct.Equation]) -> bool:
    """Whether this equation alone has one solution, by a margin that rounding in the whole system cannot close."""
    if any(len(r) != r.shape[1] or not r.size for r in equation[:2]):
        return False
    smallest = np.prod([triangular_rcond(r) * float(np.abs(r).sum(0).max()) for r in equation[:2]])
    largest = max(frobenius(left) * frobenius(right) for left, right, _ in equations)
    return bool(smallest * errors.condition_limit(equation[0].dtype) > largest)


def _recovers_planted(equations: list[direct.Equation], maxiter: int) -> bool:
    """Whether preconditioned LSQR finds a random X again. It would not find any part of it in a null space."""
    trial = LinearSystem.from_equations([(left, right.conj().T, f) for left, right, f in equations], False)
    if trial is None:
        return False
    planted = np.random.default_rng(0).standard_normal(trial.shape[1]).astype(trial.dtype)
    f = trial.apply(planted)
    trial.replace_right_side(f, frobenius(f))
    trial.measure()
    if not trial.precondition():
        return False
    options = Options(epsilon(trial.dtype), maxiter, None, False)
    iteration.run(trial, 0, None, Unknowns([], 0, 0, True), options, "")
    return frobenius(trial.iterate() - planted) <= epsilon(trial.dtype) ** (1 / 3)


def _solve_explicitly(equations: list[direct.Equation]) -> Array:
    matrix, f = explicit_matrix(equations), np.concatenate([equation[2].ravel("F") for equation in equations])
    if not matrix.size:
        return np.zeros(matrix.shape[1], f.dtype)
    return lstsq(matrix, f, max(matrix.shape) * epsilon(f.dtype), check_finite=False)[0]


def _direct_result(
    system: LinearSystem, x: Array, unknowns: Unknowns, options: Options, equations: list[direct.Equation]
) -> IterationResult:
    matrix = x.reshape(unknowns.shapes[0], order="F")
    residual = hypot(
        system.outside, *(frobenius(f - product(left, matrix, adjoint(right))) for left, right, f in equations)
    )
    result = iteration.conclude(x, np.array([system.f_norm, residual]), unknowns, True, "direct")
    if options.callback is not None:
        options.callback(result.x.copy())
    return result
