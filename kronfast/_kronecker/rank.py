"""What the least-squares solvers share: their options, the cut of singular values, and the filter that follows."""

from collections.abc import Sequence
from math import frexp, prod
from typing import Any, NamedTuple

import numpy as np

from kronfast._common import errors
from kronfast._common.dense import epsilon, scaled_number
from kronfast._common.errors import SingularEquationError
from kronfast._common.grids import blocks_of
from kronfast._common.inputs import choose, nonnegative
from kronfast._common.results import LstsqResult
from kronfast._common.types import Array, DType, Matrix, Shape


class Options(NamedTuple):
    method: str
    damp: float
    cond: float | None
    #: How much larger than this problem is the one that it is part of. The default cut is relative to that one.
    whole_over_part: float = 1.0

    def cut(self, factors: Sequence[Matrix]) -> float:
        """The share of σmax below which a singular value does not count."""
        if self.cond is not None:
            return self.cond
        return epsilon(factors[0].dtype) * max(max(factor.shape) for factor in factors) * self.whole_over_part


def read_options(method: Any, damp: Any, cond: Any) -> Options:
    choose("method", method, ("auto", "normal", "qr", "svd"))
    if cond is not None and method not in ("auto", "svd"):
        raise ValueError(f'cond needs method "auto" or "svd", but method is {method!r}')
    return Options(method, nonnegative("damp", damp), None if cond is None else nonnegative("cond", cond))


def rank_deficient(subject: str, method: str) -> SingularEquationError:
    return SingularEquationError(
        f'{subject} lacks full column rank to the precision of method "{method}"; "svd" and "auto" allow that'
    )


def warn_if_ill_conditioned(condition: float, dtype: DType) -> None:
    if condition >= errors.condition_limit(dtype):
        errors.warn(errors.ill_conditioned("the least-squares problem", condition))


def filled_result(shape: Shape, dtype: DType, value: float, residual_norm: float) -> LstsqResult:
    """For an empty problem, or one with NaN."""
    return LstsqResult._adopt(x=np.full(shape, value, dtype), residual_norm=residual_norm, rank=0)


def count_kept(values: Sequence[Array], cut: float) -> int:
    """The rank of a Kronecker product whose factors have these descending singular values."""
    floor = cut * prod(float(s[0]) if len(s) else 0 for s in values)
    return sum(int(np.count_nonzero(block > floor)) for _, block in blocks_of(_wide(values), np.multiply))


def _wide(values: Sequence[Array]) -> list[Array]:
    return [s.astype(float) for s in values]


def _floor(values: Sequence[Array], options: Options, cut: float) -> float:
    return cut * prod(float(s[0]) for s in values) if options.cond is not None or not options.damp else 0


def _damping(exponent: int, options: Options) -> tuple[int, float, float]:
    """Where the damping is the larger it sets the scale. Return by what power of two, and σ's weight and damp then."""
    excess = max(frexp(options.damp)[1] - exponent, 0) if options.damp else 0
    return excess, scaled_number(1, -excess), scaled_number(options.damp, -exponent - excess)


def filter_scale(values: Sequence[Array], exponent: int, options: Options, cut: float) -> tuple[int, float]:
    """The power of two that filter_rows leaves out, and the condition number of what it keeps."""
    top, floor = prod(float(s[0]) for s in values), _floor(values, options, cut)
    excess, weight, damp = _damping(exponent, options)
    smallest = min(
        float(block.min(where=block > floor, initial=top)) for _, block in blocks_of(_wide(values), np.multiply)
    )
    return -exponent - 2 * excess, weight * top / max(weight * smallest, damp) if top else 1


def filter_rows(
    values: Sequence[Array], parts: Sequence[slice], y: Array, exponent: int, options: Options, cut: float
) -> None:
    """Multiply the rows of y by σ/(σ² + damp²), or by zero where σ is cut.

    σ·2^exponent runs over the products of those parts of the factors' descending singular values.
    """
    floor, (_, weight, damp) = _floor(values, options, cut), _damping(exponent, options)
    for rows, block in blocks_of([s[part] for s, part in zip(_wide(values), parts, strict=True)], np.multiply):
        kept = block > floor
        size = np.hypot(weight * block, damp, out=np.ones_like(block), where=kept)
        with np.errstate(over="ignore", invalid="ignore"):
            y[rows] *= (kept * (block / size) / size).astype(y.real.dtype)[:, None]


def apply_filter(values: Sequence[Array], y: Array, exponent: int, options: Options, cut: float) -> int:
    """Filter all of y, warn if that is ill-conditioned, and return the power of two that y still lacks."""
    filter_rows(values, [slice(None)] * len(values), y, exponent, options, cut)
    exponent, condition = filter_scale(values, exponent, options, cut)
    warn_if_ill_conditioned(condition, y.dtype)
    return exponent
