"""The Khatri-Rao product as an operator."""

from math import prod
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronfast._common.caching import cached_property
from kronfast._common.inputs import read_grid
from kronfast._common.memory import require_memory
from kronfast._common.results import LstsqResult
from kronfast._common.threads import on_team
from kronfast._common.types import Array, Matrix
from kronfast._kronecker import khatri_rao_products, rank
from kronfast._kronecker.lstsq_khatri_rao import KhatriRaoLeastSquares, require_equal_columns
from kronfast._kronecker.products import khatri_rao
from kronfast._kronecker.right_sides import read_axis
from kronfast._operators.base import GridOperator
from kronfast._operators.csr import khatri_rao_csr
from kronfast._operators.structured import Structured, read_matrices


class KhatriRao(Structured):
    """The matrix ``A₁ ⊙ … ⊙ A_d`` as a `scipy.sparse.linalg.LinearOperator`, kept as its factors.

    Its column j is the Kronecker product of the factors' columns j. A product with it, or with its adjoint, costs
    about M n multiplications. The adjoint takes flat or grid-shaped arrays.

    Parameters
    ----------
    *factors : (m_i, n) array_like
        The factors, in the order of `khatri_rao`. They are copied, and sparse ones stay sparse in products.

    Examples
    --------
    >>> k = kronfast.KhatriRao([[1, 2]], [[1, 1], [10, 20]])
    >>> k @ [1, 1]
    array([ 3., 50.])
    """

    __module__ = "kronfast"

    def __init__(self, *factors: ArrayLike) -> None:
        matrices = tuple(read_matrices("KhatriRao", factors, {}))
        require_equal_columns(matrices)
        self._freeze(matrices[0].dtype, (tuple(x.shape[0] for x in matrices), matrices[0].shape[1:]), factors=matrices)

    def _apply(self, x: Any) -> Array:
        operator, right = self._promoted(x)
        trailing = read_grid(right, self.shape[1:], "x")[1]
        require_memory((self.shape[0], *trailing), right.dtype)
        y = khatri_rao_products.multiply(operator.factors, right.reshape(self.shape[1], prod(trailing)))
        return y.reshape(self.shape[0], *trailing)

    def _adjoint(self) -> "AdjointKhatriRao":
        return AdjointKhatriRao(self)

    def _transpose(self) -> "AdjointKhatriRao":
        return AdjointKhatriRao(self.conj())

    def toarray(self) -> Array:
        """Form the matrix."""
        return khatri_rao(*self._factors_to_form(), np.ones((1, self.shape[1]), self.dtype))

    def tocsr(self) -> Matrix:
        """Form the matrix as a `scipy.sparse.csr_array`."""
        return khatri_rao_csr(self._factors_to_form(dense=False))

    def gram(self) -> Array:
        """Return KᴴK, which is the entrywise product of the factors' Gram matrices."""
        return khatri_rao_products.gram(self.factors)

    @cached_property
    def _least_squares(self) -> KhatriRaoLeastSquares:
        return KhatriRaoLeastSquares(self._dense_factors())

    @on_team
    def lstsq(
        self,
        b: ArrayLike,
        *,
        method: str = "auto",
        damp: float = 0.0,
        cond: float | None = None,
        axis: int | None = None,
        check_finite: bool = True,
    ) -> LstsqResult:
        """Solve the problem of `lstsq_khatri_rao`, which describes the arguments. The Gram factor is kept."""
        operator, right = self._promoted(b)
        place = None if axis is None else read_axis(axis, self.factors, right)
        return operator._least_squares.solve(right, rank.read_options(method, damp, cond), check_finite, place)


class AdjointKhatriRao(GridOperator):
    """Kᴴ."""

    def __init__(self, operator: KhatriRao) -> None:
        self._freeze(operator.dtype, operator._grids[::-1], _operator=operator)

    def __reduce__(self) -> tuple[Any, ...]:
        return attrgetter("H"), (self._operator,)

    def __repr__(self) -> str:
        return f"<adjoint of {self._operator!r}>"

    def _apply(self, x: Any) -> Array:
        operator, right = self._operator._promoted(x)
        trailing = read_grid(right, [factor.shape[0] for factor in operator.factors])[1]
        y = khatri_rao_products.multiply_adjoint(operator.factors, right.reshape(self.shape[1], prod(trailing)))
        return y.reshape(self.shape[0], *trailing)

    def _adjoint(self) -> KhatriRao:
        return self._operator

    def _transpose(self) -> KhatriRao:
        return self._operator.conj()

    def conj(self) -> "AdjointKhatriRao":
        """Return the complex conjugate."""
        return AdjointKhatriRao(self._operator.conj())

    def toarray(self) -> Array:
        """Form the matrix."""
        return self._operator.toarray().conj().T
