"""Large sparse Lyapunov equations, by the low-rank ADI iteration in its residual-factor form.

The residual is W Wᴴ, starting from W = B. A shift p in the left half-plane adds √(−2 Re p) V to Z, with
V = (A + pE)⁻¹ W, and leaves W − 2 Re p · E V.
"""

from collections import deque
from collections.abc import Callable
from math import log
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import get_blas_funcs, qr

from kronfast._common import errors
from kronfast._common.decompositions import hermitian_eigen
from kronfast._common.dense import adjoint, frobenius, normalized, product, restored, shifted
from kronfast._common.errors import ConvergenceWarning, SingularEquationError
from kronfast._common.inputs import (
    as_columns,
    as_matrix,
    count_of,
    is_finite,
    nonnegative,
    promote,
    require_finite,
    require_shape,
    require_square,
)
from kronfast._common.progress import progress_bar
from kronfast._common.results import IterationResult
from kronfast._common.sparse import has_symmetric_pattern, normalized_sparse, sparse_lu
from kronfast._common.threads import on_team
from kronfast._common.types import Array, DType, Matrix
from kronfast._equations.lowrank_checks import is_nonsingular, residual_norm
from kronfast._equations.lowrank_shifts import choose_shift

_DEFAULT_MAXITER = 500
#: The residual of a stable A that is far from normal grows before it falls: by 1e50 for −I + 10·N of order 26. That of
#: an unstable A grows ever faster as the shifts close in on its eigenvalue, and soon passes any limit.
_BLOW_UP = 1e100
#: A run that ends stuck with the residual this far above its start is taken for unstable too.
_LASTING_GROWTH = 1e8
#: Shifts come from the Ritz values on the first of these many recent blocks. A lightly damped mode is removed only by a
#: shift that all but hits it, so each shift that gains nothing adds two, up to the second.
_RECENT_BLOCKS, _MOST_RECENT_BLOCKS = 8, 64
#: The iteration is stuck when this many shifts in a row have not lowered its least residual to this share.
#: A shift whose step does not is given up at once.
_PATIENCE, _LEAST_GAIN = 6, 0.99
#: A new shift costs about this many solves, and one more for each entry of L and U per row and input.
_FACTORIZATION_IN_SOLVES = 8
#: The shares of the tolerance that the iteration and the compression may use. The rest is for rounding errors, and
#: where those need more, the second pair leaves them nearly all.
_SHARES = (0.6, 0.2), (0.05, 0.02)
#: Z is compressed on the way once it has this many columns, and twice what the last compression left.
_MOST_COLUMNS = 1000


@on_team
def lyapunov_lowrank(
    a: Matrix,
    b: ArrayLike,
    *,
    e: Matrix | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    progress: bool = False,
    check_finite: bool = True,
) -> IterationResult:
    """Find a thin Z with X ≈ Z Zᴴ and ``A X Eᴴ + E X Aᴴ + B Bᴴ = 0``, for large sparse A and E.

    The pencil (A, E) must be stable. It typically costs 10 to 20 sparse LU factorizations, held one at a time, and
    30 to 100 solves with the columns of B. Real data give a real Z.

    Parameters
    ----------
    a : (n, n) sparse or dense matrix
    b : (n, p) array_like
        With few columns. A vector counts as one.
    e : (n, n) sparse or dense matrix, optional
        The identity by default.
    rtol : float, optional
        The residual's Frobenius norm relative to that of B Bᴴ: 1e-10, or 1e-5 in single precision. It is tested
        on the Z that is returned. Zero runs exactly `maxiter` steps.
    maxiter : int, optional
        The most steps, 500 by default. A pair of complex shifts on real data is one step.
    progress : bool
        Whether to show a progress bar, which needs tqdm.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.

    Returns
    -------
    IterationResult
        With Z in `x`. The last of `residual_norms` is computed from that Z.

    Raises
    ------
    LinAlgError
        If E is singular, or the residual blows up, which most likely means that A is not stable. Growth that passes,
        as for an A that is far from normal, is no error.

    Warns
    -----
    ConvergenceWarning
        If the iteration stops short, or rounding keeps the true residual above the tolerance.

    Examples
    --------
    >>> from scipy import sparse
    >>> a = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> result = kronfast.lyapunov_lowrank(a, np.ones(1000), rtol=1e-8)
    >>> result.converged, result.x.shape[1] < 40
    (True, True)
    """
    given = {"a": a, "b": as_columns("b", b)} | ({} if e is None else {"e": e})
    named = {name: as_matrix(name, x) for name, x in zip(given, promote(given, keep_sparse="ae"), strict=True)}
    n, dtype = require_square("a", named["a"]), named["b"].dtype
    require_shape("b", named["b"], (n, named["b"].shape[1]), "a")
    require_shape("e", named.get("e", named["a"]), (n, n), "a")
    rtol = (1e-5 if dtype.char in "fF" else 1e-10) if rtol is None else nonnegative("rtol", rtol)
    maxiter = _DEFAULT_MAXITER if maxiter is None else count_of("maxiter", maxiter)
    if not all(map(is_finite, named.values())):
        if check_finite:
            require_finite(named)
        errors.warn(ConvergenceWarning("a, b or e contains NaN or Inf, so the solution is NaN"))
        return IterationResult(np.full((n, 1), np.nan, dtype), False, 0, np.array([np.nan]), "adi")

    working = np.result_type(dtype, float)
    (left, a_exponent), (mass, e_exponent) = (
        normalized_sparse(x.astype(working)) for x in (named["a"], named.get("e", sparse.identity(n)))
    )
    if (a_exponent + e_exponent) % 2:
        left, a_exponent = left * 2, a_exponent - 1
    if e is not None and n and not is_nonsingular(mass):
        raise SingularEquationError(
            "e is singular to working precision, so the pencil (a, e) is not stable; eliminate its algebraic states"
        )
    inputs, b_exponent = normalized(named["b"].astype(working))
    state, z_exponent = _Adi(left, mass, inputs, rtol), b_exponent - (a_exponent + e_exponent) // 2
    with progress_bar(progress, maxiter, "adi") as advance_bar:
        for shares in _SHARES:
            state.iterate(shares, maxiter, advance_bar)
            z = _rounded(state.factor(), z_exponent, dtype)
            returned = shifted(z.astype(working), -z_exponent, in_place=True)
            reached = residual_norm(left, mass, inputs, returned, state.target)
            if not (state.is_done() and state.target < reached < 2 * state.target):
                break
    norms, converged = np.array([*state.norms[:-1], reached]), reached <= state.target
    if rtol and not converged:
        errors.warn(_stopped_short(len(norms) - 1, reached / state.norms[0], rtol, state.is_done(), dtype))
    return IterationResult._adopt(
        x=z,
        converged=converged,
        iterations=len(norms) - 1,
        residual_norms=shifted(norms, 2 * b_exponent),
        method="adi",
        mu=None,
    )


def _rounded(z: Array, exponent: int, dtype: DType) -> Array:
    """Z in the caller's scale and type."""
    with np.errstate(over="ignore", under="ignore"):
        return restored(shifted(z, exponent).astype(dtype, copy=False), 0)


def _stopped_short(steps: int, reached: float, rtol: float, by_rounding: bool, dtype: DType) -> Warning:
    advice = "raise maxiter, and check that a is stable"
    if by_rounding:
        advice = f"rounding in {dtype} allows no less, so raise rtol"
        advice += ", or pass the data in double precision" * (dtype.char in "fF")
    return ConvergenceWarning(
        f"adi stopped after {steps} steps at a relative residual of {reached:.3g}, short of rtol={rtol:.3g}; {advice}"
    )


def _not_stable(symptom: str) -> LinAlgError:
    return LinAlgError(
        f"{symptom}, most likely because a, or the pencil (a, e), is not stable; "
        "every eigenvalue must have a negative real part"
    )


def _gram(x: Array) -> Array:
    return product(adjoint(x), x)


def _lower_gram(x: Array) -> Array:
    """The lower triangle of XᴴX, at half the cost of the whole."""
    update = get_blas_funcs("herk" if x.dtype.kind == "c" else "syrk", (x,))
    return update(1, x, trans=2, lower=True) if x.flags.f_contiguous else update(1, x.T).T


class _Adi:
    """The iteration on matrices of size one."""

    def __init__(self, a: Matrix, e: Matrix, b: Array, rtol: float) -> None:
        self._a, self._e, self._w = a, e, b
        self._real, self._symmetric = b.dtype.kind != "c", has_symmetric_pattern(a)
        self._blocks: list[Array] = [b[:, :0]]
        self._recent: deque[Array] = deque(maxlen=_RECENT_BLOCKS)
        self.norms = [frobenius(_gram(b))]
        self.target = rtol * self.norms[0]
        #: The residual to stop at, how much compression may add to it, and how much it has added for good.
        self._goal = self._budget = self._spent = 0.0
        self._most_columns = _MOST_COLUMNS
        self._least, self._idle_shifts = self.norms[0], 0

    def is_done(self) -> bool:
        return self.norms[-1] <= self._goal

    def iterate(self, shares: tuple[float, float], maxiter: int, advance_bar: Callable[[int], object]) -> None:
        self._goal, self._budget = (share * self.target for share in shares)
        while len(self.norms) <= maxiter and not self.is_done():
            advance_bar(self._use_next_shift(maxiter + 1 - len(self.norms)))
        if self._idle_shifts > _PATIENCE and self.norms[-1] > _LASTING_GROWTH * self.norms[0]:
            raise _not_stable(f"the residual has blown up, and has not fallen again within maxiter={maxiter} steps")

    def _use_next_shift(self, most_steps: int) -> int:
        """Factor for one shift, and step with it while that gains more for its cost than this shift has on average."""
        if self.norms[-1] < _LEAST_GAIN * self._least:
            self._least, self._idle_shifts = self.norms[-1], 0
        elif _RECENT_BLOCKS <= len(self._recent) < _MOST_RECENT_BLOCKS:
            self._recent = deque(self._recent, len(self._recent) + 2)
        self._idle_shifts += 1
        shift = choose_shift(self._a, self._e, self._w, self._recent, self._idle_shifts > _PATIENCE)
        lu = sparse_lu((self._a + shift * self._e).tocsc(), symmetric=self._symmetric)
        if lu is None:
            raise _not_stable("a + p·e is singular for a p in the left half-plane")
        cost, start = _FACTORIZATION_IN_SOLVES + lu.nnz / self._w.size, self.norms[-1]
        for steps in range(1, most_steps + 1):
            with np.errstate(all="ignore"):
                self._step(lu, shift)
            if not self.norms[-1] <= _BLOW_UP * self.norms[0]:
                raise _not_stable("the residual blows up")
            if self.is_done() or not self.norms[-1] < _LEAST_GAIN * self.norms[-2]:
                break
            if log(self.norms[-2] / self.norms[-1]) <= log(start / self.norms[-1]) / (cost + steps):
                break
        if sum(block.shape[1] for block in self._blocks) > self._most_columns:
            z, dropped = self._compress((self._budget - self._spent) / 2)
            self._blocks, self._spent = [z], self._spent + dropped
            self._most_columns = max(_MOST_COLUMNS, 2 * self._blocks[0].shape[1])
        return steps

    def _step(self, lu: Any, shift: complex) -> None:
        v, weight = lu.solve(self._w.astype(np.result_type(self._w, shift), copy=False)), -2 * shift.real
        new = [v]
        if self._real and shift.imag:
            # The steps with p and conj p, in real arithmetic (Benner, Kürschner and Saak, 2013).
            ratio, weight = shift.real / shift.imag, 2 * weight
            new = [v.real + ratio * v.imag, np.hypot(ratio, 1) * v.imag]
        self._w = self._w + weight * (self._e @ new[0])
        self._blocks += [np.sqrt(weight) * block for block in new]
        self._recent.extend(self._blocks[-len(new) :])
        self.norms.append(frobenius(_gram(self._w)))

    def _compress(self, budget: float) -> tuple[Array, float]:
        """Rotate Z to orthogonal columns, and return its leading ones and what the others are worth.

        A column's part in the residual is at most 2‖Az‖‖Ez‖. Those left out fit the budget together.
        """
        z = np.hstack(self._blocks)
        self._blocks.clear()
        if z.shape[1] > len(z):
            z = adjoint(qr(adjoint(z), mode="economic", check_finite=False)[1])
        if z.size:
            z = product(z, hermitian_eigen(_lower_gram(z))[1][:, ::-1])
        self._blocks = [z]
        parts = 2 * _column_norms(self._a @ z) * _column_norms(self._e @ z)
        tails = np.cumsum(parts[::-1])[::-1]
        kept = int(np.count_nonzero(tails > budget))
        return z[:, :kept].copy(), float(tails[kept:].max(initial=0))

    def factor(self) -> Array:
        """Z, as thin as the budget allows. The iteration can go on afterwards."""
        return self._compress(max(self._budget - self._spent, 0))[0]


def _column_norms(x: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", x.conj(), x).real)
