"""What the least-squares solvers share: their options, their complaints, and the count of singular values kept."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning

from kronfast._common import errors
from kronfast._common.dense import epsilon
from kronfast._common.errors import SingularEquationError
from kronfast._common.inputs import choose, nonnegative
from kronfast._common.results import LstsqResult
from kronfast._common.types import Array, DType, Shape
from kronfast._kernels.bindings.constants import condition_limit

#: Half of a count by meeting in the middle may hold this many products, which take about 2 GB and 5 s to sort.
_MOST_PRODUCTS = 2**25
#: Beyond this many, products that agree to the factors' precision are merged. No right side has its square of entries.
_MOST_EXACT_PRODUCTS = 2**17


class Options(NamedTuple):
    method: str
    damp: float
    cond: float | None


def read_options(method: Any, damp: Any, cond: Any) -> Options:
    choose("method", method, ("auto", "normal", "qr", "svd"))
    if cond is not None and method not in ("auto", "svd"):
        raise ValueError(f'cond needs method "auto" or "svd", but method is {method!r}')
    return Options(method, nonnegative("damp", damp), None if cond is None else nonnegative("cond", cond))


def rounding_level(rows: int, dtype: DType) -> float:
    """The share of σmax that rounding can make of a zero singular value. Errors in a sum grow as its length's root."""
    return max(10, 3 * rows**0.5) * epsilon(dtype)


def rank_deficient(subject: str, method: str) -> SingularEquationError:
    return SingularEquationError(
        f'{subject} lacks full column rank to the precision of method "{method}"; "svd" and "auto" allow that'
    )


def warn_if_ill_conditioned(condition: float, dtype: DType, worst: str = "") -> bool:
    """Return whether it warned. `worst` names the matrix that has the largest share in the condition."""
    if not condition >= condition_limit(dtype):
        return False
    advice = "regularize it, or leave out what is nearly dependent"
    errors.warn(errors.ill_conditioned("the least-squares problem", condition, advice, worst=worst))
    return True


def warn_of_cut_by_units(subject: str) -> None:
    errors.warn(
        LinAlgWarning(
            f"part of {subject} was cut only because its columns or rows differ so much in size, so the result may be "
            "inaccurate; bring them to closer sizes, or set to zero those that are only rounding"
        )
    )


def filled_result(shape: Shape, dtype: DType, value: float, residual_norm: float) -> LstsqResult:
    """For an empty problem, or one with NaN."""
    return LstsqResult._adopt(x=np.full(shape, value, dtype), residual_norm=residual_norm, rank=0)


def shares_of_largest(values: Array) -> Array:
    """Singular values over the largest, in double precision."""
    return values.astype(float) / (float(values.max()) or 1)


def floor_of(cond: float, factor_count: int) -> float:
    """The share of σmax to exceed. A product that ties with `cond` is cut, in whatever order it was rounded."""
    return cond * (1 + 2 * factor_count * epsilon(np.dtype(float)))


def count_kept(values: Sequence[Array], cond: float) -> tuple[int, float]:
    """How many products of the factors' singular values exceed cond·σmax, and the least, over σmax.

    The factors are dealt into two halves. Only the distinct products of each half are listed, and those of one are
    looked up among those of the other.
    """
    floor = floor_of(cond, len(values))
    shares = [np.sort(s[s > floor])[::-1] for s in map(shares_of_largest, values)]
    total = prod(map(len, shares))
    if not total:
        return 0, 1.0
    least = prod(float(s[-1]) for s in shares)
    if least > floor or not floor:
        return total, least
    halves = [_Products(np.ones(1), np.ones(1, np.int64 if total < 2**63 else object), frozenset())] * 2
    for i in sorted(range(len(shares)), key=lambda i: -len(shares[i])):
        halves.sort(key=lambda half: len(half.values))
        halves[0] = halves[0].joined_by(i, shares, floor, values[0].dtype)
    first, second = halves
    starts = np.searchsorted(second.values, floor / first.values, side="right")
    found = starts < len(second.values)
    counts_from = np.cumsum(second.counts[::-1])[::-1]
    return (
        int((first.counts[found] * counts_from[starts[found]]).sum()),
        float((first.values[found] * second.values[starts[found]]).min(initial=1)),
    )


class _Products(NamedTuple):
    """The distinct products of some factors' shares, rising, with how often each occurs."""

    values: Array
    counts: Array
    members: frozenset[int]

    def joined_by(self, member: int, shares: Sequence[Array], floor: float, precision: DType) -> "_Products":
        own, repeats = np.unique(shares[member], return_counts=True)
        if len(own) * len(self.values) > _MOST_PRODUCTS:
            raise MemoryError(
                "the factors have too many distinct products of singular values near cond * σmax to count them; "
                "with cond=None each factor is judged alone"
            )
        members = self.members | {member}
        values = np.outer(own, self.values).ravel()
        counts = np.outer(repeats.astype(self.counts.dtype), self.counts).ravel()
        if len(values) > _MOST_EXACT_PRODUCTS:
            fractions, powers = np.frexp(values)
            values = np.ldexp(fractions.astype(precision).astype(float), powers)
        # No share exceeds one, so a product at the floor is lost. Those that stay above it with the least shares of
        # all other factors are kept whatever follows, and the smallest of them stands for them all.
        safe = values * prod(float(s[-1]) for i, s in enumerate(shares) if i not in members) > floor
        values[safe] = values.min(where=safe, initial=1)
        order = np.argsort(values, kind="stable")[np.count_nonzero(values <= floor) :]
        values, starts = np.unique(values[order], return_index=True)
        return _Products(values, np.add.reduceat(counts[order], starts), members)
