"""The next shift of the low-rank iteration, from the Ritz values of (A, E) on its residual and its recent steps."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import eig, lstsq, qr

from kronfast._common.decompositions import hermitian_eigen
from kronfast._common.dense import adjoint, frobenius, normalized, product
from kronfast._common.types import Array, Matrix

#: Each block is cut to this many of the residual's leading directions.
_DIRECTIONS = 3
#: Up to this ratio of its parts, a real shift does as well as a complex one, at a quarter of the cost.
_NEARLY_REAL = 0.1


def choose_shift(a: Matrix, e: Matrix, w: Array, recent: Iterable[Array], is_stuck: bool) -> complex:
    """The Ritz value that would leave the least residual in the projected equation.

    That choice gets stuck where the states are in mixed units, or where every useful shift first raises the residual.
    The way out is to project in the units of the recent steps, and to remove the mode that is largest there.
    """
    directions = hermitian_eigen(product(adjoint(w), w))[1][:, -_DIRECTIONS:]
    w = normalized(product(w, directions))[0]
    steps = [product(v, directions) for v in recent] or [a @ w]
    with np.errstate(all="ignore"):
        trial, test = _bases_in_own_units(e, w, steps) if is_stuck else [_orthonormal([w, *steps])] * 2
        small_a, small_e = (product(adjoint(test), x @ trial) for x in (a, e))
        values, vectors = eig(small_a, small_e, check_finite=False)
        usable = np.isfinite(values) & (values.real != 0)
        if not usable.any():
            return -(frobenius(a @ w) / frobenius(e @ w) or 1.0)
        values = -np.abs(values[usable].real) + 1j * values[usable].imag
        modes = product(small_e + 0j, vectors[:, usable] + 0j)
        weights = lstsq(modes, product(adjoint(test), w) + 0j, check_finite=False, lapack_driver="gelsy")[0]
        # fᴴ·form·f = ‖modes · diag(f) · weights‖²
        form = product(adjoint(modes), modes) * product(weights, adjoint(weights)).T
        shifts = np.where(np.abs(values.imag) < _NEARLY_REAL * np.abs(values.real), -np.abs(values), values.conj())
        if is_stuck:
            scores = -form.diagonal().real
        else:
            factors = _factors_of_two_steps(values, shifts, w.dtype.kind != "c")
            scores = (factors.conj() * product(form, factors)).sum(0).real
    shift = complex(shifts[np.argmin(np.nan_to_num(scores, nan=np.inf))])
    return shift if shift.imag else shift.real


def _orthonormal(blocks: list[Array]) -> Array:
    return qr(np.hstack(blocks), mode="economic", overwrite_a=True, check_finite=False)[0]


def _bases_in_own_units(e: Matrix, w: Array, steps: list[Array]) -> list[Array]:
    """D Q and R Q, where D holds the size of each state in the steps, and R makes the rows of E D sum to one."""
    states = np.abs(normalized(np.hstack(steps))[0]).max(axis=1, keepdims=True)
    states = np.where(states > np.finfo(float).tiny ** 0.5, states, 0)
    sums = abs(e) @ states
    rows, inverse = (np.where(x > np.finfo(float).tiny, 1 / x, 0) for x in (sums, states))
    basis = _orthonormal([rows * w, *(inverse * normalized(v)[0] for v in steps)])
    return [states * basis, rows * basis]


def _factors_of_two_steps(values: Array, shifts: Array, is_real: bool) -> Array:
    """What each shift leaves of each mode. On real data, the second step of a complex shift is with its conjugate."""
    first = (values[:, None] - shifts.conj()) / (values[:, None] + shifts)
    conjugate = (values[:, None] - shifts) / (values[:, None] + shifts.conj())
    return first * (conjugate if is_real else first)
