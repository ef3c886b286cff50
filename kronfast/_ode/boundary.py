"""The canonical boundary-value problem, by a backward sweep of an orthonormal basis."""

from math import ceil

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm, inv, qr, solve, solve_triangular, svdvals

from kronfast._common.dense import adjoint, epsilon, frobenius, product
from kronfast._common.errors import SingularEquationError
from kronfast._common.inputs import as_matrix, require_shape, require_square
from kronfast._common.progress import progress_bar
from kronfast._common.types import Array
from kronfast._ode.flows import norm_bound
from kronfast._ode.problem import Problem, read_times, require_feasible
from kronfast._ode.riccati import coupling_scale

#: ‖H‖h of one step. Its columns then draw apart by at most e⁴, which costs under two digits before each QR.
_STEP_NORM = 2


def solve_canonical_bvp(
    a: ArrayLike,
    b: ArrayLike,
    c: ArrayLike,
    x0: ArrayLike,
    t: ArrayLike,
    *,
    rtol: float | None = None,
    progress: bool = False,
    check_finite: bool = True,
) -> tuple[Array, Array]:
    """Solve ``X′ = A X + B Y`` and ``Y′ = C X − Aᴴ Y``, with ``X(t[0]) = x0`` and ``Y(t[-1]) = 0``.

    There is one solution exactly where no other than zero has x0 = 0. The sweep is stable on any horizon, and passes
    the poles of the Riccati equation. It costs a QR factorization for each 2/‖H‖ of time, with H the block matrix,
    until the basis stops moving. It keeps three n×n matrices for each output time.

    Parameters
    ----------
    a, b, c : (n, n) array_like
    x0 : (n, p) or (n,) array_like
    t : (k,) array_like
        Strictly monotonic output times.
    rtol, progress, check_finite
        As for `solve_sylvester_ode`.

    Returns
    -------
    x, y : (k, n, p) ndarray
        Or (k, n) for a vector `x0`.

    Raises
    ------
    SingularEquationError
        If the problem has no unique solution, to working precision.

    Examples
    --------
    >>> x, y = kronfast.solve_canonical_bvp(0, 1, -1, [1], [0, 2])
    >>> x[-1] * np.cos(2)
    array([1.])
    """
    times = read_times(t)
    problem = Problem({"a": a, "b": b, "c": c, "x0": x0}, times, times[0], rtol, check_finite, lambda name: False)
    blocks = {name: as_matrix(name, problem.values[name]) for name in "abc"}
    n, start = require_square("a", blocks["a"]), problem.values["x0"]
    for name in "bc":
        require_shape(name, blocks[name], (n, n), "a")
    start = start if start.ndim == 1 else as_matrix("x0", start)
    require_shape("x0", start, (n, *start.shape[1:]), "a")
    x, y = problem.new_result(start.shape), problem.new_result(start.shape)
    if not (problem.finite and start.size):
        return x, y
    scale = coupling_scale(blocks["a"], blocks["b"], blocks["c"], times)
    h = np.block([[blocks["a"], blocks["b"] * scale], [blocks["c"] / scale, -adjoint(blocks["a"])]])
    bases, transfers, steps = _sweep(h, times, progress)
    if not svdvals(bases[0][:n])[-1] > 10 * epsilon(problem.dtype) + 10 * steps * epsilon(h.dtype):
        raise SingularEquationError(
            f"the boundary-value problem on [{times[0]:g}, {times[-1]:g}] has no unique solution, to working precision"
        )
    weights = solve(bases[0][:n], start.reshape(n, -1), check_finite=False)
    for i, basis in enumerate(bases):
        with np.errstate(all="ignore"):
            weights = product(transfers[i - 1], weights) if i else weights
            problem.store(x, i, product(basis[:n], weights) if i else start)
            problem.store(y, i, product(basis[n:], weights) * scale)
    return x, y


def _sweep(h: Array, times: Array, progress: bool) -> tuple[list[Array], list[Array], int]:
    """Orthonormal bases of the solutions with Y(end) = 0, the maps of their weights forward in time, and the steps."""
    n, norm, steps = len(h) // 2, norm_bound(h), 0
    bases, transfers = [np.eye(2 * n, n, dtype=h.dtype)], []
    with progress_bar(progress, len(times) - 1, "sweep") as advance_bar:
        for span in np.diff(times)[::-1]:
            count = max(ceil(min(norm * abs(span) / _STEP_NORM, 1e18)), 1)
            backward, basis, transfer = (
                expm(h * (-span / max(norm * abs(span) / _STEP_NORM, count))),
                bases[-1],
                np.eye(n, dtype=h.dtype),
            )
            for done in range(count):
                require_feasible(done, count - done)
                moved, steps = product(backward, basis), steps + 1
                inside = product(adjoint(basis), moved)
                if frobenius(moved - product(basis, inside)) <= (4 + n**0.5) * epsilon(h.dtype) * frobenius(moved):
                    with np.errstate(all="ignore"):  # the basis is invariant, so every later step is the same
                        transfer = product(transfer, np.linalg.matrix_power(inv(inside), count - done))
                    break
                basis, r = qr(moved, mode="economic", check_finite=False)
                transfer = solve_triangular(r, transfer.T, trans="T", check_finite=False).T
            bases.append(basis)
            transfers.append(transfer)
            advance_bar(1)
    return bases[::-1], transfers[::-1], steps
