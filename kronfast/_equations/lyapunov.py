"""Dense Lyapunov equations."""

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy.linalg import cholesky

from kronfast._common.decisions import is_hermitian
from kronfast._common.dense import adjoint
from kronfast._common.inputs import as_columns, choose, is_finite, promote_matrices, require_shape, require_square
from kronfast._common.results import StabilityResult
from kronfast._common.scaling import power_of, rescaled
from kronfast._common.threads import on_team
from kronfast._common.types import Array
from kronfast._equations import family
from kronfast._kernels.bindings.constants import NO_CONVERGENCE
from kronfast._kernels.bindings.equations import Factorization

#: What SciPy's discrete solver takes for its `method`.
METHODS = ("direct", "bilinear")


def solve_continuous_lyapunov(
    a: ArrayLike,
    q: ArrayLike,
    *,
    e: ArrayLike | None = None,
    require_stable: bool = False,
    check_finite: bool = True,
    on_error: str = "raise",
) -> Array:
    """Solve ``A X Eᴴ + E X Aᴴ = Q``, as `scipy.linalg.solve_continuous_lyapunov` does for E = I.

    There is one solution exactly where E is nonsingular and λᵢ + conj(λⱼ) ≠ 0 for all eigenvalues of (A, E), i = j
    included. It costs at most a Schur form, about 30 n³ operations, or for an ill-conditioned `e` a QZ form.

    Parameters
    ----------
    a, q : (..., n, n) array_like
        Leading axes broadcast. A Q that is Hermitian to rounding, entry by entry, gives an exactly Hermitian X.
    e : (..., n, n) array_like, optional
        The identity by default.
    require_stable : bool
        Whether to raise a `LinAlgError` unless the pencil (A, E) is stable by more than rounding.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.
    on_error : {"raise", "nan"}
        Whether a member of a batch that fails raises, or is filled with NaN under one warning.

    Returns
    -------
    (..., n, n) ndarray
        Errors and warnings are those of `solve_sylvester`.

    Examples
    --------
    >>> kronfast.solve_continuous_lyapunov([[-1, 1], [0, -1]], -np.eye(2))
    array([[0.75, 0.25],
           [0.25, 0.5 ]])
    """
    arguments = {"a": a, "q": q} if e is None else {"a": a, "e": e, "q": q}
    return family.solve(family.LYAPUNOV, arguments, check_finite, on_error, require_stable)


#: SciPy's other name for it.
solve_lyapunov = solve_continuous_lyapunov


def solve_discrete_lyapunov(
    a: ArrayLike,
    q: ArrayLike,
    method: str | None = None,
    *,
    e: ArrayLike | None = None,
    require_stable: bool = False,
    check_finite: bool = True,
    on_error: str = "raise",
) -> Array:
    """Solve ``A X Aᴴ − E X Eᴴ + Q = 0``, as `scipy.linalg.solve_discrete_lyapunov` does for E = I.

    There is one solution exactly where λᵢ conj(λⱼ) ≠ 1 for all eigenvalues of (A, E), with 0·∞ counting as 1. It
    costs at most a Schur form, about 30 n³ operations, or for an ill-conditioned `e` a QZ form.

    Parameters
    ----------
    a, q : (..., n, n) array_like
        Leading axes broadcast. A Q that is Hermitian to rounding, entry by entry, gives an exactly Hermitian X.
    method : {None, "direct", "bilinear"}
        Accepted for SciPy's sake. All give the same accurate answer.
    e : (..., n, n) array_like, optional
        The identity by default.
    require_stable : bool
        Whether to raise a `LinAlgError` unless the pencil (A, E) is stable by more than rounding.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.
    on_error : {"raise", "nan"}
        Whether a member of a batch that fails raises, or is filled with NaN under one warning.

    Returns
    -------
    (..., n, n) ndarray
        Errors and warnings are those of `solve_sylvester`.

    Examples
    --------
    >>> kronfast.solve_discrete_lyapunov(0.5, 3)
    array([[4.]])
    """
    if method is not None:
        choose("method", method.lower() if isinstance(method, str) else method, METHODS)
    arguments = {"a": a, "q": q} if e is None else {"a": a, "e": e, "q": q}
    return family.solve(family.DISCRETE_LYAPUNOV, arguments, check_finite, on_error, require_stable)


def lyapunov_cholesky(
    a: ArrayLike,
    b: ArrayLike,
    *,
    e: ArrayLike | None = None,
    discrete: bool = False,
    check_finite: bool = True,
    on_error: str = "raise",
) -> Array:
    """Find the Cholesky factor L of the Gramian X = L Lᴴ, with ``A X Eᴴ + E X Aᴴ + B Bᴴ = 0``.

    The pencil (A, E) must be stable. X is never formed, so L is accurate also where X would round to an indefinite
    matrix. It costs a Schur or QZ form, and about 10 n³ + 10 n² p operations more.

    Parameters
    ----------
    a : (..., n, n) array_like
    b : (..., n, p) array_like
        Leading axes broadcast. A vector counts as one column.
    e : (..., n, n) array_like, optional
        The identity by default.
    discrete : bool
        Whether the equation is ``A X Aᴴ − E X Eᴴ + B Bᴴ = 0`` instead.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.
    on_error : {"raise", "nan"}
        Whether a member of a batch that fails raises, or is filled with NaN under one warning.

    Returns
    -------
    (..., n, n) ndarray
        Lower triangular, with a real diagonal that is not negative.

    Raises
    ------
    LinAlgError
        If the pencil is not stable, which includes a singular E, or if L overflows.

    Examples
    --------
    >>> kronfast.lyapunov_cholesky(-2, 4)
    array([[2.]])
    """
    equation = family.DISCRETE_LYAPUNOV if discrete else family.LYAPUNOV
    pencil = {"a": a} if e is None else {"a": a, "e": e}
    return family.solve(equation, {**pencil, "b": as_columns("b", b)}, check_finite, on_error, root=True)


@on_team
def lyapunov_stability(
    a: ArrayLike,
    q: ArrayLike | None = None,
    *,
    e: ArrayLike | None = None,
    discrete: bool = False,
    check_finite: bool = True,
) -> StabilityResult:
    """Decide whether E x′ = A x is asymptotically stable, and prove it by the P with ``Aᴴ P E + Eᴴ P A = −Q``.

    Stable means a margin above 100·eps·‖A‖₂/‖E‖₂ after balancing, in each irreducible diagonal block of the pencil. So
    a marginal system is not stable, nor one with a singular E. Along a trajectory, xᴴ Eᴴ P E x falls. It costs a Schur
    form, or with `e` a QZ form.

    Parameters
    ----------
    a : (n, n) array_like
    q : (n, n) array_like, optional
        Hermitian positive definite, and the identity by default.
    e : (n, n) array_like, optional
        The identity by default.
    discrete : bool
        Whether the system is E x₊ = A x, and the equation ``Aᴴ P A − Eᴴ P E = −Q``.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the system is not stable, with a margin of NaN.

    Returns
    -------
    StabilityResult
        With `p` positive definite, or None where the system is not stable.

    Examples
    --------
    >>> kronfast.lyapunov_stability([[-1, 5], [0, -2]])
    StabilityResult(stable=True, p=<float64 (2, 2)>, margin=1)
    >>> kronfast.lyapunov_stability([[-1, 5], [0, -2]], e=[[4, 0], [0, 1]]).margin
    0.25
    """
    named = promote_matrices({"a": a, "e": e, "q": q}, check_finite=check_finite)
    n = require_square("a", named["a"])
    weight = named["q"] if "q" in named else np.eye(n, dtype=named["a"].dtype)
    for name, x in named.items():
        require_shape(name, x, (n, n), "a")
    if n == 0:
        return StabilityResult(True, weight, np.inf)
    if not all(map(is_finite, named.values())):
        return StabilityResult(False, None, np.nan)
    if "q" in named and not _is_positive_definite(weight):
        raise ValueError("q must be Hermitian positive definite")
    equation = family.DISCRETE_LYAPUNOV if discrete else family.LYAPUNOV
    pencil = {name: adjoint(x) for name, x in named.items() if name != "q"}
    coefficients = pencil["a"], pencil.get("e"), None, None
    judged = Factorization(equation.form, coefficients, levelled=True)
    if judged.status == NO_CONVERGENCE:
        raise LinAlgError("the QR iteration found no Schur form of " + ("a" if e is None else "the pencil (a, e)"))
    p = None
    if judged.stable:
        # The units that are best for the eigenvalues need not be for P, as where the slope is a convection.
        factored = family.factor(equation.form, coefficients) if judged.levelled else judged
        p = family.solve(equation, {**pencil, "q": weight if discrete else -weight}, False, "raise", factored=factored)
    return StabilityResult._adopt(stable=judged.stable, p=p, margin=judged.margin)


def _is_positive_definite(q: Array) -> bool:
    powers = -(power_of(q.diagonal().real) // 2)
    try:
        cholesky(rescaled(q, powers, powers), check_finite=False)
    except LinAlgError:
        return False
    return is_hermitian(q)
