"""What the structured operators share: their factors, their algebra, and their place among SciPy's operators."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import frexp, ldexp, prod
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from kronfast._common.caching import cached_property
from kronfast._common.inputs import as_array, as_matrix, cast, is_sparse, name_factors, promote, require_square
from kronfast._common.results import frozen_copy
from kronfast._common.types import Array, DType, Matrix
from kronfast._kronecker.ranges import are_moderate, harmless_power, sharing_size


def frozen_matrix(matrix: Matrix) -> Matrix:
    if not is_sparse(matrix):
        return frozen_copy(matrix)
    matrix.sum_duplicates()  # promotion made it our own, and in canonical form SciPy has no cause to write to it
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    return matrix


def read_matrices(owner: str, factors: Sequence[Any], others: Mapping[str, Any]) -> list[Matrix]:
    """Promoted, read-only copies of the factors and then of the other matrices."""
    if not factors:
        raise ValueError(f"{owner} needs at least one factor")
    first = factors[0]
    if len(factors) == 1 and isinstance(first, list | tuple) and any(is_sparse(x) or np.ndim(x) == 2 for x in first):
        raise ValueError(f"{owner} takes its factors as separate arguments: call {owner}(A, B) or {owner}(*factors)")
    named = {**name_factors(factors), **others}
    return [frozen_matrix(as_matrix(name, x)) for name, x in zip(named, promote(named, keep_sparse=named), strict=True)]


def is_number(x: Any) -> bool:
    return isinstance(x, numbers.Number | np.bool_) or (isinstance(x, np.ndarray) and x.ndim == 0)


def plain_number(name: str, x: Any) -> complex:
    """A Python number, which does not widen the precision of an array. It is a float unless it is truly complex."""
    if not is_number(x):
        raise ValueError(f"{name} must be a number, but is {x!r}")
    try:
        value = complex(x)
    except OverflowError:
        raise ValueError(f"{name} is too large for floating point") from None
    return value if value.imag else value.real


class GridOperator(LinearOperator):
    """An immutable operator whose products take grid-shaped arrays too."""

    def _freeze(self, dtype: DType, shape: tuple[int, int], **fields: Any) -> None:
        super().__init__(dtype, shape)
        self.__dict__.update(fields, _frozen=True)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in vars(self):
            raise AttributeError(f"a {type(self).__name__} is immutable")
        super().__setattr__(name, value)

    def _apply(self, x: Any) -> Array:
        raise NotImplementedError

    def _compose(self, other: LinearOperator) -> LinearOperator | None:
        """The product with another operator, where it has a structure."""
        return None

    def _matvec(self, x: Array) -> Array:
        """SciPy passes row vectors (..., N) from 1.18 on, and before that (N,) or (N, 1)."""
        if x.ndim == 1 or x.shape == (self.shape[1], 1):
            return self._apply(x)
        return self._matmat(x[..., None])[..., 0]

    def _matmat(self, x: Array) -> Array:
        """SciPy passes stacks (..., N, K) from 1.18 on, which are never grids."""
        if x.ndim == 2:
            return self._apply(x)
        columns = np.moveaxis(x, -2, 0)
        y = self._apply(columns.reshape(len(columns), prod(columns.shape[1:])))
        return np.moveaxis(y.reshape(len(y), *columns.shape[1:]), 0, -2)

    def dot(self, x: Any) -> Any:
        """Multiply by an array, an operator or a number."""
        if isinstance(x, LinearOperator):
            composed = self._compose(x)
            return super().dot(x) if composed is None else composed
        return self._scaled(plain_number("the multiplier", x)) if is_number(x) else self._apply(x)

    def _scaled(self, number: complex) -> LinearOperator:
        return super().dot(number)


class Structured(GridOperator):
    """An operator that is defined by a tuple of factors."""

    #: The factors, as read-only arrays or sparse arrays of one type.
    factors: tuple[Matrix, ...]

    def _keywords(self) -> dict[str, Any]:
        return {}

    def _map(self, change: Callable[[Matrix], Matrix]) -> Self:
        """The same structure with every matrix changed."""
        keywords = {name: tuple(map(change, matrices)) for name, matrices in self._keywords().items()}
        return type(self)(*map(change, self.factors), **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._keywords()), self.factors

    def __repr__(self) -> str:
        shapes = ", ".join(f"{x.shape[0]}×{x.shape[1]}{' sparse' * is_sparse(x)}" for x in self.factors)
        return (
            f"<{type(self).__name__} of {shapes}{''.join(f', with {name}' for name in self._keywords())}, {self.dtype}>"
        )

    def _scaled(self, number: complex) -> Self:
        exponent = frexp(max(abs(number.real), abs(number.imag)))[1]
        if abs(exponent) <= harmless_power(self.dtype) and are_moderate(self.factors):
            return type(self)(self.factors[0] * number, *self.factors[1:])
        fraction = complex(ldexp(number.real, -exponent), ldexp(number.imag, -exponent))
        first = self.factors[0] * plain_number("the multiplier", fraction)
        return type(self)(*sharing_size([first, *(cast(x, first.dtype) for x in self.factors[1:])], exponent))

    def __rmul__(self, x: Any) -> Any:
        return self.dot(x) if is_number(x) else super().__rmul__(x)

    def __truediv__(self, x: Any) -> Self:
        return self._scaled(1 / plain_number("the divisor", x))

    def __neg__(self) -> Self:
        return self._scaled(-1)

    def conj(self) -> Self:
        """Return the complex conjugate, with the same structure."""
        return self._map(lambda x: x.conj()) if self.dtype.kind == "c" else self

    @cached_property
    def _by_type(self) -> dict[DType, Self]:
        return {}

    def _promoted(self, b: Any, number: complex = 0) -> tuple[Self, Array]:
        """This operator and b in their common type. A wider operator is kept, with whatever it factors."""
        right = promote({"the operator": np.empty(0, self._type_with(number)), "b": b})[1]
        return self._in_type(right.dtype), right

    def _in_type(self, dtype: DType) -> Self:
        """A real type drops the imaginary parts, and is for an operator that has none."""
        if dtype == self.dtype:
            return self
        if dtype not in self._by_type:
            self._by_type[dtype] = self._map(lambda x: cast(x if dtype.kind == "c" else x.real, dtype))
        return self._by_type[dtype]

    def _type_with(self, number: complex) -> DType:
        return np.result_type(self.dtype, np.complex64) if number.imag else self.dtype

    def _dense_factors(self) -> list[Array]:
        return [as_array(name, x) for name, x in name_factors(self.factors).items()]

    def _factors_to_form(self) -> list[Array]:
        """Dense factors of a product, whose partial products lie between one and the whole in size."""
        factors = self._dense_factors()
        return factors if len(factors) < 3 or are_moderate(factors) else sharing_size(factors)

    def _require_square(self) -> list[int]:
        return [require_square(name, x) for name, x in name_factors(self.factors).items()]
