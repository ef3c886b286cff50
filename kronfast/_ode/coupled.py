"""Coupled linear matrix differential equations."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import svdvals

from kronfast._common.dense import shifted
from kronfast._common.inputs import as_matrix, as_sequence, name_factors, require_shape
from kronfast._common.types import Array, DType
from kronfast._ode.flows import Flow, MatrixFreeFlow, PairFlow, RealFlow, SylvesterFlow, norm_bound
from kronfast._ode.linear import State, is_forcing, name_forcing
from kronfast._ode.problem import Problem, read_times
from kronfast._ode.sylvester import transposed_flow
from kronfast._systems.terms import (
    Placed,
    Term,
    build_system,
    name_coefficients,
    place_terms,
    read_terms,
    unknown_shape,
)

#: Up to this many unknown entries the operator is formed, which makes a step exact however stiff it is.
_LARGEST_EXPLICIT = 1000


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
    nothing needs to commute.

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

    def half(sign: int) -> Flow:
        second = [matrices.get("c"), matrices.get("d")]
        carrier = int(second[0] is None and second[1] is not None)
        second[carrier] = sign * matrices.get("cd"[carrier], np.eye(m, dtype=problem.working))
        terms = [
            Placed(0, "", left, right, 0, False, False)
            for left, right in [(matrices.get("a"), matrices.get("b")), second]
        ]
        return _flow(
            [_hadamard(term, m, m, problem.working) for term in terms] if diagonal else terms, [shape], problem.working
        )

    x, y = state.march(lambda: PairFlow(half(1), half(-1)), progress)
    return x, y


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
    costs about 20 + log₂(‖L‖h) products of order N. Beyond that nothing is formed, and a step costs about 18 ‖L‖h
    evaluations of the terms, where L is the whole operator.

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
            placed[i] = _hadamard(term, result[0], expected[0], problem.working)
    return state.march(lambda: _flow(placed, state.shapes, problem.working), progress)


def _hadamard(term: Placed, rows: int, cols: int, dtype: DType) -> Placed:
    identity = np.eye(rows, cols, dtype=dtype)
    matrix = (identity if term.a is None else term.a) * (identity if term.b is None else term.b.T)
    return term._replace(a=matrix, b=None, transpose=False)


def _flow(terms: Sequence[Placed], shapes: Sequence[tuple[int, int]], dtype: DType) -> Flow:
    real_linear = dtype.kind == "c" and any(term.conjugate for term in terms)
    if len(shapes) == 1 and not real_linear and all(not x.transpose and (x.a is None or x.b is None) for x in terms):
        identity = np.eye(shapes[0][0], dtype=dtype)
        left = [identity if term.a is None else term.a for term in terms if term.b is None]
        right = [term.b for term in terms if term.b is not None]
        return transposed_flow(np.sum(left, 0) if left else None, np.sum(right, 0) if right else None, shapes[0])
    size = sum(map(prod, shapes))
    system, exponent = build_system(terms, shapes, shapes, np.zeros(size, dtype))

    def apply(x: Array) -> Array:
        return shifted(system.apply(np.ascontiguousarray(x)), exponent, in_place=True)

    if size > _LARGEST_EXPLICIT:
        blocks = np.zeros((len(shapes),) * 2)
        for term in terms:
            blocks[term.equation, term.unknown] += prod(_two_norm(x) for x in (term.a, term.b) if x is not None)
        return MatrixFreeFlow(apply, norm_bound(blocks))
    entry_type = np.dtype(float) if real_linear else dtype
    units = np.eye(size * (2 if real_linear else 1), dtype=entry_type)
    flow = SylvesterFlow(
        np.array([apply(unit.view(dtype)).view(entry_type) for unit in units]).T, None, (len(units), 1)
    )
    return RealFlow(flow) if real_linear else flow


def _two_norm(a: Array) -> float:
    return float(svdvals(a, check_finite=False)[0]) if a.size else 0.0
