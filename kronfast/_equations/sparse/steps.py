"""One step of low-rank ADI, and of RADI (Benner, Bujanović, Kürschner and Saak, 2018).

The residual of the X so far is W Wᴴ, starting from W = B. A step with a shift p in the left half-plane solves with
A + p E, adds a block of columns to Z, and leaves a new W. On real data a complex p stands for two steps, with p and its
conjugate, in real arithmetic (Benner, Kürschner and Saak, 2013).
"""

import numpy as np
from scipy.linalg import get_lapack_funcs

from kronfast._common.dense import adjoint, epsilon, frobenius, product
from kronfast._common.types import Array
from kronfast._equations.sparse.equation import Equation
from kronfast._equations.sparse.pencil import Factors
from kronfast._equations.sparse.stability import require_no_eigenvalue_near

#: Each refinement that is worth having gains at least this factor.
_LEAST_REFINEMENT_GAIN, _MOST_REFINEMENTS = 10, 3


class Adi:
    """The Lyapunov equation. Each step multiplies W by (A − p̄ E)(A + p E)⁻¹."""

    #: A shift's real part is this multiple of its Ritz value's.
    detuning = 1.0

    def __init__(self, equation: Equation, w: Array) -> None:
        self.equation, self.w = equation, w
        self._refinements = 0
        #: How much the feedback that is still to come may move the poles, judged by the last few steps.
        self.remaining_gain = 0.0

    @property
    def solved_columns(self) -> int:
        return self.w.shape[1]

    def closed_loop(self, x: Array) -> Array:
        """The product with the A of the equation that the rest of X solves."""
        return self.equation.a @ x

    def residual_norm(self) -> float:
        return frobenius(product(adjoint(self.w), self.w))

    def step(self, shift: complex, factors: Factors, tolerance: float | None) -> Array:
        """Return Z's new block. The first step with these factors has a `tolerance` for its error in the residual."""
        v = self._solve(factors, self.w)
        if tolerance is None:
            for _ in range(self._refinements):
                v += self._solve(factors, self._defect(shift, v))
        else:
            self._refine(shift, factors, v, tolerance)
        weight = np.sqrt(-2 * shift.real)
        if self.equation.is_real and shift.imag:
            ratio, weight = shift.real / shift.imag, weight * 2**0.5
            v = np.hstack([v.real + ratio * v.imag, np.hypot(ratio, 1) * v.imag])
        v *= weight
        return self._advance(shift, v, weight)

    def _solve(self, factors: Factors, w: Array) -> Array:
        return factors.solve(w)

    def _defect(self, shift: complex, v: Array) -> Array:
        return self.w - self.closed_loop(v) - shift * (self.equation.e @ v)

    def _refine(self, shift: complex, factors: Factors, v: Array, tolerance: float) -> None:
        """Correct V in place, and note how often these factors need that. A defect D leaves about ‖D‖‖W‖ behind."""
        size, defect, self._refinements = frobenius(self.w), self._defect(shift, v), 0
        require_no_eigenvalue_near(self.equation, shift, v, size)
        tolerance = max(tolerance / size, 100 * epsilon(v.dtype) * size) if size else np.inf
        while (error := frobenius(defect)) > tolerance and self._refinements < _MOST_REFINEMENTS:
            better = v + self._solve(factors, defect)
            defect = self._defect(shift, better)
            if not _LEAST_REFINEMENT_GAIN * frobenius(defect) < error:
                break
            v[...], self._refinements = better, self._refinements + 1

    def _advance(self, shift: complex, u: Array, weight: float) -> Array:
        """U solves A U = W J + E U S, with J = weight·[I, 0] and S + Sᴴ = JᴴJ. So X gains U Uᴴ, and W gains E U Jᴴ."""
        self.w = self.w + weight * (self.equation.e @ u[:, : self.w.shape[1]])
        return u


class ClosedLoopAdi(Adi):
    """The same for the closed loop A − K Gᴴ."""

    def __init__(self, equation: Equation, w: Array, feedback: Array) -> None:
        super().__init__(equation, w)
        self._feedback, self._g_adjoint = feedback, adjoint(equation.g)

    @property
    def solved_columns(self) -> int:
        return self.w.shape[1] + self._feedback.shape[1]

    def closed_loop(self, x: Array) -> Array:
        return self.equation.a @ x - product(self._feedback, product(self._g_adjoint, x))

    def _solve(self, factors: Factors, w: Array) -> Array:
        """By the formula of Sherman, Morrison and Woodbury, so that the factors are those of the open loop."""
        both, count = factors.solve(np.hstack([w, self._feedback])), w.shape[1]
        small = product(self._g_adjoint, both)
        gesv = get_lapack_funcs("gesv", (small,))
        correction = gesv(np.eye(len(small)) - small[:, count:], small[:, :count])[2]
        return product(both, np.vstack([np.eye(count), correction]))


class Radi(ClosedLoopAdi):
    """The Riccati equation. Its steps are ADI's on the closed loop, with the feedback K = E X G so far."""

    #: That loop may be unstable on the way, and a shift that mirrored such a pole exactly would make it singular.
    detuning = 1.0001

    def __init__(self, equation: Equation, w: Array) -> None:
        super().__init__(equation, w, np.zeros_like(equation.g))
        self.remaining_gain = 1.0

    def _advance(self, shift: complex, u: Array, weight: float) -> Array:
        """X gains U Y⁻¹ Uᴴ and W gains E U Y⁻¹ Jᴴ, where Sᴴ Y + Y S = JᴴJ + F Fᴴ and F = Uᴴ G.

        Y is I + M Mᴴ. Its root comes from the QR factors of [I; Mᴴ], since a high gain would round the I away.
        """
        count, f = self.w.shape[1], adjoint(product(self._g_adjoint, u))
        if len(f) == count:  # S = −p·I
            m = f / weight
        else:  # S = [[τ, −|p|], [|p|, 0]] ⊗ I for Im p > 0, with τ = −2 Re p
            first, second = np.sign(shift.imag) * f[:count], np.sign(shift.imag) * f[count:]
            turned = np.vstack([-second, first - 2 * shift.real / abs(shift) * f[count:]])
            m = np.hstack([f, turned]) / weight
        self.remaining_gain = max(frobenius(m), min(self.remaining_gain, 1) / 2)
        geqrf, trtri = get_lapack_funcs(("geqrf", "trtri"), (m,))
        inverse_root = trtri(np.triu(geqrf(np.vstack([np.eye(len(m)), adjoint(m)]))[0][: len(m)]))[0]
        block = product(u, inverse_root)
        pushed = self.equation.e @ block
        self.w = self.w + product(pushed, weight * adjoint(inverse_root[:count]))
        self._feedback = self._feedback + product(pushed, product(adjoint(inverse_root), f))
        return block
