"""A factored Kronecker product, and the errors and warnings that its statuses mean."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext
from math import prod
from typing import Final, Protocol

import numpy as np
from numpy.linalg import LinAlgError

from kronfast._common import errors, threads
from kronfast._common.errors import SingularEquationError
from kronfast._common.inputs import is_sparse, nonfinite_error
from kronfast._common.memory import empty
from kronfast._common.types import Array, DType, Matrix
from kronfast._kernels.bindings.kronecker import KronFactorization
from kronfast._kronecker.products import apply_to_columns

# The Structure of _kernels/kronecker/factoring.pxd.
UNSTRUCTURED: Final = 0
POSITIVE_DEFINITE: Final = 1
LOWER: Final = 2
UPPER: Final = 3
UNIT_LOWER: Final = 4
UNIT_UPPER: Final = 5

#: No right side with fewer entries takes a millisecond.
_SMALLEST_THREADED_SIZE = 20_000
#: A thread with fewer fibres than this spends as long on reading a factor as on solving with it.
_FEWEST_FIBRES = 48


def explain(status: int, name: str, condition: float, dtype: DType, inconsistent: bool = False) -> Exception:
    """The error or warning for a status, where `name` is the factor that failed or is worst conditioned."""
    if status == errors.SINGULAR:
        return SingularEquationError(f"{name} is singular, so there is no unique solution")
    if status == errors.NOT_POSITIVE:
        return LinAlgError(f'{name} is not Hermitian positive definite, as assume_a="pos" needs; "gen" takes any')
    if status == errors.NONFINITE:
        return ValueError(f"{name} contains NaN or Inf")
    if status == errors.ILL_CONDITIONED:
        advice = "regularize it, or solve it by least squares"
        return errors.ill_conditioned("the system", condition, advice, worst=name, inconsistent=inconsistent)
    return errors.overflowed(dtype)


def part_meant(matrix: Matrix, structure: int) -> Matrix:
    """The matrix with the zeros and ones that a triangular structure implies."""
    if structure <= POSITIVE_DEFINITE:
        return matrix
    module = sys.modules["scipy.sparse"] if is_sparse(matrix) else np
    unit = structure in (UNIT_LOWER, UNIT_UPPER)
    part = module.tril(matrix, -unit) if structure in (LOWER, UNIT_LOWER) else module.triu(matrix, +unit)
    return part + module.identity(matrix.shape[0], matrix.dtype) if unit else part


def cancels_to_nothing(factors: Sequence[Matrix], x: Array, b_size: float) -> bool:
    """Whether the terms of K x are so much larger than b, whose largest entry is given, that b must be inconsistent."""
    sizes = [abs(factor).astype(float) for factor in factors]
    terms = apply_to_columns(sizes, np.abs(x).astype(float).reshape(prod(size.shape[0] for size in sizes), -1))
    return errors.is_inconsistent(float(terms.max()), b_size, x.dtype)


class Factored(Protocol):
    """What KronFactorization offers."""

    status: int
    culprit: int
    condition: float
    matrices: Sequence[Matrix]
    structures: Sequence[int]

    def solve(self, b: Array, x: Array, columns: int, threads: int = 1) -> int: ...


def factor(factors: Sequence[Matrix], structures: Sequence[int], thread_count: int = 1) -> Factored:
    for matrix in factors:
        if type(matrix) is not np.ndarray:
            from kronfast._kronecker.sparse import MixedFactorization

            return MixedFactorization(factors, structures)
    return KronFactorization(factors, structures, thread_count)


def team_size(factors: Sequence[Matrix], b: Array, *, factoring: bool) -> int:
    """How many threads should share the substitution, in place of BLAS's own.

    They pay from a millisecond of work. Where the factorization is the larger part, BLAS keeps its threads.
    """
    if any(type(factor) is not np.ndarray for factor in factors):
        return 1
    orders = [len(factor) for factor in factors]
    seconds = b.size * sum(5e-10 + 3e-11 * n for n in orders) + factoring * sum(5e-11 * n**3 for n in orders)
    if seconds < threads.SHORTEST_THREADED_SECONDS or max(orders) ** 2 > 3 * b.size:
        return 1
    return min(
        threads.team_size(),
        int(2 * seconds / threads.SHORTEST_THREADED_SECONDS),
        b.size // (_FEWEST_FIBRES * max(orders)) + 1,
    )


def factor_and_solve(
    factors: Sequence[Matrix], structures: Sequence[int], b: Array, columns: int, check_finite: bool
) -> Array:
    thread_count = 1 if b.size < _SMALLEST_THREADED_SIZE else team_size(factors, b, factoring=True)
    if thread_count == 1:
        return solve_with(factor(factors, structures), b, columns, check_finite)
    with threads.serial_blas():
        return solve_with(factor(factors, structures, thread_count), b, columns, check_finite, thread_count)


def solve_kept(factored: Factored, b: Array, columns: int, check_finite: bool) -> Array:
    """The same with a factorization that was kept."""
    thread_count = 1 if b.size < _SMALLEST_THREADED_SIZE else team_size(factored.matrices, b, factoring=False)
    with threads.serial_blas() if thread_count > 1 else nullcontext():
        return solve_with(factored, b, columns, check_finite, thread_count)


def solve_with(
    factored: Factored,
    b: Array,
    columns: int,
    check_finite: bool,
    thread_count: int = 1,
    names: Sequence[str] = ("", "b"),
) -> Array:
    """Solve for a right side of the factors' type and any shape. `names` are those of a lone factor and of b."""
    x = empty(b.shape, b.dtype)
    status = factored.status
    if b.size == 0:
        return x
    if status >= 0:
        source = b
        if b.ndim not in (1, 2):
            x[...] = b
            source = x.reshape(-1)
        status = factored.solve(source, x if x.ndim else source, columns, thread_count) or status
    if status == errors.OK:
        return x
    if status == errors.NONFINITE and not check_finite:
        x.fill(np.nan)
        return x
    inconsistent = status == errors.ILL_CONDITIONED and cancels_to_nothing(
        list(map(part_meant, factored.matrices, factored.structures)), x, float(np.abs(b).max())
    )
    bad_right_side = nonfinite_error({names[1]: b}) if check_finite else None
    name = names[0] or f"factors[{factored.culprit}]"
    errors.report(bad_right_side or explain(status, name, factored.condition, x.dtype, inconsistent))
    return x
