"""Coupled linear matrix differential equations."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from kronfast._common.inputs import as_matrix, as_sequence, name_factors, require_shape
from kronfast._common.threads import on_team
from kronfast._common.types import Array
from kronfast._ode.linear import State, is_forcing, name_forcing
from kronfast._ode.operators import hadamard, pair_flow, terms_flow
from kronfast._ode.problem import Problem, read_times
from kronfast._systems.terms import (
    Placed,
    Term,
    name_coefficients,
    place_terms,
    read_terms,
    unknown_shape,
)


@on_team
def solve_pair_ode(
    a: ArrayLike | None,
    b: ArrayLike | None,
    c: ArrayLike | None,
    d: ArrayLike | None,
    x0: ArrayLike,
    y0: ArrayLike,
    t: ArrayLike,
    *,
    forcing: Sequence[Any] | None = None,
    diagonal: bool = False,
    rtol: float | None = None,
    progress: bool = False,
    check_finite: bool = True,
) -> tuple[Array, Array]:
    """Solve ``X′ = A X B + C Y D + U`` and ``Y′ = C X D + A Y B + V``.

    There is always one solution. X + Y and X − Y are solved apart, at the cost of `solve_coupled_ode` for each, and
    nothing needs to commute. Where that would lose a small entry of one beside a large one of the other, X and Y are
    solved together, at up to four times the cost.

    Parameters
    ----------
    a : (m, m) array_like or None
    b : (n, n) array_like or None
    c : (m, m) array_like or None
    d : (n, n) array_like or None
        None is the identity.
    x0, y0 : (m, n) or (m,) array_like
        The values at ``t[0]``.
    t : (k,) array_like
        Strictly monotonic output times.
    forcing : (U, V), optional
        Each a constant, a function of time, or None.
    diagonal : bool
        As for `solve_coupled_ode`.
    rtol, progress, check_finite
        As for `solve_sylvester_ode`.

    Returns
    -------
    x, y : (k, m, n) ndarray
        Or (k, m) for vectors or with `diagonal`.

    Examples
    --------
    >>> x, y = kronfast.solve_pair_ode(0, None, None, None, [1], [0], [0, 1])  # cosh and sinh
    >>> x[-1], y[-1]
    (array([1.54308063]), array([1.17520119]))
    """
    times = read_times(t)
    given = {name: x for name, x in {"a": a, "b": b, "c": c, "d": d}.items() if x is not None}
    problem = Problem(
        {"x0": x0, "y0": y0, **given, **name_forcing(forcing, 2)}, times, times[0], rtol, check_finite, is_forcing
    )
    state = State(problem, ["x0", "y0"], ["forcing[0]", "forcing[1]"], diagonal)
    m, n = shape = state.shapes[0]
    if state.shapes[1] != shape:
        raise ValueError(f"y0 must have shape {state.given_shapes[0]} to fit x0, but has shape {state.given_shapes[1]}")
    matrices = {name: as_matrix(name, problem.values[name]) for name in given}
    for name, matrix in matrices.items():
        require_shape(name, matrix, (m, m) if name in "ac" or diagonal else (n, n), "x0")
    own, other = (Placed(0, "", matrices.get(x), matrices.get(y), 0, False, False) for x, y in ("ab", "cd"))
    if diagonal:
        own, other = (hadamard(term, m, m, problem.working) for term in (own, other))
    x, y = state.march(lambda: pair_flow(own, other, shape, problem), "a, b, c and d", progress)
    return x, y


@on_team
def solve_coupled_ode(
    terms: Sequence[Sequence[Term]],
    x0: Sequence[ArrayLike],
    t: ArrayLike,
    *,
    forcing: Sequence[Any] | None = None,
    diagonal: bool = False,
    rtol: float | None = None,
    progress: bool = False,
    check_finite: bool = True,
) -> tuple[Array, ...]:
    """Solve ``Xᵢ′ = Σ terms[i] + Uᵢ`` for any number of unknown matrices.

    There is always one solution. Up to N = 1000 unknown entries, a step with constant data is exact to rounding and
    costs about 10 + log₂(‖L‖h) products of order N, where L is the whole operator. Beyond that a step costs about
    18 ‖L‖h evaluations of the terms and forms nothing, unless N ≤ 2500 and stiffness makes that the slower way.

    Parameters
    ----------
    terms : sequence of sequence of Term
        The terms of each unknown's derivative.
    x0 : sequence of array_like
        Each unknown at ``t[0]``, as a matrix or a vector.
    t : (k,) array_like
        Strictly monotonic output times.
    forcing : sequence, optional
        For each unknown a constant, a function of time, or None.
    diagonal : bool
        Whether to solve Al-Zhour's reduced form, in which the unknowns are diagonal and A X B acts as (A ∘ Bᵀ) x. It
        meets only the diagonal of each equation. Unless the coefficients are diagonal, that is neither a solution of
        the matrix equations nor the diagonal of one.
    rtol, progress, check_finite
        As for `solve_sylvester_ode`.

    Returns
    -------
    tuple of ndarray
        Each unknown, with the times along a new first axis.

    Examples
    --------
    >>> terms = [[kronfast.Term(unknown=1)], [kronfast.Term(a=-1)]]  # x′ = y and y′ = −x
    >>> kronfast.solve_coupled_ode(terms, [[0], [1]], [0, np.pi / 6])[0][-1]
    array([0.5])
    """
    times, rows = read_times(t), read_terms(terms, may_be_empty=True)
    starts = name_factors(as_sequence("x0", x0, "matrices"), "x0")
    if len(starts) != len(rows):
        raise ValueError(f"x0 must have one value for each of the {len(rows)} lists in terms, but has {len(starts)}")
    arguments = {**starts, **name_coefficients(rows), **name_forcing(forcing, len(rows))}
    problem = Problem(arguments, times, times[0], rtol, check_finite, is_forcing)
    state = State(problem, list(starts), [f"forcing[{i}]" for i in range(len(rows))], diagonal)
    placed = place_terms(rows, problem.values)
    for i, term in enumerate(placed):
        if term.unknown >= len(rows):
            raise ValueError(f"{term.name} has unknown {term.unknown}, but x0 has only {len(rows)} values")
        result, expected = (state.shapes[j] for j in (term.equation, term.unknown))
        if diagonal:
            result, expected = (result[0],) * 2, (expected[0],) * 2
        if (found := unknown_shape(term, result, f"x0[{term.equation}]")) != expected:
            raise ValueError(
                f"{term.name} needs unknown {term.unknown} to have shape {found}, but x0 gives it {expected}"
            )
        if diagonal:
            placed[i] = hadamard(term, result[0], expected[0], problem.working)
    return state.march(lambda: terms_flow(placed, state.shapes, problem), "terms", progress)
