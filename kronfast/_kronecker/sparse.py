"""Kronecker systems in which some factors are sparse."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from kronfast._common import errors
from kronfast._common.dense import epsilon, exponent_of, frobenius, shifted
from kronfast._common.inputs import is_finite
from kronfast._common.sparse import inverse_norm, normalized_sparse, one_norm, sparse_lu
from kronfast._common.types import Array, Matrix
from kronfast._kernels.kronecker_binding import KronFactorization
from kronfast._kronecker.factorization import LOWER, POSITIVE_DEFINITE, UNIT_LOWER, UNIT_UPPER, UNSTRUCTURED
from kronfast._kronecker.products import along_axis


class SparseFactorization:
    """One sparse factor in the manner of KronFactorization."""

    def __init__(self, matrix: Matrix, structure: int) -> None:
        n = matrix.shape[0]
        if structure not in (UNSTRUCTURED, POSITIVE_DEFINITE):
            unit = structure in (UNIT_LOWER, UNIT_UPPER)
            matrix = sparse.tril(matrix, -unit) if structure in (LOWER, UNIT_LOWER) else sparse.triu(matrix, +unit)
            if unit:
                matrix = matrix + sparse.identity(n, matrix.dtype)
        self.order, self.condition, self.status = n, 1.0, errors.OK
        self.lu: Any = None
        matrix, self.exponent = normalized_sparse(matrix)
        if not is_finite(matrix):
            self.status = errors.NONFINITE
        elif n:
            self.lu = sparse_lu(matrix, pivot=structure == UNSTRUCTURED, reorder=structure <= POSITIVE_DEFINITE)
            if structure == POSITIVE_DEFINITE and not _is_positive_definite(matrix, self.lu):
                self.status = errors.NOT_POSITIVE
            elif self.lu is None:
                self.status = errors.SINGULAR
            else:
                self.condition = one_norm(matrix) * inverse_norm(self.lu, matrix.dtype)


def _is_positive_definite(matrix: Matrix, lu: Any) -> bool:
    """Without interchanges, the pivots of a Hermitian matrix have the signs of its eigenvalues."""
    if lu is None or not np.array_equal(lu.perm_r, lu.perm_c) or not (lu.U.diagonal().real > 0).all():
        return False
    skew = frobenius((matrix - matrix.conj().T).data)
    return skew <= 100 * matrix.shape[0] ** 0.5 * epsilon(matrix.dtype) * frobenius(matrix.data)


class MixedFactorization:
    """Sparse and dense factors, each factored in its own way and at size one."""

    def __init__(self, factors: Sequence[Matrix], structures: Sequence[int]) -> None:
        self._orders = [factor.shape[0] for factor in factors]
        self._parts: list[Any] = [
            SparseFactorization(factor, structure)
            if sparse.issparse(factor)
            else KronFactorization([factor], [structure])
            for factor, structure in zip(factors, structures, strict=True)
        ]
        failed = [i for i, part in enumerate(self._parts) if part.status < 0]
        conditions = [1.0 if failed else part.condition for part in self._parts]
        limit = errors.condition_limit(factors[0].dtype)
        if prod(conditions) >= limit:
            conditions = [
                part.estimate() if isinstance(part, KronFactorization) else part.condition for part in self._parts
            ]
        self.condition = prod(conditions)
        self.culprit = failed[0] if failed else int(np.argmax(conditions))
        self.status: int = self._parts[failed[0]].status if failed else int(not self.condition < limit)

    def solve(self, b: Array, x: Array, columns: int, threads: int = 1) -> int:
        if not is_finite(b):
            return errors.NONFINITE
        x = x.reshape(-1)
        x.reshape(b.shape)[...] = b
        exponent = 0
        for axis, part in enumerate(self._parts):
            before, after = prod(self._orders[:axis]), prod(self._orders[axis + 1 :]) * columns
            # x is brought to the factor's own size, so that each partial solution is of size one.
            shift = (part.exponent if isinstance(part, KronFactorization) else 0) // 2 - exponent_of(x)
            shifted(x, shift, in_place=True)
            exponent -= shift
            if isinstance(part, KronFactorization):
                part.solve(x, x, after, threads, before)
            else:
                _solve_in_place(part.lu.solve, x.reshape(before, part.order, after))
                exponent -= part.exponent
        return errors.OK if is_finite(shifted(x, exponent, in_place=True)) else errors.OUT_OF_RANGE


def _solve_in_place(solve: Callable[[Array], Array], x: Array) -> None:
    """Go along the middle axis in eighths, because SuperLU copies its right side twice."""
    axis = 0 if x.shape[0] > x.shape[2] else 2
    for part in np.array_split(x, min(8, x.shape[axis]), axis):
        part[...] = along_axis(solve, part, 1)
