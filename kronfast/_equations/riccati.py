"""Dense algebraic Riccati equations."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronfast._common.batches import ON_ERROR, RAISE, leading_shape, report_members
from kronfast._common.inputs import as_stack, choose, promote, require_shape, require_square
from kronfast._common.results import RiccatiResult
from kronfast._common.types import Array
from kronfast._equations.riccati_failures import arguments_in_order, explain
from kronfast._kernels.bindings.buffers import are_ready
from kronfast._kernels.bindings.constants import OK
from kronfast._kernels.bindings.riccati import RiccatiBatch


def require_arguments(named: Mapping[str, Array]) -> None:
    """Check the shapes of promoted stacks."""
    n, m = require_square("a", named["a"]), named["b"].shape[-1]
    shapes = {"b": (n, m), "q": (n, n), "r": (m, m), "e": (n, n), "s": (n, m)}
    for name, shape in shapes.items():
        if name in named:
            require_shape(name, named[name], shape, {"r": "the columns of b", "s": "b"}.get(name, "a"))
    leading_shape(named)


def _explain_refusal(refusal: ValueError, named: Mapping[str, Array]) -> ValueError:
    """Name the argument for which the binding refused a problem."""
    try:
        require_arguments(named)
    except ValueError as explanation:
        return explanation
    return refusal


_LOW_RANK = "; riccati_lowrank solves large sparse Riccati equations in continuous time"


def as_stacks(arrays: dict[str, Array]) -> dict[str, Array]:
    """A vector is one column, or one row if there is only one state. An empty one is the R of no inputs."""
    for name, x in arrays.items():
        if x.ndim == 1:
            arrays[name] = x.reshape(0, 0) if name == "r" and not x.size else x[:, None]
            if name in ("b", "s") and arrays["a"].shape[-1:] in [(), (1,)]:
                arrays[name] = x[None]
    return {name: as_stack(name, x) for name, x in arrays.items()}


def _solve(
    discrete: bool, named: dict[str, Any], e: Any, s: Any, with_gain: bool, check_finite: bool, on_error: str
) -> tuple[RiccatiBatch, dict[str, Array]]:
    """Return the solved batch, and the promoted arguments."""
    if e is not None:
        named["e"] = e
    if s is not None:
        named["s"] = s
    if not are_ready(named.values(), 2):
        named = as_stacks(dict(zip(named, promote(named, advice=_LOW_RANK), strict=True)))
    if on_error is not RAISE:
        choose("on_error", on_error, ON_ERROR)
    try:
        batch = RiccatiBatch(discrete, arguments_in_order(named), with_gain)
    except ValueError as refusal:
        raise _explain_refusal(refusal, named) from None
    if batch.solve() != OK:
        report_members(batch, partial(explain, discrete, batch), named, batch.solution, check_finite, on_error)
        if with_gain:
            failed = batch.statuses.reshape(batch.solution.shape[:-2]) < OK
            batch.gain[failed] = batch.closed_loop[failed] = np.nan
    return batch, named


def solve_continuous_are(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    r: ArrayLike,
    e: ArrayLike | None = None,
    s: ArrayLike | None = None,
    balanced: bool = True,
    *,
    check_finite: bool = True,
    on_error: str = "raise",
) -> Array:
    """Solve ``Aᴴ X E + Eᴴ X A − (Eᴴ X B + S) R⁻¹ (Bᴴ X E + Sᴴ) + Q = 0``, as `scipy.linalg.solve_continuous_are` does.

    X is the stabilizing solution: with the gain K = R⁻¹ (Bᴴ X E + Sᴴ), the pencil (A − B K, E) is proved to be stable
    before X is returned. It exists where the inputs reach every mode that is not stable, and the Hamiltonian has no
    imaginary eigenvalue. It costs 150 to 300 n³ operations, nearly all in matrix products.

    Parameters
    ----------
    a, q : (..., n, n) array_like
    b : (..., n, m) array_like
    r : (..., m, m) array_like
        Leading axes broadcast. Q and R are Hermitian to half of their digits, entry by entry, and may be indefinite.
        R is nonsingular.
    e : (..., n, n) array_like, optional
        Nonsingular, and the identity by default.
    s : (..., n, m) array_like, optional
        Zero by default.
    balanced : bool
        Accepted as in SciPy. The equation is always balanced.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.
    on_error : {"raise", "nan"}
        Whether a member of a batch that fails raises, or is filled with NaN under one warning.

    Returns
    -------
    (..., n, n) ndarray
        Exactly Hermitian.

    Raises
    ------
    LinAlgError
        If there is no stabilizing solution. It names the cause and the eigenvalue.
    SingularEquationError
        If R or E is singular.

    Warns
    -----
    LinAlgWarning
        If a pole of the closed loop is within rounding of the boundary, or X may be inaccurate.

    See Also
    --------
    lqr : The gain and the poles too.

    Examples
    --------
    >>> kronfast.solve_continuous_are([[0, 1], [0, 0]], [[0], [1]], np.diag([1, 2]), 1)
    array([[2., 1.],
           [1., 2.]])
    """
    return _solve(False, {"a": a, "b": b, "q": q, "r": r}, e, s, False, check_finite, on_error)[0].solution


def solve_discrete_are(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    r: ArrayLike,
    e: ArrayLike | None = None,
    s: ArrayLike | None = None,
    balanced: bool = True,
    *,
    check_finite: bool = True,
    on_error: str = "raise",
) -> Array:
    """Solve ``AᴴXA − EᴴXE − (AᴴXB + S)(R + BᴴXB)⁻¹(BᴴXA + Sᴴ) + Q = 0``, as `scipy.linalg.solve_discrete_are` does.

    X is the stabilizing solution: with the gain K = (R + BᴴXB)⁻¹(BᴴXA + Sᴴ), the eigenvalues of (A − B K, E) are
    proved to lie inside the unit circle before X is returned.

    Parameters
    ----------
    a, b, q, r, e, s, balanced, check_finite, on_error
        As in `solve_continuous_are`, but R may be singular, and so may A.

    Returns
    -------
    (..., n, n) ndarray
        Errors and warnings are those of `solve_continuous_are`.

    Examples
    --------
    >>> kronfast.solve_discrete_are(2, 1, 0, 1)  # the other solution, 0, leaves the pole at 2
    array([[3.]])
    """
    return _solve(True, {"a": a, "b": b, "q": q, "r": r}, e, s, False, check_finite, on_error)[0].solution


def lqr(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    r: ArrayLike,
    *,
    e: ArrayLike | None = None,
    s: ArrayLike | None = None,
    discrete: bool = False,
    check_finite: bool = True,
    on_error: str = "raise",
) -> RiccatiResult:
    """Design the regulator u = −K x for the plant ``E x′ = A x + B u``, or ``E x[k+1] = A x[k] + B u[k]``.

    It minimizes the integral or the sum of ``xᴴ Q x + uᴴ R u + 2 Re xᴴ S u``. A Kalman filter's gain is Kᴴ for Aᴴ, Cᴴ
    and the covariances of the two noises.

    Parameters
    ----------
    a, b, q, r, e, s, check_finite, on_error
        As in `solve_continuous_are`.
    discrete : bool
        Whether time is discrete.

    Returns
    -------
    RiccatiResult
        With `x`, `gain` and `poles`. Errors and warnings are those of `solve_continuous_are`.

    Examples
    --------
    >>> kronfast.lqr([[0, 1], [0, 0]], [[0], [1]], np.diag([1, 2]), 1).gain
    array([[1., 2.]])
    """
    batch, named = _solve(discrete, {"a": a, "b": b, "q": q, "r": r}, e, s, True, check_finite, on_error)
    mass = named["e"].copy() if "e" in named else None
    result: RiccatiResult = RiccatiResult._adopt(
        x=batch.solution, gain=batch.gain, _closed_loop=batch.closed_loop, _e=mass
    )
    return result
