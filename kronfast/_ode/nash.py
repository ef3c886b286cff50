"""The coupled Riccati differential equations of a linear-quadratic Nash game."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronfast._common import errors
from kronfast._common.decisions import is_hermitian
from kronfast._common.dense import adjoint, product
from kronfast._common.errors import SingularEquationError
from kronfast._common.inputs import as_columns, as_matrix, as_sequence, name_factors, require_shape, require_square
from kronfast._common.types import Array
from kronfast._kronecker import factorization
from kronfast._ode.integrator import integrate_backward, record_backward
from kronfast._ode.problem import Problem, hermitian_part, read_times
from kronfast._ode.riccati import Coefficient


def solve_nash_riccati_ode(
    a: Coefficient,
    b: Sequence[Coefficient],
    q: Sequence[Coefficient],
    r: Sequence[Sequence[Coefficient | None]],
    x_final: Sequence[ArrayLike],
    t: ArrayLike,
    *,
    open_loop: bool = False,
    rtol: float | None = None,
    progress: bool = False,
    check_finite: bool = True,
) -> tuple[Array, ...]:
    """Solve the Riccati equations of a Nash game with any number of players, from ``Xᵢ(t[-1]) = x_final[i]``.

    With the gains Kⱼ = Rⱼⱼ⁻¹ Bⱼᴴ Xⱼ and the closed loop F = A − Σ Bⱼ Kⱼ, the feedback game is
    ``−Xᵢ′ = Fᴴ Xᵢ + Xᵢ F + Qᵢ + Σ Kⱼᴴ Rᵢⱼ Kⱼ``, and the open-loop game ``−Xᵢ′ = Aᴴ Xᵢ + Xᵢ F + Qᵢ``. Either may have
    a pole. They are integrated to `rtol`, at a few matrix products for each player and stage.

    Parameters
    ----------
    a : (n, n) array_like or callable
        This and the next three hold constants, or functions of time.
    b : sequence of (n, p_i) array_like or callable
    q : sequence of (n, n) array_like or callable
    r : sequence of sequence of (p_j, p_j) array_like or callable
        ``r[i][j]`` is what player j's control costs player i. Off the diagonal, None is zero.
    x_final : sequence of (n, n) array_like
    t : (k,) array_like
        Strictly monotonic output times.
    open_loop : bool
        Whether to solve the open-loop game, whose solutions are not Hermitian.
    rtol, progress, check_finite
        As for `solve_sylvester_ode`.

    Returns
    -------
    tuple of (k, n, n) ndarray
        One for each player.

    Raises
    ------
    SingularEquationError
        If some ``r[i][i]`` is singular.
    LinAlgError
        If the solution escapes to infinity. It names the time.

    Examples
    --------
    >>> x = kronfast.solve_nash_riccati_ode(0, [1, 1], [3, 3], [[1, 0], [0, 1]], [0, 0], [0, 20])
    >>> x[0][0].round(6)
    array([[1.]])
    """
    times, count = read_times(t), len(as_sequence("b", b, "matrices, one for each player"))
    arguments = {"a": a}
    for name, items in {"b": b, "q": q, "x_final": x_final}.items():
        arguments |= _one_for_each(name, items, count)
    for i, (name, row) in enumerate(_one_for_each("r", r, count).items()):
        arguments |= {
            key: x for key, x in _one_for_each(name, row, count).items() if x is not None or key == f"{name}[{i}]"
        }
    problem = Problem(arguments, times, times[-1], rtol, check_finite, lambda name: not name.startswith("x_final"))
    game = _Game(problem, count, open_loop)
    results = [problem.new_result((game.n, game.n)) for _ in range(count)]
    if problem.finite and game.n:
        states = integrate_backward(
            game.slope, np.array([problem.values[f"x_final[{i}]"] for i in range(count)]), problem
        )
        record_backward(
            ([hermitian_part(x) if game.hermitian else x for x in state] for state in states),
            results,
            problem,
            progress,
        )
    return tuple(results)


def _one_for_each(name: str, items: Any, count: int) -> dict[str, Any]:
    items = as_sequence(name, items, "entries, one for each player")
    if len(items) != count:
        raise ValueError(f"{name} must have one entry for each of the {count} players in b, but has {len(items)}")
    return name_factors(items, name)


class _Game:
    """The checked data of a game, and the slope of its stacked solutions."""

    def __init__(self, problem: Problem, count: int, open_loop: bool) -> None:
        self._problem, self._players, self._open_loop = problem, range(count), open_loop
        values, end = problem.values, problem.times[-1]
        for name, x in values.items():
            values[name] = as_matrix(problem.label(name, end), as_columns(name, x) if name[0] == "b" else x)
        n = self.n = require_square("a", values["a"])
        for name, x in values.items():
            inputs = f"b{name[name.rindex('[') :]}" if name[0] == "r" else ""
            shape = (values[inputs].shape[1],) * 2 if inputs else (n, x.shape[1] if name[0] == "b" else n)
            require_shape(problem.label(name, end), x, shape, inputs or "a")
        self._weights = [name for name in values if name[0] in "qrx"]
        self.hermitian = not open_loop and all(
            is_hermitian(values[name].astype(problem.dtype)) for name in self._weights
        )
        self._constant_maps = {
            j: self._gain_map(j, values, end)
            for j in self._players
            if problem.finite and not {f"b[{j}]", f"r[{j}][{j}]"} & problem.functions.keys()
        }

    def _gain_map(self, j: int, now: dict[str, Array], time: float) -> Array:
        """Rⱼⱼ⁻¹ Bⱼᴴ."""
        name, inputs = f"r[{j}][{j}]", now[f"b[{j}]"]
        factored = factorization.factor([now[name]], [factorization.UNSTRUCTURED])
        if factored.status != errors.OK:
            raise SingularEquationError(f"{self._problem.label(name, time)} is singular to working precision")
        return factorization.solve_with(factored, adjoint(inputs), self.n, False)

    def slope(self, time: float, stack: Array) -> Array:
        problem = self._problem
        now = problem.values | {name: problem.at(name, time) for name in problem.functions}
        self.hermitian = self.hermitian and all(
            is_hermitian(now[name].astype(problem.dtype)) for name in self._weights if name in problem.functions
        )
        maps = [
            self._constant_maps[j] if j in self._constant_maps else self._gain_map(j, now, time) for j in self._players
        ]
        gains = [product(maps[j], stack[j]) for j in self._players]
        loop = now["a"] - sum(product(now[f"b[{j}]"], gains[j]) for j in self._players)
        slopes = []
        for i, x in enumerate(stack):
            total = now[f"q[{i}]"] + product(x, loop) + product(adjoint(now["a"] if self._open_loop else loop), x)
            for j in () if self._open_loop else self._players:
                if f"r[{i}][{j}]" in now:
                    total += product(adjoint(gains[j]), now[f"r[{i}][{j}]"], gains[j])
            slopes.append(-total)
        return np.array(slopes)
