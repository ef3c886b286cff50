"""What shows whether a pencil is stable, short of its whole spectrum: dissipation, E, an eigenvector, small blocks."""

from math import inf
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kronfast._common.decisions import is_hermitian
from kronfast._common.dense import adjoint, frobenius, shifted
from kronfast._common.errors import format_number
from kronfast._common.sparse import inverse_norm, one_norm, sparse_lu
from kronfast._common.types import Array, Matrix
from kronfast._equations import family
from kronfast._equations.sparse.equation import Equation
from kronfast._kernels.bindings.constants import CONTINUOUS, OK, condition_limit

#: Sinkhorn's sweeps find the units of a full matrix in two or three. They leave those of a banded one to its inverse.
_SWEEPS = 20
#: One solve mostly finds the units, if the pivots were sound. Later rounds mend those that were not.
_ROUNDS, _PROBES = 4, 4
#: A row whose sum is below this multiple of its diagonal entry is dominated by it, with room to spare.
_DOMINANCE = 1.99
#: A pivot below this share of its diagonal entry may be the rounding error of a zero.
_LEAST_PIVOT = 1e-8
#: The eigenvalues of a block of this order take about a second. Small ones go in groups of about this many states.
_LARGEST_DENSE_BLOCK, _STATES_AT_ONCE = 1100, 100
#: These find the norm of an inverse within a factor of two or three.
_POWER_STEPS = 5
#: A solve that amplifies less than this has not found an eigenvector to working precision.
_LEAST_AMPLIFICATION = 1e10


def _rule(equation: Equation) -> str:
    return "every eigenvalue must " + (
        "lie inside the unit circle" if equation.discrete else "have a negative real part"
    )


def not_stable(equation: Equation, symptom: str) -> LinAlgError:
    return LinAlgError(f"{symptom}, most likely because a, or the pencil (a, e), is not stable; {_rule(equation)}")


def has_eigenvalue(equation: Equation, value: complex, evidence: str = "") -> LinAlgError:
    """For a value of the standard form."""
    with np.errstate(all="ignore"):
        own = shifted(np.array(value, complex), equation.rate_exponent)
        if equation.discrete:
            own = (2 + own) / (2 - own) if np.isfinite(own) else np.array(-1.0)
    found = format_number(complex(own.conj() if equation.is_adjoint else own))
    return LinAlgError(
        f"a, or the pencil (a, e), is not stable: it has the eigenvalue λ = {found}{evidence}; {_rule(equation)}"
    )


def require_no_eigenvalue_near(equation: Equation, shift: complex, v: Array, right_side_size: float) -> None:
    """Raise if a solve with A + p E has found an eigenvector for −p, or for the nearest point of the imaginary axis.

    It is one if a rounding error in each entry of A and E makes it so (Oettli and Prager, 1964), in whatever units.
    """
    if not _LEAST_AMPLIFICATION * right_side_size < (1 + abs(shift)) * frobenius(v) < np.inf:
        return
    a, e, limit = equation.a, equation.e, condition_limit(v.dtype)
    x = v[:, np.argmax(np.abs(v).max(axis=0))]
    for vector in (x, np.where(np.abs(x) * limit**0.5 > np.abs(x).max(), x, 0)):  # an exact zero comes as noise
        for value in (-1j * shift.imag, -shift):
            bound = (abs(a) @ np.abs(vector) + abs(value) * (abs(e) @ np.abs(vector))) / limit
            if (np.abs(a @ vector - value * (e @ vector)) <= bound).all():
                raise has_eigenvalue(equation, value, ", where the shifted matrix a − λ·e is singular to rounding")


def can_afford_spectrum(order: int) -> bool:
    return order <= _LARGEST_DENSE_BLOCK


def unstable_eigenvalue(a: Array, e: Array) -> complex | None:
    """The rightmost one of a dense pencil that is not stable."""
    factored = family.factor(CONTINUOUS, (a, e, None, None))
    return None if factored.stable or factored.status < OK else max(factored.eigenvalues, key=lambda value: value.real)


def require_stable_blocks(equation: Equation) -> bool:
    """Raise if A is singular, or a small irreducible block is not stable. Return whether all blocks were small."""
    a, e = equation.a, equation.e
    labels = connected_components(abs(a) + abs(e), connection="strong")[1]
    orders = np.bincount(labels)
    blocks = np.argsort(orders)
    blocks = blocks[np.cumsum(orders[blocks] ** 3.0) <= _LARGEST_DENSE_BLOCK**3]
    groups = np.full(len(orders), -1)
    groups[blocks] = np.cumsum(orders[blocks]) // _STATES_AT_ONCE
    of_state = groups[labels]
    for number in np.unique(groups[blocks]):
        group = np.flatnonzero(of_state == number)
        if (value := unstable_eigenvalue(*(x[group][:, group].toarray() for x in (a, e)))) is not None:
            raise has_eigenvalue(equation, value)
    if len(blocks) < len(orders) and not is_nonsingular(a):
        raise has_eigenvalue(equation, 0, ", where the shifted matrix a − λ·e is singular to rounding")
    return len(blocks) == len(orders)


def peak_gain(equation: Equation) -> float:
    """About a bound on ‖Gᴴ (A − s E)⁻¹‖ in the right half-plane if the pencil is dissipative, and otherwise Inf.

    It is dissipative, and so stable, if E and H = −(A + Aᴴ)/2 are definite and of one sign. The bound is then
    ‖H^(−1/2) G‖·‖H^(−1/2)‖.
    """
    a, e, g = equation.a, equation.e, equation.g
    sign = np.sign(e.diagonal()[:1].real.sum())
    if not (sign and is_hermitian(e)):
        return inf
    if not (_is_dominated_by_diagonal(e) and (sign * e.diagonal().real > 0).all()) and _definite_lu(sign * e) is None:
        return inf
    if (lu := _definite_lu(-sign / 2 * (a + adjoint(a)))) is None:
        return inf
    x = np.random.default_rng(0).standard_normal(len(g)).astype(g.dtype)
    with np.errstate(all="ignore"):
        for _ in range(_POWER_STEPS):
            x = lu.solve(x / frobenius(x))
        gain = float(np.sqrt(frobenius(x) * np.abs(g.conj() * lu.solve(g)).sum())) if g.size else 0
    return gain if gain < inf else inf


def _definite_lu(matrix: Matrix) -> Any:
    """That of a Hermitian matrix that is plainly positive. Without interchanges, pivots have its eigenvalues' signs."""
    diagonal = matrix.diagonal().real
    lu = sparse_lu(matrix.tocsc(), threshold=0) if (diagonal > 0).all() else None
    if lu is None or not np.array_equal(lu.perm_r, lu.perm_c):
        return None
    return lu if (lu.U.diagonal().real[lu.perm_c] > _LEAST_PIVOT * diagonal).all() else None


def _is_dominated_by_diagonal(matrix: Matrix) -> bool:
    return bool((abs(matrix) @ np.ones(matrix.shape[1]) < _DOMINANCE * np.abs(matrix.diagonal())).all())


def is_nonsingular(e: Matrix) -> bool:
    """Whether some units of its rows and columns make E well conditioned to working precision.

    With every column sum of |E| at one, the best row weights are the Perron vector of (|E||E⁻¹|)ᵀ (Bauer, 1963).
    Each round takes a step of the power method toward it, with random signs in place of the moduli of E⁻¹.
    """
    sizes = abs(e)
    sums = np.asarray(sizes.sum(axis=1)).ravel()
    if not (sums.all() and (sizes.T @ np.ones(len(sums))).all()):
        return False
    if _is_dominated_by_diagonal(e):
        return True
    generator, rows = np.random.default_rng(0), 1 / np.sqrt(sums)
    with np.errstate(all="ignore"):
        for attempt in range(1 + _ROUNDS):
            scaled = sparse.csc_array(sparse.diags(rows) @ e @ sparse.diags(1 / (sizes.T @ rows)))
            lu = sparse_lu(scaled) if np.isfinite(scaled.data).all() else None
            if lu is not None and one_norm(scaled) * inverse_norm(lu, e.dtype) < condition_limit(e.dtype):
                return True
            if not attempt:
                for _ in range(_SWEEPS):
                    rows = 1 / (sizes @ (1 / (sizes.T @ rows)))
            elif lu is None:
                break
            else:
                probes = generator.standard_normal((len(rows), _PROBES)).astype(e.dtype)
                rows = rows * np.maximum(np.abs(lu.solve(probes, "H")).max(axis=1), 1)
    return False
