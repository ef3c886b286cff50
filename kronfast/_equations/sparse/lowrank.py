"""Large sparse Lyapunov and Riccati equations, whose solution comes as a thin factor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy.linalg import get_lapack_funcs, solve_triangular

from kronfast._common import dense, errors
from kronfast._common.decisions import is_hermitian
from kronfast._common.errors import ConvergenceWarning, SingularEquationError
from kronfast._common.inputs import (
    as_array,
    as_columns,
    as_matrix,
    count_of,
    is_finite,
    nonnegative,
    promote,
    require_finite,
    require_shape,
    require_square,
)
from kronfast._common.results import IterationResult
from kronfast._common.scaling import rescaled, times_powers, unit_diagonal_powers
from kronfast._common.sparse import normalized_sparse
from kronfast._common.threads import on_team
from kronfast._common.types import Array, DType, Matrix
from kronfast._equations.riccati_failures import skew_error
from kronfast._equations.sparse import driver
from kronfast._equations.sparse.equation import standard_form
from kronfast._equations.sparse.stability import is_nonsingular

_DEFAULT_MAXITER = 500


@on_team
def lyapunov_lowrank(
    a: Matrix,
    b: ArrayLike,
    *,
    e: Matrix | None = None,
    discrete: bool = False,
    adjoint: bool = False,
    rtol: float | None = None,
    maxiter: int | None = None,
    progress: bool = False,
    check_finite: bool = True,
) -> IterationResult:
    """Find a thin Z with X ≈ Z Zᴴ and ``A X Eᴴ + E X Aᴴ + B Bᴴ = 0``, for large sparse A and E.

    The pencil (A, E) must be stable. It typically costs 5 to 20 sparse LU factorizations, held at most two at a time,
    and 30 to 100 solves with the columns of B. Real data give a real Z.

    Parameters
    ----------
    a : (n, n) sparse or dense matrix
    b : (n, p) array_like
        With few columns. A vector counts as one.
    e : (n, n) sparse or dense matrix, optional
        The identity by default.
    discrete : bool
        Whether to solve ``A X Aᴴ − E X Eᴴ + B Bᴴ = 0`` instead. A may then be singular.
    adjoint : bool
        Whether Aᴴ and Eᴴ take the places of A and E. With B = Cᴴ, that gives the observability Gramian.
    rtol : float, optional
        The residual's Frobenius norm relative to that of B Bᴴ: 1e-10, or 1e-5 in single precision. It is tested
        on the Z that is returned. Zero runs exactly `maxiter` steps.
    maxiter : int, optional
        The most steps, 500 by default. A pair of complex shifts on real data is one step.
    progress : bool
        Whether to show a progress bar, which needs tqdm.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.

    Returns
    -------
    IterationResult
        With Z in `x`. The last of `residual_norms` is computed from that Z.

    Raises
    ------
    LinAlgError
        If E is singular, or the residual blows up, which most likely means that A is not stable. Growth that passes,
        as for an A that is far from normal, is no error.

    Warns
    -----
    ConvergenceWarning
        If the iteration stops short, X is not of low rank, or rounding keeps the true residual above the tolerance.

    Examples
    --------
    >>> from scipy import sparse
    >>> a = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> result = kronfast.lyapunov_lowrank(a, np.ones(1000), rtol=1e-8)
    >>> result.converged, result.x.shape[1] < 40
    (True, True)
    """
    named = _promoted({"a": a, "b": as_columns("b", b), "e": e})
    limits = _limits(named["b"].dtype, rtol, maxiter)
    if not _is_finite(named, check_finite):
        return _not_a_number(named, "adi")
    _require_nonsingular_e(named)
    equation = standard_form(named["a"], named.get("e"), named["b"], named["b"][:, :0], bool(discrete), bool(adjoint))
    return driver.solve(equation, "adi", *limits, progress)


@on_team
def riccati_lowrank(
    a: Matrix,
    b: ArrayLike,
    c: ArrayLike,
    *,
    e: Matrix | None = None,
    r: ArrayLike | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    progress: bool = False,
    check_finite: bool = True,
) -> IterationResult:
    """Find a thin Z with X ≈ Z Zᴴ and ``AᴴXE + EᴴXA − EᴴXB R⁻¹ BᴴXE + CᴴC = 0``, for large sparse A and E.

    X is the stabilizing solution, and the gain of the regulator u = −K x is K = R⁻¹ (BᴴZ)(ZᴴE). The pencil (A, E) must
    be stable. The method is RADI, at about the cost of `lyapunov_lowrank`. Real data give a real Z.

    Parameters
    ----------
    a : (n, n) sparse or dense matrix
    b : (n, m) array_like
        With few columns. A vector counts as one.
    c : (p, n) array_like
        With few rows. A vector counts as one.
    e : (n, n) sparse or dense matrix, optional
        The identity by default.
    r : (m, m) array_like, optional
        Hermitian positive definite, and the identity by default.
    rtol : float, optional
        The residual's Frobenius norm relative to that of CᴴC, and otherwise as in `lyapunov_lowrank`.
    maxiter, progress, check_finite
        As in `lyapunov_lowrank`.

    Returns
    -------
    IterationResult
        With Z in `x`. The last of `residual_norms` is computed from that Z.

    Raises
    ------
    LinAlgError
        If R is not positive definite, E is singular, or (A, E) is found not to be stable, even in a mode that C does
        not see.

    Warns
    -----
    ConvergenceWarning
        As in `lyapunov_lowrank`, and if the closed loop of the solution is not stable.

    Examples
    --------
    >>> from scipy import sparse
    >>> a = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> heater, sensor = np.eye(1000)[:, 495], np.eye(1000)[505]
    >>> z = kronfast.riccati_lowrank(a, heater, sensor).x
    >>> gain = (heater @ z) @ z.T
    >>> gain.shape, int(gain.argmax())
    ((1000,), 505)
    """
    outputs = as_array("c", c)
    named = _promoted(
        {"a": a, "b": as_columns("b", b), "c": outputs[None] if outputs.ndim == 1 else outputs, "e": e, "r": r}
    )
    order, inputs = named["b"].shape
    require_shape("c", named["c"], (len(named["c"]), order), "a")
    if r is not None:
        require_shape("r", named["r"], (inputs, inputs), "b")
    limits = _limits(named["b"].dtype, rtol, maxiter)
    if not _is_finite(named, check_finite):
        return _not_a_number(named, "radi")
    g = named["b"] if r is None or not inputs else _weighted_inputs(named["b"], named["r"])
    _require_nonsingular_e(named)
    equation = standard_form(named["a"], named.get("e"), dense.adjoint(named["c"]), g, discrete=False, is_adjoint=True)
    return driver.solve(equation, "radi", *limits, progress)


def _promoted(arguments: Mapping[str, Any]) -> dict[str, Matrix]:
    """Those that are given, with the shapes of a, b and e checked."""
    given = {name: x for name, x in arguments.items() if x is not None or name in "abc"}
    named = {name: as_matrix(name, x) for name, x in zip(given, promote(given, keep_sparse="ae"), strict=True)}
    order = require_square("a", named["a"])
    require_shape("b", named["b"], (order, named["b"].shape[1]), "a")
    require_shape("e", named.get("e", named["a"]), (order, order), "a")
    return named


def _limits(dtype: DType, rtol: float | None, maxiter: int | None) -> tuple[float, int]:
    return (
        (1e-5 if dtype.char in "fF" else 1e-10) if rtol is None else nonnegative("rtol", rtol),
        _DEFAULT_MAXITER if maxiter is None else count_of("maxiter", maxiter),
    )


def _is_finite(named: Mapping[str, Matrix], check_finite: bool) -> bool:
    if check_finite:
        require_finite(named)
    return check_finite or all(map(is_finite, named.values()))


def _not_a_number(named: Mapping[str, Matrix], method: str) -> IterationResult:
    culprit = next(name for name, x in named.items() if not is_finite(x))
    errors.warn(ConvergenceWarning(f"{culprit} contains NaN or Inf, so the solution is NaN"))
    return IterationResult(
        np.full((len(named["b"]), 1), np.nan, named["b"].dtype), False, 0, np.array([np.nan]), method
    )


def _require_nonsingular_e(named: Mapping[str, Matrix]) -> None:
    e = named.get("e")
    if (
        e is not None
        and e.shape[0]
        and not is_nonsingular(normalized_sparse(e.astype(np.result_type(e.dtype, float)))[0])
    ):
        raise SingularEquationError(
            "e is singular to working precision, so the pencil (a, e) is not stable; eliminate its algebraic states"
        )


def _weighted_inputs(b: Array, r: Array) -> Array:
    """The G with G Gᴴ = B R⁻¹ Bᴴ, in double precision."""
    if not is_hermitian(r, dense.epsilon(r.dtype) ** -0.5):
        raise skew_error("r", r)
    working, powers = np.result_type(r, float), unit_diagonal_powers(r.diagonal())
    r = dense.hermitian_part(rescaled(r.astype(working), powers, powers))
    root, failed = get_lapack_funcs("potrf", (r,))(r, lower=True)
    if failed or not root.diagonal().real.min() ** 2 > len(r) * dense.epsilon(b.dtype):
        raise LinAlgError(
            "r is not positive definite to working precision, which riccati_lowrank needs; "
            "the dense solver solve_continuous_are takes any r that is nonsingular"
        )
    return dense.adjoint(
        solve_triangular(root, dense.adjoint(times_powers(b.astype(working), powers)), lower=True, check_finite=False)
    )
