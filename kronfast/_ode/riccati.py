"""The Riccati differential equation."""

from collections.abc import Callable, Iterator
from math import frexp
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh, expm, get_lapack_funcs

from kronfast._common.decisions import is_hermitian
from kronfast._common.dense import adjoint, epsilon, frobenius, product, scaled_number
from kronfast._common.inputs import as_matrix, require_shape, require_square
from kronfast._common.types import Array
from kronfast._ode.flows import norm_bound
from kronfast._ode.integrator import integrate_backward, record_backward
from kronfast._ode.problem import Problem, blow_up, hermitian_part, read_times, require_feasible

Coefficient: TypeAlias = ArrayLike | Callable[[float], ArrayLike]

_EPS = float(np.finfo(float).eps)
#: A step loses the square of its closed-loop propagator's norm in accuracy, so doubling stops here and steps repeat.
_LARGEST_PROPAGATOR = 100


def solve_riccati_ode(
    a: Coefficient,
    s: Coefficient,
    q: Coefficient,
    x_final: ArrayLike,
    t: ArrayLike,
    *,
    rtol: float | None = None,
    progress: bool = False,
    check_finite: bool = True,
) -> Array:
    """Solve ``−X′ = Aᴴ X + X A − X S X + Q`` from ``X(t[-1]) = x_final``.

    For positive semidefinite S, Q and x_final the solution exists at all earlier times. Otherwise it may have a pole.
    With constant data each step is exact, and in the semidefinite case its cost grows with the logarithm of its
    length. Hermitian data give an exactly Hermitian X.

    Parameters
    ----------
    a, s, q : (n, n) array_like or callable
        Constants, or functions of time.
    x_final : (n, n) array_like
    t : (k,) array_like
        Strictly monotonic output times.
    rtol, progress, check_finite
        As for `solve_sylvester_ode`.

    Returns
    -------
    (k, n, n) ndarray

    Raises
    ------
    LinAlgError
        If the solution escapes to infinity. It names the time.

    Examples
    --------
    >>> kronfast.solve_riccati_ode(0, 1, 1, 0, [0, 99, 100]).ravel()  # tanh(100 − t)
    array([1.        , 0.76159416, 0.        ])
    """
    times = read_times(t)
    problem = Problem(
        {"a": a, "s": s, "q": q, "x_final": x_final},
        times,
        times[-1],
        rtol,
        check_finite,
        lambda name: name != "x_final",
    )
    values = problem.values = {name: as_matrix(problem.label(name, times[-1]), x) for name, x in problem.values.items()}
    n = require_square("x_final", values["x_final"])
    for name in "asq":
        require_shape(problem.label(name, times[-1]), values[name], (n, n), "x_final")
    result = problem.new_result((n, n))
    if not (problem.finite and n):
        return result
    hermitian = all(is_hermitian(values[name].astype(problem.dtype)) for name in ("s", "q", "x_final"))

    def slope(time: float, x: Array) -> Array:
        nonlocal hermitian
        now = {name: problem.at(name, time) for name in "asq"}
        hermitian = hermitian and all(
            is_hermitian(now[name].astype(problem.dtype)) for name in "sq" if name in problem.functions
        )
        return product(x, product(now["s"], x) - now["a"]) - product(adjoint(now["a"]), x) - now["q"]

    if problem.functions:
        states = integrate_backward(slope, values["x_final"], problem)
    else:
        states = _exact_steps(values["a"], values["s"], values["q"], values["x_final"], times, hermitian)
    record_backward(([hermitian_part(x) if hermitian else x] for x in states), [result], problem, progress)
    return result


def coupling_scale(a: Array, upper: Array, lower: Array, times: Array) -> float:
    """The power of two for which upper·scale and lower/scale are alike, or the only one of them is no larger than A."""
    above, below, rate = norm_bound(upper), norm_bound(lower), max(norm_bound(a), 1 / (abs(times[-1] - times[0]) or 1))
    powers = [frexp(x)[1] for x in (above, below, rate)]
    if above and below:
        return 2.0 ** ((powers[1] - powers[0]) // 2)
    return 2.0 ** max(min(powers[2] - powers[0] if above else powers[1] - powers[2] if below else 0, 1000), -1000)


def _solve(a: Array, b: Array) -> Array:
    """A⁻¹B without a word on the condition, which for I + G X with a large X says nothing of the result's."""
    return get_lapack_funcs("gesv", (a, b))(a, b)[2]


def _exact_steps(a: Array, s: Array, q: Array, x: Array, times: Array, hermitian: bool) -> Iterator[Array]:
    """In the time τ that is left, X = V U⁻¹ with [U; V]′ = H [U; V]."""
    yield x
    direction, scale = (1 if times[-1] > times[0] else -1), coupling_scale(a, s, q, times)
    h = direction * np.block([[-a, s * scale], [q / scale, adjoint(a)]])
    n, x = len(a), x / scale
    signs = [_definite_signs(y) for y in (h[:n, n:], h[n:, :n], x)] if hermitian else [set()]
    kept: tuple[float, Callable[[Array], Array], int] | None = None
    for time, span in zip(times[:0:-1], np.abs(np.diff(times))[::-1], strict=True):
        if not set.intersection(*signs):
            x = _watch_for_poles(h, x, span, time, direction)
        else:
            if kept is None or abs(kept[0] - span) > 4 * _EPS * min(abs(times[-1] - times[0]), 100 * span):
                kept = span, *_doubled_step(h, span)
            for done in range(kept[2]):
                require_feasible(done, min(kept[2], 1e300))
                with np.errstate(all="ignore"):
                    x, last = kept[1](x), x
                    if not frobenius(x - last) > 2 * _EPS * frobenius(x):
                        break
        with np.errstate(all="ignore"):
            scaled = x * scale
        yield scaled


def _definite_signs(x: Array) -> set[int]:
    """The signs σ for which σX is positive semidefinite to rounding."""
    values = eigvalsh(x, check_finite=False)
    rounding = 10 * len(x) * epsilon(x.dtype) * np.abs(values).max()
    return {sign for sign in (1, -1) if (sign * values).min() >= -rounding}


def _doubled_step(h: Array, span: float) -> tuple[Callable[[Array], Array], int]:
    """The step X ↦ P + Eᴴ X (I + G X)⁻¹ E, and how many of it make up the span. Two such steps make one of its form."""
    n, doublings = len(h) // 2, max(frexp(norm_bound(h))[1] + frexp(span)[1] + 1, 0)
    transition, identity = expm(h * scaled_number(span, -doublings)), np.eye(n, dtype=h.dtype)
    e = _solve(transition[:n, :n], identity)
    g, p = product(e, transition[:n, n:]), product(transition[n:, :n], e)
    while doublings and norm_bound(e) < _LARGEST_PROPAGATOR:
        damped_e, damped_g = np.hsplit(_solve(identity + product(g, p), np.hstack([e, g])), 2)
        g, p = (
            hermitian_part(g + product(e, damped_g, adjoint(e))),
            hermitian_part(p + product(adjoint(e), p, damped_e)),
        )
        e, doublings = product(e, damped_e), doublings - 1
    return lambda x: hermitian_part(p + product(adjoint(e), x, _solve(identity + product(g, x), e))), 2**doublings


def _watch_for_poles(h: Array, x: Array, span: float, time: float, direction: int) -> Array:
    """Cross the span in steps so short that U stays near I. Towards a pole they shrink, and never pass it."""
    n, norm, done = len(x), norm_bound(h), 0.0
    step, transition, steps = 0.0, h, 0
    while done < span:
        # U′ = (S X − A) U, so that rate bounds the step.
        with np.errstate(all="ignore"):
            rate = max(norm, norm_bound(h[:n, :n] + product(h[:n, n:], x)))
        if not (rate * done * _EPS < 0.01 and rate < np.inf):
            raise blow_up(time - direction * done)
        require_feasible(steps := steps + 1, (span - done) * norm)
        if (length := min(2.0 ** -(frexp(rate)[1] + 1), span - done) if rate else span) != step:
            step, transition = length, expm(h * length)
        with np.errstate(all="ignore"):
            u, v = np.vsplit(transition[:, :n] + product(transition[:, n:], x), 2)
            x, last, done = _solve(u.T, v.T).T, x, span if step == span - done else done + step
            if frobenius(x - last) <= _EPS * frobenius(x):  # an equilibrium, to rounding
                break
    return x
