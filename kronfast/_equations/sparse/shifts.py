"""The next shift of the low-rank iteration, from the Ritz values of (A, E) on its residual and its recent steps."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eig, lstsq

from kronfast._common.decompositions import hermitian_eigen, thin_qr
from kronfast._common.dense import adjoint, exponent_of, frobenius, gram, normalized, product, shifted
from kronfast._common.inputs import is_finite
from kronfast._common.types import Array, Matrix
from kronfast._equations.sparse.costs import Costs
from kronfast._equations.sparse.factor import side_by_side
from kronfast._equations.sparse.steps import Adi

#: Each block is cut to this many of the residual's leading directions.
DIRECTIONS = 3
#: Up to this ratio of its parts, a real shift does as well as a complex one, at half the cost.
_NEARLY_REAL = 0.1
#: Each shift is tried for these many steps, of which each is twice the last.
_TRIED_STEPS = (1, 2, 4, 8, 16)
#: Feedback of a lower loop gain leaves the poles near enough to where they are.
_NOTABLE_GAIN = 0.5
#: Directions whose squared share in a basis of unit columns is below this are rounding errors of its Gram matrix.
_FAINTEST_DIRECTION = 1e-14


class _Modes(NamedTuple):
    """The residual as a sum over Ritz values in the left half-plane. With its terms times f, ‖W‖² is fᴴ·form·f."""

    values: Array
    form: Array

    def factors(self, shifts: Array, is_real: bool) -> Array:
        """What a step with each shift leaves of each mode."""
        values = self.values[:, None]
        first, conjugate = (values - shifts.conj()) / (values + shifts), (values - shifts) / (values + shifts.conj())
        return np.where(is_real & (shifts.imag != 0), first * conjugate, first)

    def sizes(self, factors: Array) -> Array:
        return np.abs((factors.conj() * product(self.form, factors)).sum(0))

    def best(self, factors: Array, shift_costs: Array, step_costs: Array, before: Array) -> tuple[int, Array]:
        """Which column of factors gains most for its cost on modes that have had `before`, and what it leaves."""
        powers = [factors]
        for _ in _TRIED_STEPS[1:]:
            powers.append(powers[-1] * powers[-1])
        left = before * np.hstack(powers)
        rates = (
            np.log(self.sizes(before) / self.sizes(left)) / (shift_costs + np.outer(_TRIED_STEPS, step_costs)).ravel()
        )
        chosen = int(np.argmax(np.where(np.isnan(rates), -np.inf, rates)))
        return chosen % factors.shape[1], left[:, chosen, None]


def choose_shifts(
    state: Adi, recent: Iterable[Array], costs: Costs, pending: complex | None, is_stuck: bool
) -> list[complex]:
    """The Ritz values that in turn gain most for their cost in the projected equation, after a `pending` shift is used.

    That choice gets stuck where the states are in mixed units, or where every useful shift first raises the residual.
    The way out is to project in the units of the recent steps, and to remove the mode that is largest there.
    """
    (w, exponent), e, is_real = normalized(state.w), state.equation.e, state.equation.is_real
    steps = list(recent) or [state.closed_loop(w)]
    if w.shape[1] > DIRECTIONS:
        directions = hermitian_eigen(product(adjoint(w), w))[1][:, -DIRECTIONS:]
        w, *steps = (product(x, directions) for x in (w, *steps))
    with np.errstate(all="ignore"):
        trial, test = _bases_in_own_units(e, w, steps) if is_stuck else [_nearly_orthonormal([w, *steps])] * 2
        modes = _project(state, w, exponent, trial, test)
        if modes is None:
            return [-(frobenius(state.closed_loop(w)) / frobenius(e @ w) or 1.0) if (e @ w).any() else -1.0]
        return _in_turn(modes, costs, pending, is_stuck, is_real)


def _in_turn(modes: _Modes, costs: Costs, pending: complex | None, is_stuck: bool, is_real: bool) -> list[complex]:
    values = modes.values
    shifts = np.where(np.abs(values.imag) < _NEARLY_REAL * np.abs(values.real), -np.abs(values), values.conj())
    shifts = shifts if pending is None else np.append(shifts, pending)
    factors, before = modes.factors(shifts, is_real), np.ones((len(values), 1), values.dtype)
    shift_costs, step_costs = np.take([costs.shift, costs.step], (shifts.imag != 0).astype(int), axis=1)

    def best_of(columns: slice) -> tuple[int, Array]:
        return modes.best(factors[:, columns], shift_costs[columns], step_costs[columns], before)

    if pending is not None:
        before = best_of(slice(-1, None))[1]
    chosen: list[int] = []
    while len(chosen) < costs.shifts_at_once:
        if is_stuck:
            index = int(np.argmax(np.nan_to_num(modes.form.diagonal().real * np.abs(before[:, 0]) ** 2)))
            before = before * factors[:, index, None]
        else:
            index, before = best_of(slice(len(values)))
        if index in chosen:
            break
        chosen.append(index)
    return [complex(shift) if shift.imag else float(shift.real) for shift in shifts[chosen]]


def _project(state: Adi, w: Array, exponent: int, trial: Array, test: Array) -> _Modes | None:
    """For the residual W·2^exponent. None where no Ritz value is finite and off the imaginary axis."""
    small_a, small_e, small_w = (
        product(adjoint(test), x) for x in (state.closed_loop(trial), state.equation.e @ trial, w)
    )
    if not (small_a.size and np.isfinite(small_a).all()):
        return None
    if state.remaining_gain > _NOTABLE_GAIN:
        small_g = shifted(adjoint(product(adjoint(state.equation.g), trial)), exponent)
        small_a = _final_closed_loop(small_a, small_e, small_w, small_g)
    values, vectors = eig(small_a, small_e, check_finite=False)
    usable = np.isfinite(values) & (values.real != 0)
    if not usable.any():
        return None
    modes, values = product(small_e, vectors[:, usable]), values[usable]
    weights = lstsq(modes, small_w, check_finite=False, lapack_driver="gelsy")[0]
    form = product(adjoint(modes), modes) * product(weights, adjoint(weights)).T
    return _Modes(-state.detuning * np.abs(values.real) + (1j * values.imag if values.imag.any() else 0), form)


def _final_closed_loop(a: Array, e: Array, w: Array, g: Array) -> Array:
    """That of the projected Riccati equation, from its Hamiltonian's stable eigenvectors, or A where that fails."""
    exponent, order = (exponent_of(g) - exponent_of(w)) // 2, len(a)
    w, g = shifted(w, exponent), shifted(g, -exponent)
    coupling = product(g, adjoint(g))
    hamiltonian = np.block([[adjoint(a), -coupling], [-product(w, adjoint(w)), -a]])
    if not is_finite(hamiltonian):
        return a
    values, vectors = eig(hamiltonian, block_diag(adjoint(e), e), check_finite=False)
    upper, lower = np.split(vectors[:, np.argsort(values.real)[:order]], 2)
    if not (is_finite(upper) and is_finite(lower)):
        return a
    # The lower half is X Eᴴ times the upper.
    e_x = lstsq(adjoint(upper), adjoint(lower), check_finite=False, lapack_driver="gelsy")[0]
    closed_loop = a - product(e_x if a.dtype.kind == "c" else e_x.real, coupling)
    return closed_loop if is_finite(closed_loop) else a


def _nearly_orthonormal(blocks: list[Array]) -> Array:
    """A basis from the Gram matrix, at a third of the cost of Householder's."""
    columns = side_by_side(blocks)
    inner = gram(columns)
    scales = np.nan_to_num(inner.diagonal().real ** -0.5, posinf=0)
    values, vectors = hermitian_eigen(np.nan_to_num(scales[:, None] * inner * scales))
    kept = values > _FAINTEST_DIRECTION * values[-1]
    return product(columns, scales[:, None] * vectors[:, kept] / np.sqrt(values[kept]))


def _bases_in_own_units(e: Matrix, w: Array, steps: list[Array]) -> list[Array]:
    """D Q and R Q, where D holds the size of each state in the steps, and R makes the rows of E D sum to one."""
    states = np.abs(normalized(side_by_side(steps))[0]).max(axis=1, keepdims=True)
    states = np.where(states > np.finfo(float).tiny ** 0.5, states, 0)
    rows, inverse = (np.where(x > np.finfo(float).tiny, 1 / x, 0) for x in (abs(e) @ states, states))
    basis = thin_qr(side_by_side([rows * w, *(inverse * normalized(v)[0] for v in steps)]))[0]
    return [states * basis, rows * basis]
