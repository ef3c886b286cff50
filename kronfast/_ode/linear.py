"""The march of a linear equation through its output times, and the polynomials that follow a forcing function."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.polynomial import Chebyshev, chebyshev

from kronfast._common.decisions import is_hermitian
from kronfast._common.dense import frobenius, product
from kronfast._common.inputs import as_matrix, as_sequence, require_square
from kronfast._common.progress import progress_bar
from kronfast._common.types import Array, Shape
from kronfast._ode.flows import Flow
from kronfast._ode.problem import Problem, hermitian_part

#: The error of a fit falls 2⁸-fold with each halving of the step, and the monomial form is still well-conditioned.
_DEGREE = 8
#: Chebyshev's extreme points, which include both ends and so see a jump anywhere between two steps.
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_TO_DERIVATIVES = np.array(
    [[Chebyshev.basis(j, [0, 1]).deriv(k)(0) for j in range(_DEGREE + 1)] for k in range(_DEGREE + 1)]
)
_MOST_STEPS_PER_INTERVAL = 100_000
_EPS = float(np.finfo(float).eps)


def name_forcing(forcing: Any, count: int) -> dict[str, Any]:
    """The entries of a sequence with one forcing, or None, for each unknown."""
    if forcing is None:
        return {}
    items = as_sequence("forcing", forcing, "constants, functions or None, one for each unknown")
    if len(items) != count:
        raise ValueError(f"forcing must have one entry for each of the {count} unknowns, but has {len(items)}")
    return {f"forcing[{i}]": item for i, item in enumerate(items) if item is not None}


def is_forcing(name: str) -> bool:
    return name.startswith("forcing")


class State:
    """The unknowns as one vector, each column by column, and their forcing in the same order."""

    def __init__(self, problem: Problem, names: Sequence[str], forcings: Sequence[str], diagonal: bool) -> None:
        self.problem, self._forcings, self._diagonal = problem, forcings, diagonal
        starts = [self._read(name, problem.values[name]) for name in names]
        self.given_shapes = [x.shape for x in starts]
        self.shapes = [(x.shape[0], prod(x.shape[1:])) for x in starts]
        self.x0 = np.concatenate([x.ravel("F") for x in starts])
        #: Whether the solution is one Hermitian matrix. The solver sets it, and any other forcing clears it.
        self.hermitian = False
        for name, forcing, shape in zip(names, forcings, self.given_shapes, strict=True):
            if forcing in problem.values:
                label = problem.label(forcing, problem.times[0])
                found = self._read(label, problem.values[forcing]).shape
                if _as_column(found) != _as_column(shape):
                    raise ValueError(f"{label} must have shape {shape} to fit {name}, but has shape {found}")

    def _read(self, name: str, x: Array) -> Array:
        if x.ndim == 1:
            return x
        x = as_matrix(name, x)
        if self._diagonal:
            require_square(name, x)
        return x.diagonal() if self._diagonal else x

    def forcing_at(self, time: float) -> Array:
        parts = []
        for name, (rows, cols) in zip(self._forcings, self.shapes, strict=True):
            u = self._read(name, self.problem.at(name, time)) if name in self.problem.values else np.zeros((rows, cols))
            self.hermitian = self.hermitian and is_hermitian(u.reshape(rows, cols))
            parts.append(u.ravel("F"))
        return np.concatenate(parts).astype(self.problem.working, copy=False)

    def march(self, make_flow: Callable[[], Flow], progress: bool) -> tuple[Array, ...]:
        problem, times = self.problem, self.problem.times
        results = tuple(problem.new_result(shape) for shape in self.given_shapes)
        if not (problem.finite and self.x0.size):
            return results
        flow, x, forcing = make_flow(), self.x0, self.forcing_at(times[0])[None]
        forcing = forcing[: int(forcing.any())]
        # Equal steps are counted from their first, so that the rounding of the times never adds up.
        anchor, step, taken = 0.0, 0.0, 0
        with progress_bar(progress, len(times), "ode") as advance_bar:
            for i, elapsed in enumerate(times - times[0]):
                if i and problem.functions:
                    x, step = self._follow_forcing(flow, x, times[i - 1], times[i], step)
                elif i:
                    if abs(anchor + (taken + 1) * step - elapsed) > 4 * _EPS * abs(elapsed):
                        anchor, step, taken = anchor + taken * step, elapsed - (anchor + taken * step), 0
                    with np.errstate(all="ignore"):
                        x, taken = flow.advance(x, step, forcing, True), taken + 1
                parts = np.split(x, np.cumsum([prod(shape) for shape in self.shapes])[:-1])
                for result, part, shape in zip(results, parts, self.shapes, strict=True):
                    matrix = part.reshape(shape, order="F")
                    problem.store(result, i, hermitian_part(matrix) if self.hermitian else matrix)
                advance_bar(1)
        return results

    def _follow_forcing(self, flow: Flow, x: Array, time: float, end: float, step: float) -> tuple[Array, float]:
        """Cross one interval in steps on which a polynomial fits the forcing. Only the forcing limits them."""
        rtol, span, typical, doubt = self.problem.rtol, end - time, 0.0, 0.0
        shortest = 16 * _EPS * max(abs(time), abs(end))
        step = step or span
        for _ in range(_MOST_STEPS_PER_INTERVAL):
            stop = end if abs(end - time) <= 1.1 * abs(step) else time + step
            h = stop - time
            samples = np.array([self.forcing_at(stop if node == 1 else time + node * h) for node in _NODES])
            coefficients = product(_TO_CHEBYSHEV.astype(samples.dtype), samples)
            error, size = frobenius(coefficients[-2:]), max(map(frobenius, samples))
            typical = typical or min(map(frobenius, samples)) or size
            # A jump never fits, but stops mattering on a step that is short enough.
            negligible = error * abs(h) <= 1e-3 * rtol * frobenius(x)
            if error > rtol * size and not negligible:
                # Rounding the times of the samples leaves an error that no shorter step removes.
                if abs(h) > shortest and error * abs(h) > shortest * frobenius(coefficients[1]):
                    step = h / 2
                    continue
                doubt, negligible = doubt + error * abs(h), True
                if doubt > max(rtol, 1e3 * shortest / abs(span)) * max(frobenius(x), typical * abs(span)):
                    raise LinAlgError(f"forcing cannot be integrated to rtol near t = {time:.8g}: it seems unbounded")
            with np.errstate(all="ignore"):
                x = flow.advance(x, h, product(_TO_DERIVATIVES.astype(samples.dtype), coefficients), False)
            if error * 2**_DEGREE <= 2 * rtol * size or negligible:
                step = 2 * h if abs(2 * h) > abs(step) else step
            time = stop
            if time == end or not np.isfinite(x).all():
                return x, step
        raise LinAlgError(
            f"forcing varies too fast to be integrated to rtol near t = {time:.8g}; add output times or raise rtol"
        )


def _as_column(shape: Shape) -> Shape:
    return (*shape, 1)[:2]
