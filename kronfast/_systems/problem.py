"""A system S x = f as its terms and right sides. A vector holds its matrices one after another, column by column."""

from collections.abc import Sequence
from math import hypot

import numpy as np

from kronfast._common.caching import cached_property
from kronfast._common.decisions import is_negligible
from kronfast._common.dense import epsilon, frobenius, normalized, product, shifted
from kronfast._common.inputs import is_finite
from kronfast._common.types import Array, Shape
from kronfast._kernels.bindings.systems import LinearSystem
from kronfast._systems.terms import Placed, build_system, scaled_terms

#: This many rows or columns of a dense matrix bound its sums and maxima well enough, at no pass over all of it.
SAMPLE = 32


def flatten(matrices: Sequence[Array]) -> Array:
    return np.concatenate([x.ravel("F") for x in matrices])


def split(vector: Array, shapes: Sequence[Shape]) -> list[Array]:
    matrices, start = [], 0
    for rows, cols in shapes:
        matrices.append(vector[start : start + rows * cols].reshape(cols, rows).T)
        start += rows * cols
    return matrices


class Operator:
    """The map S from all unknowns to all equations."""

    def __init__(
        self, terms: Sequence[Placed], unknowns: Sequence[Shape], results: Sequence[Shape], dtype: np.dtype
    ) -> None:
        self.terms, self.unknowns, self.results, self.dtype = terms, unknowns, results, dtype
        self.rows, self.cols = (sum(m * n for m, n in shapes) for shapes in (results, unknowns))

    @property
    def rounding(self) -> float:
        """The error of a computed entry of S x, as a share of that entry of |S||x|."""
        return max(8, max(map(max, self.unknowns)) ** 0.5) * epsilon(self.dtype)

    @cached_property
    def compiled(self) -> tuple[LinearSystem, int]:
        """S over a power of two, and that power."""
        return build_system(self.terms, self.unknowns, self.results, np.zeros(self.rows, self.dtype))

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        (system, exponent), (x, x_exponent) = self.compiled, normalized(x)
        return shifted(system.apply(x, adjoint), exponent + x_exponent, in_place=True)

    @cached_property
    def absolute(self) -> "Operator":
        """|S|, taken term by term: what cancels between terms still leaves its rounding."""
        terms = [
            term._replace(
                a=None if term.a is None else np.abs(term.a),
                b=None if term.b is None else np.abs(term.b),
                conjugate=False,
            )
            for term in self.terms
        ]
        return Operator(terms, self.unknowns, self.results, np.finfo(self.dtype).dtype)

    @property
    def conjugates(self) -> bool:
        """Whether S is linear over the real numbers only."""
        return self.dtype.kind == "c" and any(term.conjugate for term in self.terms)

    def toarray(self) -> Array:
        """S. Where it conjugates, the real matrix that acts on all real parts and then all imaginary parts."""
        (system, exponent), units = self.compiled, np.eye(self.cols, dtype=self.dtype)
        matrix = np.array([system.apply(x) for x in (np.vstack([units, 1j * units]) if self.conjugates else units)]).T
        return shifted(np.vstack([matrix.real, matrix.imag]) if self.conjugates else matrix, exponent, in_place=True)

    def at_size_one(self) -> "Operator":
        """S over a power of two. It may itself be out of range, where its solution and right side are not."""
        terms, exponent = scaled_terms(self.terms, self.results, self.dtype)
        return Operator(terms, self.unknowns, self.results, self.dtype) if exponent else self

    def coefficients(self, term: Placed) -> tuple[Array, Array]:
        """A and B, with identities written out."""
        rows, cols = self.results[term.equation]
        return (
            np.eye(rows, dtype=self.dtype) if term.a is None else term.a,
            np.eye(cols, dtype=self.dtype) if term.b is None else term.b,
        )

    def norm_bound(self) -> float:
        """An upper bound on the 2-norms of S and |S|."""
        return sum(
            (1 if term.a is None else frobenius(term.a)) * (1 if term.b is None else frobenius(term.b))
            for term in self.terms
        )


class Problem:
    """An operator and a right side."""

    def __init__(self, operator: Operator, sides: Sequence[Array]) -> None:
        self.operator, self.sides = operator, sides

    @cached_property
    def f(self) -> Array:
        return flatten(self.sides)

    @cached_property
    def f_norm(self) -> float:
        return hypot(*map(frobenius, self.sides))

    def is_finite(self) -> bool:
        """The norm of the right side is needed anyway, and mostly answers for it."""
        coefficients = (x for term in self.operator.terms for x in (term.a, term.b) if x is not None)
        return all(map(is_finite, coefficients)) and (self.f_norm < np.inf or all(map(is_finite, self.sides)))

    def with_right_side(self, f: Array) -> "Problem":
        return Problem(self.operator, split(f, self.operator.results))

    def residual(self, x: Array) -> Array:
        return self.f - self.operator.apply(x)

    def sizes(self, x: Array) -> Array:
        """|S||x| + |f|: the size of each scalar equation, in its own units."""
        return self.operator.absolute.apply(np.abs(x)) + np.abs(self.f)

    def is_met(self, x: Array, tolerance: float) -> bool:
        """Whether every scalar equation is met against its own size."""
        return is_negligible(self.residual(x), self.sizes(x), tolerance)

    def least_size(self, x: Array) -> float:
        """A lower bound on all of `sizes`, from a corner of each unknown."""
        unknowns, bounds = split(x, self.operator.unknowns), [0.0] * len(self.sides)
        for term in self.operator.terms:
            if term.a is None or term.b is None or not self.sides[term.equation].size:
                continue
            unknown = unknowns[term.unknown].T if term.transpose else unknowns[term.unknown]
            left = product(np.abs(term.a[:, :SAMPLE]), np.abs(unknown[:SAMPLE, :SAMPLE])).min(axis=0)
            bounds[term.equation] += float(product(left[None], np.abs(term.b[:SAMPLE])).min())
        return min(bounds)
