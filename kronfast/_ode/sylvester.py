"""The Sylvester differential equation."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kronfast._common.decisions import is_hermitian
from kronfast._common.dense import adjoint, epsilon, frobenius
from kronfast._common.inputs import as_matrix, require_shape
from kronfast._common.types import Array
from kronfast._ode.flows import SylvesterFlow
from kronfast._ode.linear import State, is_forcing
from kronfast._ode.problem import Problem, read_times


def solve_sylvester_ode(
    a: ArrayLike | None,
    b: ArrayLike | None,
    x0: ArrayLike,
    t: ArrayLike,
    *,
    forcing: ArrayLike | Callable[[float], ArrayLike] | None = None,
    diagonal: bool = False,
    rtol: float | None = None,
    progress: bool = False,
    check_finite: bool = True,
) -> Array:
    """Solve ``X′ = A X + X B + U`` from ``X(t[0]) = x0``.

    There is always one solution. With constant data each step is exact to rounding, however long, stiff or singular.
    A new step length costs about 60 + 4 log₂(‖A‖h + ‖B‖h) matrix products, and a repeated one two. With B = Aᴴ,
    Hermitian x0 and U give an exactly Hermitian X.

    Parameters
    ----------
    a : (m, m) array_like or None
    b : (n, n) array_like or None
        None leaves that term out.
    x0 : (m, n) or (m,) array_like
        The value at ``t[0]``.
    t : (k,) array_like
        Strictly monotonic output times.
    forcing : array_like or callable, optional
        U in the shape of `x0`, or a function of time that returns it. Only its smoothness limits the step.
    diagonal : bool
        Whether to solve only the equation's diagonal, for a diagonal X. That is neither a solution of the matrix
        equation nor the diagonal of one, unless A and B are diagonal. `x0` and U may then be vectors.
    rtol : float, optional
        The tolerance where a step is not exact: 1e-8, or 1e-5 in single precision.
    progress : bool
        Whether to show a progress bar, which needs tqdm.
    check_finite : bool
        Whether NaN or Inf in an array is an error. Otherwise the result is NaN.

    Returns
    -------
    (k, m, n) ndarray
        Or (k, m) for a vector `x0` or with `diagonal`.

    Raises
    ------
    LinAlgError
        If the solution overflows. It names the time.

    Examples
    --------
    >>> kronfast.solve_sylvester_ode(-1, -1, [0], [0, 1, 100], forcing=[2])
    array([[0.        ],
           [0.86466472],
           [1.        ]])
    """
    times = read_times(t)
    optional = {name: x for name, x in {"a": a, "b": b, "forcing": forcing}.items() if x is not None}
    problem = Problem({"x0": x0, **optional}, times, times[0], rtol, check_finite, is_forcing)
    state = State(problem, ["x0"], ["forcing"], diagonal)
    m, n = state.shapes[0]
    sides = {name: as_matrix(name, problem.values[name]) for name in "ab" if name in optional}
    for name, matrix in sides.items():
        require_shape(name, matrix, (m, m) if name == "a" or diagonal else (n, n), "x0")
    left, right = sides.get("a"), sides.get("b")
    if diagonal:
        left, right = np.diag(sum((x.diagonal() for x in sides.values()), np.zeros(m, problem.working))), None
    elif left is not None and right is not None and m == n and problem.finite and _are_adjoint(left, right, problem):
        right, state.hermitian = adjoint(left), is_hermitian(state.x0.reshape(m, m).astype(problem.dtype))
    return state.march(lambda: transposed_flow(left, right, (m, n)), progress)[0]


def _are_adjoint(a: Array, b: Array, problem: Problem) -> bool:
    return frobenius(b - adjoint(a)) <= 2 * epsilon(problem.dtype) * frobenius(a)


def transposed_flow(a: Array | None, b: Array | None, shape: tuple[int, int]) -> SylvesterFlow:
    """The flow for a state that holds X column by column, which is Xᵀ in C order."""
    return SylvesterFlow(None if b is None else b.T, None if a is None else a.T, (shape[1], shape[0]))
