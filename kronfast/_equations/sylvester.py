"""Sylvester equations."""

from typing import Any

from numpy.typing import ArrayLike

from kronfast._common.inputs import is_sparse
from kronfast._common.types import Array
from kronfast._equations import family


def _solve(equation: family.Equation, arguments: dict[str, Any], check_finite: bool, on_error: str) -> Array:
    if any(map(is_sparse, arguments.values())):
        from kronfast._equations.sparse.sylvester import solve_if_narrow

        if (x := solve_if_narrow(equation, arguments, check_finite, on_error)) is not None:
            return x
    return family.solve(equation, arguments, check_finite, on_error)


def solve_sylvester(
    a: ArrayLike, b: ArrayLike, q: ArrayLike, *, check_finite: bool = True, on_error: str = "raise"
) -> Array:
    """Solve ``A X + X B = Q``, as `scipy.linalg.solve_sylvester` does.

    There is one solution exactly where no eigenvalue of A is the negative of one of B. It costs at most two Schur
    forms, about 25 (m³ + n³) operations. A large sparse side stays sparse where the other side is much smaller.

    Parameters
    ----------
    a : (..., m, m) array_like
    b : (..., n, n) array_like
    q : (..., m, n) array_like
        Leading axes broadcast, and a coefficient that the batch shares is factored once.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.
    on_error : {"raise", "nan"}
        Whether a member of a batch that fails raises, or is filled with NaN under one warning.

    Returns
    -------
    (..., m, n) ndarray
        The solution, in the common type of the arguments.

    Raises
    ------
    SingularEquationError
        If there is no solution. It names the pair of eigenvalues.
    LinAlgError
        If the solution overflows.

    Warns
    -----
    LinAlgWarning
        If the equation is singular or ill-conditioned to working precision.

    Examples
    --------
    >>> kronfast.solve_sylvester([[1, 1], [0, 2]], [[3]], [[6], [10]])
    array([[1.],
           [2.]])
    """
    return _solve(family.SYLVESTER, {"a": a, "b": b, "q": q}, check_finite, on_error)


def solve_discrete_sylvester(
    a: ArrayLike, b: ArrayLike, q: ArrayLike, *, check_finite: bool = True, on_error: str = "raise"
) -> Array:
    """Solve ``A X B − X + Q = 0``.

    There is one solution exactly where no eigenvalue of A is the reciprocal of one of B. It costs at most two Schur
    forms, about 25 (m³ + n³) operations. A large sparse side stays sparse where the other side is much smaller.

    Parameters
    ----------
    a : (..., m, m) array_like
    b : (..., n, n) array_like
    q : (..., m, n) array_like
        Leading axes broadcast.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.
    on_error : {"raise", "nan"}
        Whether a member of a batch that fails raises, or is filled with NaN under one warning.

    Returns
    -------
    (..., m, n) ndarray
        Errors and warnings are those of `solve_sylvester`.

    Examples
    --------
    >>> kronfast.solve_discrete_sylvester(0.5, np.diag([1, -2]), [[1, 1]])
    array([[2. , 0.5]])
    """
    return _solve(family.DISCRETE_SYLVESTER, {"a": a, "b": b, "q": q}, check_finite, on_error)


def solve_generalized_sylvester(
    a: ArrayLike,
    b: ArrayLike,
    c: ArrayLike,
    d: ArrayLike,
    q: ArrayLike,
    *,
    check_finite: bool = True,
    on_error: str = "raise",
) -> Array:
    """Solve ``A X B + C X D = Q``.

    There is one solution exactly where the pencils (A, C) and (D, −B) are regular and share no eigenvalue. Any of the
    four may be singular. It costs two Schur forms, or two QZ forms where both matrices of a side are ill-conditioned.
    A large sparse pencil stays sparse where the other is much smaller.

    Parameters
    ----------
    a : (..., m, m) array_like
    b : (..., n, n) array_like
    c : (..., m, m) array_like
    d : (..., n, n) array_like
    q : (..., m, n) array_like
        Leading axes broadcast.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.
    on_error : {"raise", "nan"}
        Whether a member of a batch that fails raises, or is filled with NaN under one warning.

    Returns
    -------
    (..., m, n) ndarray
        Errors and warnings are those of `solve_sylvester`.

    Examples
    --------
    >>> kronfast.solve_generalized_sylvester(np.diag([1, 0]), 2, np.diag([0, 1]), 4, [[2], [2]])
    array([[1. ],
           [0.5]])
    """
    arguments = {"a": a, "b": b, "c": c, "d": d, "q": q}
    return _solve(family.GENERALIZED_SYLVESTER, arguments, check_finite, on_error)
