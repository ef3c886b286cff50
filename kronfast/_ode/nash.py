"""The coupled Riccati differential equations of a linear-quadratic Nash game."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kronfast._common.dense import adjoint, hermitian_part, product
from kronfast._common.errors import SingularEquationError
from kronfast._common.inputs import as_columns, as_matrix, as_sequence, name_factors, require_shape, require_square
from kronfast._common.threads import on_team
from kronfast._common.types import Array
from kronfast._kernels.bindings.constants import condition_limit
from kronfast._ode.elimination import has_radius_below, solve
from kronfast._ode.integrator import integrate, record_backward
from kronfast._ode.jacobians import DenseJacobian, Jacobian, real_vector, sylvester_jacobian
from kronfast._ode.problem import Coefficient, Problem, read_times
from kronfast._ode.sensitivity import Side

#: The feedback game's Jacobian is factored whole up to this many real unknowns, which takes about a second.
_LARGEST_DENSE = 1600


@on_team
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
    a pole. Each entry is integrated to `rtol` of its own size, implicitly if the equations are stiff.

    Parameters
    ----------
    a : (n, n) array_like or callable
        This and the next three hold constants, or functions of time, which may jump.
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
        final = np.vstack([problem.values[f"x_final[{i}]"] for i in range(count)])
        states = (stack.reshape(count, game.n, game.n) for stack in integrate(game, final, problem, times[::-1]))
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


class _Data(NamedTuple):
    """A game at one time. `maps` holds the Rⱼⱼ⁻¹ Bⱼᴴ, and `r` each player's weights that are given, by j."""

    a: Array
    b: list[Array]
    maps: list[Array]
    q: list[Array]
    r: list[dict[int, Array]]


def _moduli(data: _Data) -> _Data:
    """The game in whose slope all terms have the same sign."""
    a, b, maps, q, r = data
    return _Data(
        np.abs(a),
        [-np.abs(x) for x in b],
        [np.abs(x) for x in maps],
        [np.abs(x) for x in q],
        [{j: np.abs(x) for j, x in row.items()} for row in r],
    )


class _Game:
    """The checked arguments of a game, and its equation for the solutions, one above the other."""

    names = "a, b and r"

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
        self.hermitian = not open_loop and all(problem.is_hermitian(values[name]) for name in self._weights)
        self._constant_maps = {
            j: self._gain_map(j, values, end)
            for j in self._players
            if problem.finite and not {f"b[{j}]", f"r[{j}][{j}]"} & problem.functions.keys()
        }

    def _gain_map(self, j: int, now: Mapping[str, Array], time: float) -> Array:
        """Rⱼⱼ⁻¹ Bⱼᴴ."""
        name, inputs = f"r[{j}][{j}]", now[f"b[{j}]"]
        weight = now[name]
        if not weight.size:
            return adjoint(inputs)
        # The spectral radius of |R⁻¹||R| is the condition of R in the best units for the controls.
        with np.errstate(all="ignore"):
            inverse, gain_map = np.hsplit(
                solve(weight, np.hstack([np.eye(len(weight)), adjoint(inputs)])), [len(weight)]
            )
            regular = has_radius_below(product(np.abs(inverse), np.abs(weight)), condition_limit(weight.dtype))
        if not regular:
            raise SingularEquationError(
                f"{self._problem.label(name, time)} is singular to working precision, "
                "but a player's own control must have an invertible weight"
            )
        return np.ascontiguousarray(gain_map)

    def prepare(self, values: Mapping[str, Array], time: float) -> _Data:
        problem, players = self._problem, self._players
        self.hermitian = self.hermitian and all(
            problem.is_hermitian(values[name]) for name in self._weights if name in problem.functions
        )
        return _Data(
            values["a"],
            [values[f"b[{j}]"] for j in players],
            [self._constant_maps[j] if j in self._constant_maps else self._gain_map(j, values, time) for j in players],
            [values[f"q[{i}]"] for i in players],
            [
                {j: values[f"r[{i}][{j}]"] for j in players if not self._open_loop and f"r[{i}][{j}]" in values}
                for i in players
            ],
        )

    def _closed_loop(self, data: _Data, x: Array) -> tuple[list[Array], Array]:
        """The gains, and F."""
        gains = [product(*pair) for pair in zip(data.maps, x.reshape(-1, self.n, self.n), strict=True)]
        return gains, data.a - sum(product(*pair) for pair in zip(data.b, gains, strict=True))

    def slope(self, data: _Data, x: Array) -> Array:
        gains, loop = self._closed_loop(data, x)
        left, totals = adjoint(data.a if self._open_loop else loop), product(x, loop).reshape(-1, self.n, self.n)
        for total, own, q, weights in zip(totals, x.reshape(totals.shape), data.q, data.r, strict=True):
            total += q + product(left, own)
            for j, weight in weights.items():
                total += product(adjoint(gains[j]), weight, gains[j])
        return -totals.reshape(x.shape)

    def terms(self, data: _Data, sizes: Array) -> Array:
        return -self.slope(_moduli(data), sizes)

    def sides(self, data: _Data, x: Array) -> tuple[Array, Array]:
        """Exact for the open-loop game. For the feedback game it leaves out how one player's gain moves another."""
        loop, identity = self._closed_loop(data, x)[1], np.eye(len(data.b))
        if not self._open_loop:
            return -np.kron(identity, adjoint(loop)), -loop
        couplings = np.hstack([product(x, b, gain_map) for b, gain_map in zip(data.b, data.maps, strict=True)])
        return couplings - np.kron(identity, adjoint(data.a)), -loop

    def linearization(self, data: _Data, x: Array) -> list[Side]:
        return [Side(-self._closed_loop(data, x)[1], self._closed_loop(_moduli(data), np.abs(x))[1])]

    def jacobian(self, data: _Data, x: Array) -> Jacobian:
        if self._open_loop or len(data.b) == 1 or real_vector(x).size > _LARGEST_DENSE:
            return sylvester_jacobian(*self.sides(data, x), x)
        return DenseJacobian(lambda changes: self._feedback_tangent(data, x, changes), x)

    def _feedback_tangent(self, data: _Data, x: Array, changes: Array) -> Array:
        """The derivative of the feedback game's slope along each of a stack of changes of the solutions."""
        gains, loop = self._closed_loop(data, x)
        each = changes.reshape(len(changes), -1, self.n, self.n)
        gain_changes = [gain_map @ each[:, j] for j, gain_map in enumerate(data.maps)]
        loop_change = -sum(b @ change for b, change in zip(data.b, gain_changes, strict=True))
        totals = adjoint(loop) @ each + each @ loop
        for i, own in enumerate(x.reshape(each.shape[1:])):
            totals[:, i] += own @ loop_change + np.conj(loop_change).swapaxes(1, 2) @ own
            for j, weight in data.r[i].items():
                totals[:, i] += adjoint(gains[j]) @ weight @ gain_changes[j]
                totals[:, i] += gain_changes[j].conj().swapaxes(1, 2) @ (weight @ gains[j])
        return -totals.reshape(changes.shape)
