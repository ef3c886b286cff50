"""The Python side of an iteration: its options, the calls into the compiled loop, and its result."""

from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from kronfast._common import errors
from kronfast._common.dense import shifted
from kronfast._common.errors import ConvergenceWarning
from kronfast._common.inputs import count_of, is_finite, nonnegative
from kronfast._common.progress import progress_bar
from kronfast._common.results import IterationResult
from kronfast._common.types import Array, DType, Shape
from kronfast._kernels.systems_binding import LinearSystem

DEFAULT_MAXITER = 10_000
#: The compiled loop returns to Python about this often, for Ctrl-C and the progress bar.
_SECONDS_PER_CALL = 0.05


class Options(NamedTuple):
    rtol: float
    maxiter: int
    callback: Callable[[Any], object] | None
    progress: bool


def default_rtol(dtype: DType) -> float:
    return 1e-5 if dtype.char in "fF" else 1e-10


def read_options(dtype: DType, rtol: Any, maxiter: Any, callback: Any, progress: bool) -> Options:
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function, but is {callback!r}")
    return Options(
        default_rtol(dtype) if rtol is None else nonnegative("rtol", rtol),
        DEFAULT_MAXITER if maxiter is None else count_of("maxiter", maxiter),
        callback,
        progress,
    )


class Unknowns(NamedTuple):
    """How the scaled vector of the kernels maps to the caller's matrices, and its residuals to the caller's."""

    shapes: list[Shape]
    exponent: int
    residual_exponent: int
    as_tuple: bool

    def pack(self, matrices: list[Array]) -> Array:
        x0 = shifted(np.concatenate([x.ravel("F") for x in matrices]), -self.exponent, in_place=True)
        if not is_finite(x0) and all(map(is_finite, matrices)):
            raise ValueError("x0 is too large for this system: its residual overflows")
        return x0

    def unpack(self, vector: Array) -> Any:
        vector, matrices, start = shifted(vector, self.exponent), [], 0
        for rows, cols in self.shapes:
            matrices.append(vector[start : start + rows * cols].reshape(cols, rows).T)
            start += rows * cols
        return tuple(matrices) if self.as_tuple else matrices[0]


def run(system: LinearSystem, mu: float, x0: Array | None, unknowns: Unknowns, options: Options, label: str) -> Array:
    """Iterate until the system's status says stop, or for maxiter steps, and return the scaled residual norms."""
    history = [np.array([system.start(mu, options.rtol, x0)])]
    # The first call takes what fits in a few milliseconds. Later ones go by the clock.
    left, steps = options.maxiter, max(1, 20_000 // (1 + sum(system.shape)))
    with progress_bar(options.progress, left, label) as advance_bar:
        while left and system.status == errors.NO_CONVERGENCE:
            started = perf_counter()
            history.append(system.advance(1 if options.callback else min(steps, left)))
            left -= len(history[-1])
            if perf_counter() - started < _SECONDS_PER_CALL / 2:
                steps = min(2 * steps, options.maxiter)
            advance_bar(len(history[-1]))
            if options.callback:
                options.callback(unknowns.unpack(system.iterate()))
            if len(history) > 64:
                history = [np.concatenate(history)]
    return np.concatenate(history)


def conclude(
    x: Array, norms: Array, unknowns: Unknowns, converged: bool, method: str, mu: float | None = None
) -> IterationResult:
    """The result in the caller's scale."""
    solution = unknowns.unpack(x)
    if converged and not all(map(is_finite, solution if unknowns.as_tuple else [solution])):
        raise errors.overflowed(x.dtype)
    return IterationResult._adopt(
        x=solution,
        converged=converged,
        iterations=len(norms) - 1,
        residual_norms=shifted(norms, unknowns.residual_exponent),
        method=method,
        mu=mu,
    )


def not_a_number(shapes: list[Shape], dtype: DType, as_tuple: bool, method: str) -> IterationResult:
    """What NaN or Inf in the data gives under check_finite=False."""
    x = np.full(sum(rows * cols for rows, cols in shapes), np.nan, dtype)
    errors.warn(ConvergenceWarning("the system contains NaN or Inf, so its solution is NaN"))
    return conclude(x, np.array([np.nan]), Unknowns(shapes, 0, 0, as_tuple), False, method)


def warn_stopped_short(system: LinearSystem, norms: Array, rtol: float, method: str) -> None:
    reached = np.fmin.reduce(norms) / (system.f_norm or 1)
    errors.warn(
        ConvergenceWarning(
            f"{method} stopped after {len(norms) - 1} steps at a relative residual of {reached:.3g}, "
            f"short of rtol={rtol:.3g}; raise maxiter, or continue from x0=result.x"
        )
    )


def finish_krylov(system: LinearSystem, norms: Array, unknowns: Unknowns, options: Options) -> IterationResult:
    """LSQR's residual never rises, so its last iterate is its best."""
    converged = system.status == errors.OK or bool(norms[-1] <= options.rtol * system.f_norm)
    if options.rtol and not converged:
        warn_stopped_short(system, norms, options.rtol, "krylov")
    return conclude(system.iterate(), norms, unknowns, converged, "krylov")
