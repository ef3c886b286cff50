"""The yes-or-no questions that solvers ask of their data, each answered the same way in any units.

None of them compares an entry with a norm, which may belong to entries in other units.
"""

import numpy as np
from scipy.linalg import eigvalsh

from kronfast._common.dense import adjoint, epsilon
from kronfast._common.scaling import magnitudes, power_of, rescaled
from kronfast._common.types import Array, DType

#: What counts as rounding in data that the caller computed, in units of eps.
ROUNDING_ULPS = 10


def is_negligible(change: Array, size: Array | float, tolerance: float) -> bool:
    """Whether each entry of a correction, an error or a residual is within `tolerance` of its own size."""
    return bool((np.abs(change) <= tolerance * size).all())


def congruence_sizes(x: Array) -> Array:
    """max(√|xᵢᵢ xⱼⱼ|, |xᵢⱼ|): the size of each entry of a matrix whose units change as D X Dᴴ."""
    sizes = magnitudes(x)
    roots = np.sqrt(sizes.diagonal())
    return np.maximum(sizes, np.outer(roots, roots))


def is_hermitian(a: Array, ulps: float = ROUNDING_ULPS) -> bool:
    """Whether A is finite, and |aᵢⱼ − conj aⱼᵢ| ≤ ulps·eps·max(√|aᵢᵢ aⱼⱼ|, |aᵢⱼ|) everywhere."""
    if a.shape[0] != a.shape[-1] or not np.isfinite(a).all():
        return False
    with np.errstate(over="ignore"):
        return is_negligible(a - adjoint(a), congruence_sizes(a), ulps * epsilon(a.dtype))


def are_adjoint(a: Array, b: Array, dtype: DType) -> bool:
    """Whether each entry of B is that of Aᴴ, to the rounding of `dtype`."""
    with np.errstate(over="ignore"):
        return is_negligible(adjoint(b) - a, magnitudes(a), 2 * epsilon(dtype))


def semidefinite_signs(x: Array, dtype: DType) -> set[int]:
    """The signs σ for which a Hermitian σX is positive semidefinite to the rounding of `dtype`.

    The eigenvalues are those at a diagonal of size one. A zero on the diagonal needs its whole row to be zero.
    """
    diagonal = x.diagonal().real
    if x[diagonal == 0].any():
        return set()
    powers = -(power_of(diagonal) // 2)
    scaled = rescaled(x, powers, powers)
    if not np.isfinite(scaled).all():
        return set()
    values = eigvalsh(scaled, check_finite=False)
    rounding = ROUNDING_ULPS * len(x) * epsilon(dtype) * np.abs(values).max()
    return {sign for sign in (1, -1) if (sign * values).min() >= -rounding and (sign * diagonal).min() >= 0}
