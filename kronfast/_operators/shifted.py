"""Systems (K + shift·I) x = b for a Kronecker product or sum K, in the bases that make its factors triangular."""

from collections.abc import Sequence
from math import frexp, prod
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import matrix_balance, schur

from kronfast._common import errors
from kronfast._common.decisions import is_hermitian
from kronfast._common.dense import (
    adjoint,
    complex_schur,
    epsilon,
    frobenius,
    hermitian_eigen,
    product,
    scaled_number,
)
from kronfast._common.errors import SingularEquationError
from kronfast._common.grids import blocks_of
from kronfast._common.types import Array
from kronfast._equations import family
from kronfast._kernels.equations_binding import Worker
from kronfast._kronecker.products import apply_to_columns

#: Small triangles are merged up to this order, so that each compiled leaf outweighs the Python call around it.
_MERGED_ORDER = 64
#: IMBALANCE of _kernels/balancing.pyx.
_IMBALANCE = 32


class Reduced(NamedTuple):
    """A factor as basis · T · inverse. T is a vector where it is diagonal."""

    t: Array
    values: Array
    basis: Array
    inverse: Array
    unitary: bool


def reduce_factor(a: Array, keep_real: bool) -> Reduced:
    """By eigenvectors where A is Hermitian, and else by a Schur form, which `keep_real` lets have 2×2 blocks."""
    if is_hermitian(a):
        values, vectors = hermitian_eigen(a)
        return Reduced(values, values, vectors, adjoint(vectors), True)
    balanced, (scale, _) = matrix_balance(a, permute=False, separate=True)
    unitary = scale.max() <= _IMBALANCE * scale.min()
    t, u = schur(a if unitary else balanced, check_finite=False)
    triangle, basis = complex_schur(t, u)
    if not keep_real:
        t, u = triangle, basis
    scale = np.ones(len(a), a.real.dtype) if unitary else scale.astype(a.real.dtype)
    return Reduced(t, triangle.diagonal(), scale[:, None] * u, adjoint(u) / scale, unitary)


class ShiftedSystem:
    """K = 2^exponent·(T₁ ⊗ … ⊗ T_d), or the same with the Kronecker sum, between the factors' bases."""

    def __init__(self, factors: Sequence[Reduced], exponent: int, is_sum: bool) -> None:
        self.exponent, self.is_sum, self.operation = exponent, is_sum, np.add if is_sum else np.multiply
        self.values = [factor.values for factor in factors]
        self.dtype = np.result_type(*(x for factor in factors for x in (factor.t, factor.basis)))
        self.bases = [factor.basis.astype(self.dtype) for factor in factors]
        self.inverses = [factor.inverse.astype(self.dtype) for factor in factors]
        self.unitary = all(factor.unitary for factor in factors)
        self.diagonal = all(factor.t.ndim == 1 for factor in factors)
        sizes = [float(np.abs(np.atleast_2d(factor.t)).sum(0).max()) for factor in factors]
        self.norm = sum(sizes) if is_sum else prod(sizes)
        self.triangles = (
            [] if self.diagonal else self._merged([x.t if x.t.ndim == 2 else np.diag(x.t) for x in factors])
        )
        self._assessed: tuple[complex, float] | None = None

    def _merged(self, triangles: list[Array]) -> list[Array]:
        merged = [triangles[-1]]
        for t in triangles[-2::-1]:
            last = merged[0]
            if len(triangles) > 2 and len(t) * len(last) <= _MERGED_ORDER:
                eye, other = np.eye(len(t)), np.eye(len(last))
                merged[0] = np.kron(t, other) + np.kron(eye, last) if self.is_sum else np.kron(t, last)
            else:
                merged.insert(0, t)
        if len(merged) == 1:
            merged.append(np.full((1, 1), not self.is_sum))
        return [t.astype(self.dtype) for t in merged]

    def scaled(self, shift: complex) -> tuple[float, complex, int]:
        """K + shift·I = 2^e·(weight·T + shift′), the larger of the two at size one. Return weight, shift′ and e."""
        size = max(abs(shift.real), abs(shift.imag))
        exponent = self.exponent if self.norm else frexp(size)[1]
        exponent = max(exponent, frexp(size)[1]) if size else exponent
        value = complex(scaled_number(shift.real, -exponent), scaled_number(shift.imag, -exponent))
        return scaled_number(1, min(self.exponent - exponent, 0)), value if value.imag else value.real, exponent

    def slogdet(self, shift: complex) -> tuple[complex, float]:
        weight, shift, exponent = self.scaled(shift)
        sign, total = 1 + 0j, prod(map(len, self.values)) * exponent * np.log(2)
        for _, block in blocks_of([v.astype(np.result_type(v, float)) for v in self.values], self.operation):
            block = weight * block + shift
            size = np.abs(block)
            if not size.all():
                return 0, -np.inf
            sign, total = sign * (block / size).prod(), total + np.log(size).sum()
        return sign / abs(sign), float(total)

    def condition(self, shift: complex) -> float:
        """By the pivots, and unless those are the singular values by a probe too. The last answer is kept."""
        if (assessed := self._assessed) is not None and assessed[0] == shift:
            return assessed[1]
        weight, scaled, _ = self.scaled(shift)
        norm, limit = weight * self.norm + abs(scaled), errors.condition_limit(self.dtype)
        pivot = min(float(np.abs(weight * block + scaled).min()) for _, block in blocks_of(self.values, self.operation))
        condition = norm / pivot if pivot else np.inf
        if not self.diagonal and condition < limit:
            y = np.random.default_rng(0).standard_normal((prod(map(len, self.values)), 1)).astype(self.dtype)
            self._substitute(self.triangles, weight, scaled, y)
            growth = frobenius(y)
            if np.isfinite(growth) and family.PROBE_MARGIN * norm * growth >= limit:
                # A step of the power method. Reversed, the adjoint is upper triangular too.
                y = y[::-1] / growth
                self._substitute([adjoint(t)[::-1, ::-1] for t in self.triangles], weight, scaled.conjugate(), y)
                growth = frobenius(y)
                condition = max(condition, norm * growth)
            condition = condition if np.isfinite(growth) else np.inf
        self._assessed = shift, condition
        return condition

    def solve(self, b: Array, shift: complex) -> tuple[Array, int]:
        """x over a power of two, and that power, for b of shape (N, k) in the safe range."""
        weight, shift, exponent = self.scaled(shift)
        y = apply_to_columns(self.inverses, b.astype(self.dtype, copy=False))
        if self.diagonal:
            self._divide(weight, shift, y)
        elif (status := self._substitute(self.triangles, weight, shift, y)) == errors.SINGULAR:
            raise _no_solution()
        elif status < 0:
            raise (
                errors.overflowed(b.dtype)
                if status != errors.NO_CONVERGENCE
                else LinAlgError("no Schur form was found")
            )
        y = apply_to_columns(self.bases, y)
        return y if b.dtype == y.dtype else y.real.copy(), -exponent

    def _divide(self, weight: float, shift: complex, y: Array) -> None:
        rounding = 10 * epsilon(y.dtype) * frobenius(y)
        for rows, block in blocks_of(self.values, self.operation):
            pivots = weight * block + shift
            if not pivots.all():
                if np.abs(y[rows][pivots == 0]).max() > rounding:
                    raise _no_solution()
                y[rows][pivots == 0], pivots[pivots == 0] = 0, 1
            with np.errstate(over="ignore", invalid="ignore"):
                y[rows] /= pivots[:, None]

    def _substitute(self, triangles: Sequence[Array], weight: complex, shift: complex, y: Array) -> int:
        """Back substitution along the first axis, in place, down to a matrix equation on the last two."""
        t, rest = triangles[0], triangles[1:]
        if len(rest) == 1:
            return self._solve_leaf(t, rest[0], weight, shift, y)
        slabs = y.reshape(len(t), -1)
        for i in reversed(range(len(t))):
            slab, corner = slabs[i].reshape(-1, y.shape[1]), t[i, i].item()
            solved = product(weight * t[i : i + 1, i + 1 :], slabs[i + 1 :]).reshape(slab.shape)
            slab -= solved if self.is_sum else apply_to_columns(rest, solved)
            inner = (weight, shift + weight * corner) if self.is_sum else (weight * corner, shift)
            if (status := self._substitute(rest, inner[0], inner[1], slab)) < 0:
                return status
        return errors.OK

    def _solve_leaf(self, s: Array, t: Array, weight: complex, shift: complex, y: Array) -> int:
        stack = np.moveaxis(y.reshape(len(s), len(t), -1), 2, 0)
        eye = np.eye(len(s), dtype=y.dtype)
        if self.is_sum:
            form, coefficients = family.CONTINUOUS, [weight * s + shift * eye, None, weight * t.T, None]
        else:
            form, coefficients = family.GENERALIZED, [weight * s, shift * eye, t.T, np.eye(len(t), dtype=y.dtype)]
        statuses = np.zeros(len(stack), np.int8)
        Worker(form, coefficients, stack, stack, reused=True).run(0, len(stack), statuses)
        return int(statuses.min())


def _no_solution() -> SingularEquationError:
    return SingularEquationError("the system has no solution: the factors' eigenvalues and the shift cancel exactly")
