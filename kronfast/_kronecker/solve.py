"""Square systems with a Kronecker or Hadamard matrix."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from kronfast._common.batches import ON_ERROR, leading_shape, report_members
from kronfast._common.inputs import (
    as_matrix,
    choose,
    is_finite,
    promote,
    promote_factors,
    promote_stacks,
    read_grid,
    require_finite,
    require_shape,
    require_square,
)
from kronfast._common.memory import empty
from kronfast._common.scaling import magnitudes, power_of, times_powers
from kronfast._common.types import Array, Matrix
from kronfast._kernels.bindings.constants import LOWER, OK, POSITIVE_DEFINITE, UNIT_LOWER, UNSTRUCTURED
from kronfast._kernels.bindings.kronecker import KronBatch, KronFactorization
from kronfast._kronecker.factorization import explain_member, factor_and_solve, solve_with
from kronfast._kronecker.ranges import room_below, scaled_back, top_powers


def solve_kron(
    factors: Sequence[ArrayLike], b: ArrayLike, *, assume_a: str = "gen", check_finite: bool = True
) -> Array:
    """Solve ``(A₁ ⊗ … ⊗ A_d) x = b``.

    There is one solution exactly where every factor is nonsingular. It costs a factorization of each factor, and
    N k Σ n_i multiplications.

    Parameters
    ----------
    factors : sequence of (n_i, n_i) array_like or None
        The factors, in the order of `numpy.kron`. Sparse ones stay sparse, and None is as in `kron_matmul`.
    b : array_like
        Of shape (N,), (N, k), (n_1, …, n_d) or (n_1, …, n_d, k), with N = n_1 ⋯ n_d.
    assume_a : {"gen", "pos"}
        LU with pivoting, or Cholesky for Hermitian positive definite factors. Both triangles are read.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.

    Returns
    -------
    ndarray
        In the shape of `b`. So ``solve_kron([A, B], C)`` solves A X Bᵀ = C.

    Raises
    ------
    SingularEquationError
        If a factor is exactly singular.
    LinAlgError
        If a factor is not what `assume_a` says, or the solution overflows.

    Warns
    -----
    LinAlgWarning
        If the product of the equilibrated factors' 2-norm condition numbers passes working precision.

    Examples
    --------
    >>> kronfast.solve_kron([[[1, 1], [2, -1]], [[1, 1], [-1, 1]]], [7, 13, 5, -7])
    array([ 1.,  3., -4.,  7.])
    """
    structure = UNSTRUCTURED if choose("assume_a", assume_a, ("gen", "pos")) == "gen" else POSITIVE_DEFINITE
    matrices, right = promote_factors(factors, b, keep_sparse=True, diagonals=True)
    columns = count_columns(matrices, right)
    return factor_and_solve(matrices, [structure] * len(matrices), right, columns, check_finite)


def solve_kron_triangular(
    factors: Sequence[ArrayLike],
    b: ArrayLike,
    *,
    lower: bool | Sequence[bool] = False,
    trans: str = "N",
    unit_diagonal: bool = False,
    check_finite: bool = True,
) -> Array:
    """Solve ``op(T₁ ⊗ … ⊗ T_d) x = b`` for triangular factors, by block substitution.

    There is one solution exactly where no diagonal has a zero. It costs N k Σ n_i / 2 multiplications.

    Parameters
    ----------
    factors : sequence of (n_i, n_i) array_like
        The factors, in the order of `numpy.kron`. The other triangle is ignored. Sparse ones stay sparse.
    b : array_like
        Of shape (N,), (N, k), (n_1, …, n_d) or (n_1, …, n_d, k), with N = n_1 ⋯ n_d.
    lower : bool or sequence of bool
        Whether all factors, or each, are lower triangular.
    trans : {"N", "T", "C", "H"}
        Whether op does nothing, transposes, or ("C" and "H") takes the conjugate transpose.
    unit_diagonal : bool
        Whether to take every diagonal as ones.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.

    Returns
    -------
    ndarray
        In the shape of `b`. Errors and warnings are those of `solve_kron`.

    Examples
    --------
    >>> low = [[1, 0], [1, 1]]
    >>> kronfast.solve_kron_triangular([low, low], [1, 2, 2, 4], lower=True)
    array([1., 1., 1., 1.])
    """
    transposed = choose("trans", trans, ("N", "T", "C", "H")) != "N"
    matrices, right = promote_factors(factors, b, keep_sparse=True, diagonals=True)
    columns = count_columns(matrices, right)
    base = UNIT_LOWER if unit_diagonal else LOWER  # and each upper structure follows its lower one
    if isinstance(lower, bool):
        structures = [base + (lower == transposed)] * len(matrices)
    else:
        flags = list(lower) if np.ndim(lower) else [lower] * len(matrices)
        if len(flags) != len(matrices) or any(isinstance(flag, str) for flag in flags):
            raise ValueError(f"lower must be one bool or one for each of {len(matrices)} factors, but is {lower!r}")
        structures = [base + (bool(flag) == transposed) for flag in flags]
    if transposed:
        matrices = [x.T if trans == "T" else x.conj().T for x in matrices]
    return factor_and_solve(matrices, structures, right, columns, check_finite)


def solve_axb(a: ArrayLike, b: ArrayLike, c: ArrayLike, *, check_finite: bool = True, on_error: str = "raise") -> Array:
    """Solve ``A X B = C``.

    There is one solution exactly where A and B are nonsingular. It costs (m³ + n³)/3 + m n (m + n) multiplications.

    Parameters
    ----------
    a : (..., m, m) array_like
    b : (..., n, n) array_like
    c : (..., m, n) array_like
        Leading axes broadcast, and a coefficient that the batch shares is factored once.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.
    on_error : {"raise", "nan"}
        Whether a member that fails raises, or is filled with NaN under one warning.

    Returns
    -------
    (..., m, n) ndarray
        Errors and warnings are those of `solve_kron`.

    Examples
    --------
    >>> kronfast.solve_axb([[2, 0], [0, 4]], [[1, 1], [0, 1]], [[2, 4], [4, 8]])
    array([[1., 1.],
           [1., 1.]])
    """
    named = promote_stacks({"a": a, "b": b, "c": c})
    m, n = require_square("a", named["a"]), require_square("b", named["b"])
    require_shape("c", named["c"], (m, n), "a and b")
    choose("on_error", on_error, ON_ERROR)
    x = empty((*leading_shape(named), m, n), named["c"].dtype)
    batch = KronBatch([named["a"], named["b"].swapaxes(-1, -2)], named["c"], x)
    if batch.solve() != OK:
        report_members(batch, partial(_explain_axb, batch), named, x, check_finite, on_error)
    return x


def _explain_axb(batch: KronBatch, status: int, inputs: Mapping[str, Array], x: Array) -> Exception:
    return explain_member(batch, status, ("a", "b"), [inputs["a"], inputs["b"].T], inputs["c"], x)


def solve_hadamard(a: ArrayLike, b: ArrayLike, c: ArrayLike, *, check_finite: bool = True) -> Array:
    """Solve ``(A ∘ B) x = c``, that is ``diag(A diag(x) Bᵀ) = c``.

    Only the diagonal of the matrix equation is met. There is one solution exactly where the entrywise product A ∘ B
    is nonsingular. It costs n³/3 multiplications.

    Parameters
    ----------
    a, b : (n, n) array_like
    c : (n,) or (n, k) array_like
        One right side, or one in each column.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.

    Returns
    -------
    ndarray
        In the shape of `c`. Errors and warnings are those of `solve_kron`.

    Examples
    --------
    >>> kronfast.solve_hadamard([[1, 2], [0, 1]], [[2, 1], [5, 4]], [4, 4])
    array([1., 1.])
    """
    left, right, rhs = promote({"a": a, "b": b, "c": c})
    left, right = as_matrix("a", left), as_matrix("b", right)
    n = require_square("a", left)
    require_shape("b", right, (n, n), "a")
    trailing = read_grid(rhs, [n], "c")[1]
    if check_finite and rhs.size:
        require_finite({"a": left, "b": right, "c": rhs})
    matrix, rows, cols = _hadamard_product(left, right)
    # The right side takes the units of the rows, and is then brought to size one.
    columns = rhs.reshape(n, prod(trailing))
    exponents = room_below(top_powers(columns, rows), rhs.dtype)
    factored, names = KronFactorization([matrix], [UNSTRUCTURED]), ("the Hadamard product of a and b", "c")
    x = solve_with(factored, times_powers(columns, rows - exponents), columns.shape[1], check_finite, names=names)
    return (scaled_back(x, cols + exponents) if is_finite(x) else x).reshape(rhs.shape)


def _hadamard_product(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """A ∘ B with its rows and columns in range, and as columns the exponents that they have gained."""
    zeros = np.zeros((len(a), 1), np.intc)
    with np.errstate(all="ignore"):
        try:
            with np.errstate(over="raise", under="raise"):
                return a * b, zeros, zeros
        except FloatingPointError:
            a_powers, b_powers = power_of(magnitudes(a)), power_of(magnitudes(b))
        fractions, powers = times_powers(a, -a_powers) * times_powers(b, -b_powers), a_powers + b_powers
    rows = -room_below(top_powers(fractions.T, powers.T), a.dtype)[:, None]
    cols = -room_below(top_powers(fractions, powers + rows), a.dtype)
    return times_powers(fractions, powers + rows + cols), rows, cols[:, None]


def count_columns(factors: Sequence[Matrix], b: Array) -> int:
    """Check that the factors are square and fit b, and return the number of right sides."""
    orders: list[int] = []
    for factor in factors:
        rows = factor.shape[0]
        if rows != factor.shape[-1]:
            require_square(f"factors[{len(orders)}]", factor)
        orders.append(rows)
    if b.shape == (prod(orders),):
        return 1
    trailing = read_grid(b, orders)[1]
    return trailing[0] if trailing else 1
