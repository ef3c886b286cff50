"""Exact steps of x′ = L x + u, where u is a polynomial in time.

A state is a vector. The polynomial comes as the rows u⁽ᵏ⁾(0)·hᵏ, which are its derivatives in units of the step h.
"""

from collections.abc import Callable
from math import ceil, factorial, frexp
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import toeplitz

from kronfast._common.dense import adjoint, exponent_of, frobenius, product, scaled_number, shifted
from kronfast._common.types import Array
from kronfast._kronecker.products import multiply_axis
from kronfast._ode.problem import require_feasible

_EPS = float(np.finfo(float).eps)
#: With ‖L‖h ≤ 1, the Taylor series of the exponential is below eps from this term on.
_MOST_TERMS = 19
#: A propagator's exponent beyond this takes every number to zero or to infinity.
_EXPONENT_LIMIT = 5000


class Flow(Protocol):
    def advance(self, x: Array, h: float, forcing: Array, constant: bool) -> Array:
        """The state after a step. With `constant`, the forcing is the same at every call."""


def _shift_matrix(count: int, by: float) -> Array:
    """What turns a polynomial's derivatives at 0 into those at `by`."""
    row = np.array([by**k / factorial(k) for k in range(count)])
    return np.triu(toeplitz(row))


def _combine(weights: Array, rows: Array) -> Array:
    return product(weights.astype(rows.dtype), rows)


def _taylor(
    apply: Callable[[Array], Array], x: Array, h: float, derivative: Callable[[int], Array | None], degree: int
) -> Array:
    """Σ hᵏ x⁽ᵏ⁾/k! for ‖L‖h ≤ 1, where derivative(k) is hᵏ u⁽ᵏ⁾(0)."""
    total, term = x.copy(), x
    for k in range(_MOST_TERMS + degree):
        term = apply(term) * (h / (k + 1))
        if (u := derivative(k)) is not None:
            term[: len(u)] += u * (h / factorial(k + 1))
        total += term
        if k >= degree and not frobenius(term) > _EPS / 4 * frobenius(total):
            break
    return total


class MatrixFreeFlow:
    """Taylor steps of length 1/‖L‖, so that the cost grows with the stiffness itself."""

    def __init__(self, apply: Callable[[Array], Array], norm: float) -> None:
        self._apply, self._norm = apply, norm

    def advance(self, x: Array, h: float, forcing: Array, constant: bool) -> Array:
        count = max(ceil(min(self._norm * abs(h), 1e18)), 1)
        for i in range(count):
            require_feasible(i, count - i, patience=0)
            local = _combine(_shift_matrix(len(forcing), i / count), forcing) if len(forcing) > 1 else forcing

            def derivative(k: int, local: Array = local) -> Array | None:
                return local[k] / float(count) ** k if k < len(local) else None

            x = _taylor(self._apply, x, h / count, derivative, len(forcing))
            if not np.isfinite(x).all():
                break
        return x


class _Exponential:
    """e^{Ah} over a power of two, as h doubles. Near I it is kept as e^{Ah} − I, which spares slow modes."""

    def __init__(self, a: Array, h: float) -> None:
        self._identity = np.eye(len(a), dtype=a.dtype)
        # The series for e^{Ah} − I is that of X′ = A X + A from zero.
        self._excess: Array | None = _taylor(
            lambda x: product(a, x), np.zeros_like(a), h, lambda k: None if k else a, 0
        )
        self.matrix, self.exponent = self._identity + self._excess, 0

    def double(self) -> None:
        if self._excess is not None and 0.5 < np.abs(self.matrix).sum(0).max() < 2.0**20:
            self._excess = 2 * self._excess + product(self._excess, self._excess)
            self.matrix = self._identity + self._excess
            return
        square = product(self.matrix, self.matrix)
        exponent = exponent_of(square)
        self._excess, self.matrix, self.exponent = None, shifted(square, -exponent), 2 * self.exponent + exponent


class _Propagator(NamedTuple):
    """X ↦ 2^exponent · left X right."""

    left: Array | None
    right: Array | None
    exponent: int


class SylvesterFlow:
    """X′ = A X + X B + U for X in C order, by doubling a short step. The cost grows with the logarithm of ‖L‖h."""

    def __init__(self, a: Array | None, b: Array | None, shape: tuple[int, int]) -> None:
        self._mirrored = a is not None and b is not None and np.array_equal(b, adjoint(a))
        if a is not None and b is not None and not self._mirrored:
            # A multiple of I that one adds and the other takes away is no part of L, and must not shorten the step.
            move = (np.mean(a.diagonal()) - np.mean(b.diagonal())) / 2
            moved = a - move * np.eye(len(a)), b + move * np.eye(len(b))
            a, b = moved if 2 * _norm(*moved) < _norm(a, b) else (a, b)
        self._a, self._b, self._shape, self._norm = a, b, shape, _norm(a, b)
        self._kept: tuple[float, _Propagator, Array] | None = None
        self._stepwise = MatrixFreeFlow(lambda x: self._slope(x[None])[0], self._norm)
        # Doubling for a polynomial costs about as much as this many Taylor steps on the state alone.
        orders = [len(x) for x in (a, b) if x is not None]
        self._most_steps = 8 + sum(n**3 for n in orders) / max(shape[0] * shape[1] * sum(orders), 1) / 8

    def _sides(self, left: Array | None, right: Array | None, rows: Array) -> tuple[Array | None, Array | None]:
        stack = rows.reshape(len(rows), *self._shape)
        return (
            None if left is None else multiply_axis(left, stack, 1).reshape(rows.shape),
            None if right is None else multiply_axis(right.T, stack, 2).reshape(rows.shape),
        )

    def _slope(self, rows: Array) -> Array:
        return sum((x for x in self._sides(self._a, self._b, rows) if x is not None), np.zeros_like(rows))

    def _propagate(self, propagator: _Propagator, rows: Array) -> Array:
        for left, right in ((propagator.left, None), (None, propagator.right)):
            rows = next((x for x in self._sides(left, right, rows) if x is not None), rows)
        return shifted(rows, max(min(propagator.exponent, _EXPONENT_LIMIT), -_EXPONENT_LIMIT))

    def _step(self, h: float, forcing: Array) -> tuple[_Propagator, Array]:
        """The propagator, and the response to the forcing.

        With Rₖ(h) the response to u⁽ᵏ⁾:  Rₖ(2h) = e^{Lh} Rₖ(h) + Σⱼ hʲ/j! Rₖ₊ⱼ(h).
        """
        doublings = max(frexp(self._norm)[1] + frexp(h)[1], 0) if self._norm else 0
        short, share = scaled_number(h, -doublings), scaled_number(1, -doublings)
        left = None if self._a is None else _Exponential(self._a, short)
        right = None if self._b is None or self._mirrored else _Exponential(self._b, short)

        def propagator() -> _Propagator:
            if left is not None and self._mirrored:
                return _Propagator(left.matrix, adjoint(left.matrix), 2 * left.exponent)
            exponent = sum(x.exponent for x in (left, right) if x is not None)
            return _Propagator(None if left is None else left.matrix, None if right is None else right.matrix, exponent)

        responses = _taylor(
            self._slope,
            np.zeros_like(forcing),
            short,
            lambda k: forcing[k:] * share**k if k < len(forcing) else None,
            len(forcing),
        )
        for _ in range(doublings):
            if len(forcing):
                responses = self._propagate(propagator(), responses) + _combine(
                    _shift_matrix(len(forcing), share), responses
                )
            for side in (left, right):
                if side is not None:
                    side.double()
            share *= 2
        return propagator(), responses[:1].sum(0)

    def advance(self, x: Array, h: float, forcing: Array, constant: bool) -> Array:
        if not constant and self._norm * abs(h) <= self._most_steps:
            return self._stepwise.advance(x, h, forcing, constant)
        if not constant or self._kept is None or self._kept[0] != h:
            self._kept = h, *self._step(h, forcing)
        return self._propagate(self._kept[1], x[None])[0] + self._kept[2]


def _norm(*matrices: Array | None) -> float:
    """The sum of bounds √(‖A‖₁‖A‖∞) on the 2-norms."""
    return sum(norm_bound(x) for x in matrices if x is not None)


def norm_bound(a: Array) -> float:
    size = np.abs(a)
    return float(np.sqrt(size.sum(0).max(initial=0)) * np.sqrt(size.sum(1).max(initial=0)))


class RealFlow:
    """A flow on the real and imaginary parts, for an operator that is only real-linear."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow

    def advance(self, x: Array, h: float, forcing: Array, constant: bool) -> Array:
        return self._flow.advance(x.view(float), h, np.ascontiguousarray(forcing).view(float), constant).view(complex)


class PairFlow:
    """The state (x, y), whose sum and difference follow one flow each."""

    def __init__(self, plus: Flow, minus: Flow) -> None:
        self._flows = plus, minus

    def advance(self, x: Array, h: float, forcing: Array, constant: bool) -> Array:
        (first, second), (u, v) = np.split(x / 2, 2), np.split(forcing / 2, 2, axis=1)
        plus, minus = (
            flow.advance(first + sign * second, h, u + sign * v, constant)
            for flow, sign in zip(self._flows, (1, -1), strict=True)
        )
        return np.concatenate([plus + minus, plus - minus])
