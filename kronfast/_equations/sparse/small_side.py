"""The small pencil (B, D) of a Sylvester equation in triangular form."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import connected_components

from kronfast._common.decompositions import generalized_schur
from kronfast._common.dense import adjoint, product
from kronfast._common.diagonals import as_square
from kronfast._common.inputs import is_finite
from kronfast._common.reduction import HARMLESS_CONDITION, schur_reduction
from kronfast._common.scaling import magnitudes, power_of, rescaled, times_powers
from kronfast._common.sparse import Exponents
from kronfast._common.types import Array


class Triangular(NamedTuple):
    """left · (B, D) · right is upper triangular. For real data, a real eigenvalue has real entries on the diagonals."""

    #: The two triangles, stacked.
    members: Array
    #: For each column of each, the size of its irreducible block. Rounding changes the diagonal by eps of that.
    sizes: Array
    left: Array
    right: Array
    unitary: bool

    def swapped(self) -> "Triangular":
        """That of (D, B)."""
        return self._replace(members=self.members[::-1], sizes=self.sizes[::-1])


def triangularize(b: Array, d: Array) -> Triangular:
    """Of a finite pencil, which may be singular or defective. Other things being equal, it divides by B.

    Division comes before QZ, because a quotient can be balanced.
    """
    if _is_scalar(b):
        return _by_division(d / b[0, 0], np.eye(len(b)) / b[0, 0], is_scalar=True)
    if _is_scalar(d):
        return triangularize(d, b).swapped()
    if (inverse := _harmless_inverse(b)) is not None and is_finite(quotient := product(d, inverse)):
        return _by_division(quotient, inverse, is_scalar=False)
    if (inverse := _harmless_inverse(d)) is not None and is_finite(quotient := product(b, inverse)):
        return _by_division(quotient, inverse, is_scalar=False).swapped()
    return _by_qz(b, d)


def _is_scalar(a: Array) -> bool:
    return bool(a[0, 0]) and np.array_equal(a, a[0, 0] * np.eye(len(a)))


def _harmless_inverse(a: Array) -> Array | None:
    rows, cols = Exponents(a).pencil_units()
    even = rescaled(a, rows, cols)
    inverse, failed = get_lapack_funcs("gesv", (a,))(even, np.eye(len(a), dtype=a.dtype))[2:]
    if failed or not is_finite(inverse) or np.linalg.norm(even, 1) * np.linalg.norm(inverse, 1) > HARMLESS_CONDITION:
        return None
    return rescaled(inverse, cols, rows)


def _by_division(quotient: Array, inverse: Array, is_scalar: bool) -> Triangular:
    """From D B⁻¹ and B⁻¹."""
    reduced, ones = schur_reduction("the small side", quotient, keep_real=False), np.ones(len(quotient))
    members = np.stack([np.diag(ones), as_square(reduced.t)]).astype(np.result_type(reduced.t, reduced.basis))
    # A block of zeros has been given the least size that the reduction can tell.
    sizes = reduced.block_sizes * (reduced.block_sizes > reduced.block_sizes.max() * np.finfo(float).tiny)
    right = product(inverse, reduced.basis)
    return Triangular(members, np.stack([ones, sizes]), reduced.inverse, right, is_scalar and reduced.unitary)


def _by_qz(b: Array, d: Array) -> Triangular:
    # Entries in one place have the same units, so they weigh the two members alike in any.
    ratios = (power_of(magnitudes(b)) - power_of(magnitudes(d)))[(b != 0) & (d != 0)]
    rows, cols = Exponents(b, d, weights=[0, int(np.median(ratios)) if ratios.size else 0]).pencil_units()
    b, d = rescaled(b, rows, cols), rescaled(d, rows, cols)
    (s, t), u, v = generalized_schur((b, d))
    pairs = np.flatnonzero(s.diagonal(-1))
    members, left = np.stack([s, t]), adjoint(u)
    if pairs.size:
        members, left, v = members + 0j, left + 0j, v + 0j
    for pair in (slice(first, first + 2) for first in pairs):
        _, q, z = generalized_schur((members[0, pair, pair], members[1, pair, pair]))
        members[:, pair], left[pair] = adjoint(q) @ members[:, pair], adjoint(q) @ left[pair]
        members[:, :, pair], v[:, pair] = members[:, :, pair] @ z, v[:, pair] @ z
    members = np.triu(members)
    # With one real number on T's diagonal, the two entries of a pair on S's are conjugates.
    scales, both = np.ones(len(b), members.dtype), np.stack([pairs, pairs + 1])
    scales[both] = np.sqrt(np.abs(members[1, both, both])).prod(axis=0) / members[1, both, both]
    left, right = times_powers(left, rows), times_powers(v * scales, cols[:, None])
    return Triangular(members * scales, _block_sizes(members) * np.abs(scales), left, right, False)


def _block_sizes(members: Array) -> Array:
    sizes = magnitudes(members)
    count, blocks = connected_components(sizes.any(axis=0), directed=False)
    tops = np.zeros((count, 2))
    np.maximum.at(tops, blocks, sizes.sum(axis=1).T)
    return tops[blocks].T
