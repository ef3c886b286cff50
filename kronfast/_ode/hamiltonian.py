"""Exact steps of [U; V]′ = H [U; V] in the form of the Riccati equation for X = V U⁻¹, which stiffness cannot overflow.

A `Segment` of time maps X to P + F X (I + G X)⁻¹ E, and two equal ones make one of the same form. Doubling stops where
E or F grows large, or where a pole may lie inside. A march that this slows down moves its origin to the present X: the
deviation from there sees the closed loop, in which the settled modes decay and no longer limit the step.
"""

from collections import deque
from collections.abc import Iterator
from math import frexp
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from kronfast._common.decisions import semidefinite_signs
from kronfast._common.decompositions import general_eigen
from kronfast._common.dense import adjoint, hermitian_part, product, scaled_number
from kronfast._common.exponential import (
    Transition,
    balanced_norm,
    doublings_for,
    is_near_one,
    longest_chain,
    norm_bound,
    reconciled,
    short_exponential,
)
from kronfast._common.inputs import is_finite
from kronfast._common.scaling import balancing_powers, rescaled
from kronfast._common.types import Array
from kronfast._ode.elimination import has_radius_below, solve
from kronfast._ode.problem import EPS, Problem, blow_up, require_feasible
from kronfast._ode.sensitivity import NO_DIGITS, RoundingCheck, closed_loop

#: A step loses the square of the norm of E in accuracy, so doubling stops short of this and steps repeat.
_LARGEST_PROPAGATOR = 100
#: I + G X cannot turn singular while the spectral radius of |G||X| is below one. G is seen only at the doubled times.
_POLE_MARGIN = 0.5
#: Beside an eigenvalue of G X up to this size, one near −1 still has half of its digits.
_LARGEST_COUPLING = 1e8
#: A march that watches for poles keeps this many of the longest segments, to choose from as X moves.
_KEPT_SEGMENTS = 8
#: A new origin costs up to about 50 steps. It is tried after the first of these many steps, and at doubling distances
#: up to the second, if the third are still to go. It is kept if it lengthens the step by the fourth.
_FIRST_PATIENCE, _LAST_PATIENCE, _FAR_TO_GO, _WORTHWHILE_GAIN = 4, 128, 16, 4
#: This many steps take about a second.
_MOST_STEPS_IN_VAIN = 10_000
#: An entry of X may fall this far below that of the origin, whose rounding it carries.
_LARGEST_CANCELLATION = 256


def balanced_hamiltonian(a: Array, s: Array, q: Array, times: Array) -> tuple[Array, Array]:
    """H for the time that is left, in units where X has become rescaled(X, p, p), and those powers p."""
    n, horizon = len(a), times[-1] - times[0]
    # One power first makes S and Q alike, or the only one of them no larger than A, which balancing cannot do.
    above, below, rate = (
        frexp(x)[1] for x in (norm_bound(s), norm_bound(q), max(norm_bound(a), 1 / abs(horizon or 1)))
    )
    common = (
        (above - below) // 4 if s.any() and q.any() else (above - rate) // 2 * s.any() + (rate - below) // 2 * q.any()
    )
    powers = np.full(n, common, np.intc)
    h = np.empty((2 * n, 2 * n), a.dtype)
    h[:n, :n], h[:n, n:], h[n:, :n], h[n:, n:] = (
        -a,
        rescaled(s, -powers, -powers),
        rescaled(q, powers, powers),
        adjoint(a),
    )
    # Opposite powers for U and V keep a Hermitian X Hermitian.
    found = balancing_powers(h)
    more = (found[:n] - found[n:]) // 2
    both = np.concatenate([more, -more])
    return rescaled(h if horizon > 0 else -h, -both, both), powers + more


def is_definite(h: Array, x: Array) -> bool:
    """Whether Hermitian S, Q and X are semidefinite with one sign, so that the Riccati equation has no pole."""
    n, signs = len(x), {1, -1}
    return all(signs := signs & semidefinite_signs(block, h.dtype) for block in (h[:n, n:], h[n:, :n], x))


def _plus_identity(a: Array) -> Array:
    result = a.copy()
    result.flat[:: len(a) + 1] += 1
    return result


def _damped(coupling: Array, transition: Transition, solution: Array) -> Transition:
    """The solution D of (I + coupling) D = transition, whose diagonal also follows from D = transition − coupling·D."""
    excess = transition.excess - np.einsum("ij,ji->i", coupling, solution)
    return reconciled(solution, excess, is_near_one(transition.excess))


class Segment(NamedTuple):
    """`reach` is the largest |G| that each entry has had on the way, where poles are watched for."""

    e: Transition
    f: Transition
    g: Array
    p: Array
    reach: Array | None

    def is_clear_from(self, x: Array, monotone: bool) -> bool:
        """Whether the solution that starts from X surely has no pole inside.

        A semidefinite S makes G `monotone` in time. An eigenvalue of G X that has passed −1 then stays beyond it.
        """
        if self.reach is None or has_radius_below(product(self.reach, np.abs(x)), _POLE_MARGIN):
            return True
        if not (monotone and is_finite(coupling := product(self.g, x))):
            return False
        values = general_eigen(coupling, vectors=False)[0].real
        return bool(values.min() > -_POLE_MARGIN and values.max() < _LARGEST_COUPLING)

    def is_nearly_linear(self) -> bool:
        """Whether I + G P is so near I that doubling loses nothing in it, however large E is."""
        return balanced_norm(product(self.g, self.p)) < 1

    def doubled(self, hermitian: bool) -> "Segment":
        e, f, g, p, reach = self
        n, coupling = len(g), product(g, p)
        solution = solve(_plus_identity(coupling), np.hstack([e.matrix, g]))
        damped = _damped(coupling, e, solution[:, :n])
        new_e = e.times(damped)
        new_g, new_p = g + product(e.matrix, solution[:, n:], f.matrix), p + product(f.matrix, p, damped.matrix)
        if hermitian:
            new_f, new_g, new_p = new_e.adjoint(), hermitian_part(new_g), hermitian_part(new_p)
        else:
            coupling = product(p, g)
            new_f = f.times(_damped(coupling, f, solve(_plus_identity(coupling), f.matrix)))
        return Segment(new_e, new_f, new_g, new_p, None if reach is None else np.maximum(reach, np.abs(new_g)))

    def riccati_step(self, x: Array) -> Array:
        return self.p + product(self.f.matrix, x, solve(_plus_identity(product(self.g, x)), self.e.matrix))


def _short_segment(h: Array, length: float, squarings: int, hermitian: bool, watch: bool) -> Segment:
    """From T = e^{H·length}, which is near I:  E = T₁₁⁻¹,  G = E T₁₂,  P = T₂₁ E  and  F = T₂₂ − T₂₁ G."""
    n, whole = len(h) // 2, short_exponential(h * scaled_number(length, -squarings))
    for _ in range(squarings):
        whole = whole.times(whole)
    t, identity = whole.matrix, Transition(np.eye(n, dtype=h.dtype), np.zeros(n, h.dtype))
    departure = t[:n, :n].copy()
    departure.flat[:: n + 1] = whole.excess[:n]
    e = _damped(departure, identity, solve(t[:n, :n], identity.matrix))
    g, p = product(e.matrix, t[:n, n:]), product(t[n:, :n], e.matrix)
    if hermitian:
        f = e.adjoint()
    else:
        loss = product(t[n:, :n], g)
        f = reconciled(t[n:, n:] - loss, whole.excess[n:] - loss.diagonal(), is_near_one(whole.excess[n:]))
    return Segment(e, f, g, p, np.abs(g) if watch else None)


def _moved_to(h: Array, origin: Array, hermitian: bool) -> Array:
    """H for V − origin·U in place of V."""
    n, moved = len(origin), h.copy()
    moved[:, :n] += product(h[:, n:], origin)
    moved[n:] -= product(origin, moved[:n])
    if hermitian:
        moved[n:, :n], moved[n:, n:] = hermitian_part(moved[n:, :n]), -adjoint(moved[:n, :n])
    return moved


def _without_dormant_states(h: Array, x: Array) -> Array:
    """H without the states whose rows and columns of X stay zero, however fast they would grow if disturbed."""
    n = len(x)
    seeds = (h[n:, :n] != 0) | (x != 0)
    awake = front = seeds.any(0) | seeds.any(1)
    if awake.all():
        return h
    feeds = (h[:n, :n] != 0) | (h[n:, n:] != 0).T
    while front.any():
        front = feeds[front].any(0) & ~awake
        awake = awake | front
    both = np.tile(awake, 2)
    return h * np.outer(both, both)


class Plan(NamedTuple):
    """Segments for X − origin, each twice as long as the last. `units` of the first make up the span."""

    origin: Array | None
    segments: list[Segment]
    units: int
    span: float

    def length(self, units: int) -> float:
        return self.span * (units / self.units)

    def longest(self) -> float:
        return self.length(1 << (len(self.segments) - 1))


class Traveller(Protocol):
    """What a march carries along."""

    def graph(self) -> Array | None:
        """X, or None at a pole."""

    def stepped(self, segment: Segment, origin: Array | None) -> Self: ...

    def is_finite(self) -> bool: ...


_T = TypeVar("_T", bound=Traveller)


class March:
    """The way through the output times, from the last. With `watch` it raises at a pole, and otherwise jumps it."""

    def __init__(self, h: Array, problem: Problem, names: str, *, hermitian: bool, watch: bool, only_x: bool) -> None:
        """`names` are the caller's for A and S. With `only_x` the traveller needs the ratio of V and U, and neither."""
        times, self._names, self._rtol = problem.times, names, problem.rtol
        self._h, self._times, self._hermitian, self._watch, self._only_x = h, times, hermitian, watch, only_x
        self._chain, self._rate = longest_chain(h), balanced_norm(h)
        n = len(h) // 2
        self._monotone = watch and hermitian and bool(semidefinite_signs(h[:n, n:], problem.dtype))
        self._kept: Plan | None = None
        #: How many steps and doublings have added their rounding.
        self.operations = 0

    def intervals(self) -> Iterator[tuple[float, float]]:
        """The time at which each interval is entered, and its length."""
        return zip(self._times[:0:-1].tolist(), np.abs(np.diff(self._times))[::-1].tolist(), strict=True)

    def _checked(self, x: Array, span: float) -> RoundingCheck:
        """What rounding does to an X that took this long to reach."""
        n, check = len(x), RoundingCheck(self._names, self._rtol)
        check.note(closed_loop(-self._h[:n, :n], self._h[:n, n:], x), -span)
        return check

    def warn_of_rounding(self, x: Array) -> bool:
        """For the X at the end of the march. Return whether there was cause to."""
        return self._checked(x, abs(self._times[-1] - self._times[0])).warn()

    def cross(self, traveller: _T, time: float, span: float) -> _T:
        plan, horizon = self._kept, abs(self._times[-1] - self._times[0])
        if plan is None or abs(plan.span - span) > 4 * EPS * min(horizon, 1000 * span):
            x = traveller.graph()
            plan = self._kept = self._plan(x, x if plan is not None and plan.origin is not None else None, span)
        left, level, steps, patience = plan.units, len(plan.segments) - 1, 0, _FIRST_PATIENCE
        next_try = patience
        while left and traveller.is_finite():
            x, remaining = traveller.graph(), plan.length(left)
            level = self._longest_clear(plan, x, min(level + 1, left.bit_length() - 1))
            moved = None if level < 0 else traveller.stepped(plan.segments[level], plan.origin)
            if moved is None or self._cancelled(plan, moved).any():
                plan, moved = self._restart(traveller, remaining)
                left, level = plan.units, len(plan.segments) - 1
                self._require_progress(plan, time, span - remaining)
                self._kept = plan if remaining == span else self._kept
            traveller, left, steps = moved, left - (1 << level), steps + 1
            self.operations += 1
            if steps >= next_try and left >> level > _FAR_TO_GO and traveller.is_finite():
                better, moved = self._restart(traveller, plan.length(left))
                if better.longest() >= _WORTHWHILE_GAIN * plan.length(1 << level):
                    plan, level, patience = better, len(better.segments) - 1, _FIRST_PATIENCE
                    traveller, left = moved, plan.units - (1 << level)
                    # The next interval starts from an origin of its own.
                    self._kept = plan._replace(span=np.inf)
                else:
                    patience = min(2 * patience, _LAST_PATIENCE)
                next_try = steps + patience
                self._require_feasible(traveller.graph(), steps, left >> level, span - plan.length(left))
        return traveller

    def _require_feasible(self, x: Array | None, steps: int, remaining: int, done: float) -> None:
        """An X without digits never settles, and no number of steps is worth taking for it."""
        is_stalled = steps > _LAST_PATIENCE and remaining > _MOST_STEPS_IN_VAIN
        if is_stalled and x is not None and (check := self._checked(x, done)).error > NO_DIGITS:
            check.explain_failure()
        require_feasible(steps, min(remaining, 10**300))

    def _longest_clear(self, plan: Plan, x: Array | None, highest: int) -> int:
        """The last segment up to `highest` that passes no pole from X, or −1."""
        level = min(highest, len(plan.segments) - 1)
        if self._watch and x is not None:
            deviation = x if plan.origin is None else x - plan.origin
            while level >= 0 and not plan.segments[level].is_clear_from(deviation, self._monotone):
                level -= 1
        return level

    def _cancelled(self, plan: Plan, moved: Traveller) -> Array:
        """Where a step has left X far below the origin."""
        x = None if plan.origin is None else moved.graph()
        if plan.origin is None or x is None:
            return np.zeros(1, bool)
        return np.abs(plan.origin) > _LARGEST_CANCELLATION * np.abs(x)

    def _restart(self, traveller: _T, span: float) -> tuple[Plan, _T]:
        """A plan from the present X, and its longest step. Entries that die away keep zero as their origin."""
        x = traveller.graph()
        plan = self._plan(x, x, span)
        moved = traveller.stepped(plan.segments[-1], plan.origin)
        if x is not None and (lost := self._cancelled(plan, moved)).any():
            plan = self._plan(x, np.where(lost, 0, x), span)
            moved = traveller.stepped(plan.segments[-1], plan.origin)
        return plan, moved

    def _require_progress(self, plan: Plan, time: float, done: float) -> None:
        """Towards a pole the steps shrink, until they vanish beside the time that has passed."""
        start = self._times[-1]
        if self._watch and plan.longest() < min(EPS * (abs(time - start) + done), plan.span):
            raise blow_up(time + np.sign(self._times[0] - start) * done)

    def _plan(self, x: Array | None, origin: Array | None, span: float) -> Plan:
        h = self._h if origin is None else _moved_to(self._h, origin, self._hermitian)
        if origin is not None and not is_finite(h):
            return self._plan(x, None, span)
        n = len(h) // 2
        deviation = np.zeros((n, n)) if x is None else x if origin is None else x - origin
        if self._only_x:
            h = _without_dormant_states(h, deviation)
        rate = self._rate if h is self._h else balanced_norm(h)
        # The first segment has ‖H‖·length ≤ 1/2 and no pole in reach. It takes two links of a chain at most, because
        # the signs in T alternate, and the terms of T₂₁ T₁₁⁻¹ cancel the more, the more links they have.
        doublings = max(doublings_for(rate, span, self._chain // 4) - 1, 0)
        needed = doublings_for(rate, span, self._chain)
        while True:
            length, squarings = scaled_number(span, -doublings), max(needed - doublings, 0)
            segment = _short_segment(h, length, squarings, self._hermitian, self._watch)
            if segment.is_clear_from(deviation, self._monotone) or not length:
                break
            doublings += 4
        segments = deque([segment], _KEPT_SEGMENTS if self._watch else 1)
        # Close to the origin, a closed loop may swell before it decays. Its segments count once a tame one follows.
        on_trial: deque[Segment] = deque(maxlen=segments.maxlen)
        left_to_do = doublings
        while left_to_do and segment.is_clear_from(segment.p, self._monotone):
            # Once E and F have died away, a segment is its own double.
            if not (self._watch or segment.e.matrix.any() or segment.f.matrix.any()):
                doublings = 0
                break
            segment, left_to_do = segment.doubled(self._hermitian), left_to_do - 1
            if not (is_finite(segment.g) and is_finite(segment.p) and segment.is_clear_from(deviation, self._monotone)):
                break
            on_trial.append(segment)
            is_tame = self._is_tame(segment, origin is not None)
            if not (is_tame or (origin is not None and segment.is_nearly_linear())):
                break
            if is_tame:
                segments.extend(on_trial)
                on_trial.clear()
                self.operations, doublings = self.operations + doublings - left_to_do, left_to_do
        return Plan(origin, list(segments), 1 << (doublings + len(segments) - 1), span)

    def _is_tame(self, segment: Segment, rebalance: bool) -> bool:
        """The units of H say little about a closed loop, so one with an origin is judged in its own."""
        sides = [segment.e.matrix] if self._hermitian else [segment.e.matrix, segment.f.matrix]
        return all(
            norm_bound(x) <= _LARGEST_PROPAGATOR or (rebalance and balanced_norm(x) <= _LARGEST_PROPAGATOR)
            for x in sides
        )
