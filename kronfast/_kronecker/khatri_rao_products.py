"""Products with a Khatri-Rao matrix K = A₁ ⊙ … ⊙ A_d that is never formed."""

from collections.abc import Iterator, Sequence
from functools import reduce
from math import prod

import numpy as np

from kronfast._common.dense import adjoint, product
from kronfast._common.inputs import is_sparse
from kronfast._common.memory import empty
from kronfast._common.types import Array, Matrix
from kronfast._kronecker.products import khatri_rao

#: An intermediate may have this many entries, however small the right side.
_SMALL_INTERMEDIATE = 2**16


def _dense(a: Matrix) -> Array:
    return a.toarray() if is_sparse(a) else a


def _column_groups(factors: Sequence[Matrix], columns: int) -> Iterator[slice]:
    """Columns in groups for which the product of all factors but the first is no larger than the right side."""
    rest = prod(factor.shape[0] for factor in factors[1:]) * columns
    step = max(factors[0].shape[0], _SMALL_INTERMEDIATE // max(rest, 1), 1)
    return (slice(start, start + step) for start in range(0, factors[0].shape[1], step))


def _formed(factors: Sequence[Matrix], group: slice, last: Array) -> Array:
    return khatri_rao(*(_dense(factor[:, group]) for factor in factors), last) if factors else last


def _times(a: Matrix, b: Array) -> Array:
    return a @ b if is_sparse(a) else product(a, b)


def multiply(factors: Sequence[Matrix], x: Array) -> Array:
    """K x for x of shape (n, k), as A₁ (A₂ ⊙ … ⊙ A_d ⊙ xᵀ)ᵀ."""
    shape = (prod(factor.shape[0] for factor in factors), x.shape[1])
    total = None
    for group in _column_groups(factors, x.shape[1]):
        part = _times(factors[0][:, group], _formed(factors[1:], group, x[group].T).T)
        total = part if total is None else np.add(total, part, out=total)
    return np.zeros(shape, x.dtype) if total is None else total.reshape(shape)


def multiply_adjoint(factors: Sequence[Matrix], b: Array) -> Array:
    """Kᴴ b for b of shape (M, k)."""
    rest, columns = prod(factor.shape[0] for factor in factors[1:]), b.shape[1]
    out = empty((factors[0].shape[1], columns), b.dtype)
    for group in _column_groups(factors, columns):
        partial = _times(adjoint(factors[0][:, group]), b.reshape(factors[0].shape[0], rest * columns))
        others = _formed(factors[1:], group, np.ones((1, len(partial)), b.dtype))
        out[group] = np.einsum("jrk,rj->jk", partial.reshape(len(partial), rest, columns), others.conj())
    return out


def gram(factors: Sequence[Matrix]) -> Array:
    """KᴴK, the entrywise product of the factors' Gram matrices."""
    return reduce(np.multiply, (_dense(_times(adjoint(factor), factor)) for factor in factors))
