"""A square matrix in the basis that makes it triangular, found block by block and after balancing."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from kronfast._common.decisions import is_hermitian
from kronfast._common.decompositions import complex_schur
from kronfast._common.dense import adjoint, exponent_of, hermitian_part
from kronfast._common.scaling import balanced, magnitudes, power_of, times_powers
from kronfast._common.types import Array
from kronfast._kernels.bindings.schur import reduce_matrix
from kronfast._kernels.bindings.team import run_tasks

#: From this order a Schur form takes about a millisecond, which is long beside the Python around it.
_SMALLEST_TASK_ORDER = 80


class Reduced(NamedTuple):
    """A matrix as basis · T · inverse. T is a vector where it is diagonal."""

    t: Array
    values: Array
    basis: Array
    inverse: Array
    unitary: bool
    #: For each row of T, the ∞-norm of the rows of its irreducible block. Rounding changes it by eps of that.
    block_sizes: Array


def schur_reduction(name: str, a: Array, keep_real: bool) -> Reduced:
    """Of a finite matrix. A Hermitian one becomes diagonal, and `keep_real` lets any other have 2×2 blocks."""
    hermitian = is_hermitian(a)
    found = reduce_matrix(hermitian_part(a) if hermitian else a)
    if found is None:
        raise LinAlgError(f"the QR iteration found no Schur form of {name}")
    t, u, order, powers, block_ends = found
    if hermitian:  # all else is rounding
        t = np.diag(t.diagonal().real)
    lengths = np.diff(block_ends, prepend=0)
    block_sizes = np.repeat(np.maximum.reduceat(np.abs(t).sum(1), block_ends - lengths), lengths)
    # The reduction has one scale for all blocks, at which the slowest may underflow.
    block_sizes = np.maximum(block_sizes, block_sizes.max() * np.finfo(a.dtype).tiny)
    triangle, complex_basis = complex_schur(t, u)
    values = triangle.diagonal().copy()
    if not keep_real:
        t, u = triangle, complex_basis
    if np.count_nonzero(t) == np.count_nonzero(t.diagonal()):
        t = values = values if values.imag.any() else values.real
    places, powers = np.argsort(order), powers - (powers.max() + powers.min()) // 2
    if not powers.any():
        return Reduced(t, values, u[places], adjoint(u[places]), True, block_sizes)
    basis, inverse = times_powers(u, powers[:, None])[places], times_powers(adjoint(u), -powers)[:, places]
    return Reduced(t, values, basis, inverse, False, block_sizes)


def schur_reductions(named: Mapping[str, Array], keep_real: bool) -> list[Reduced]:
    """Of several matrices, side by side on the team where two of them are large."""
    tasks = [partial(schur_reduction, name, a, keep_real) for name, a in named.items()]
    if sum(len(a) >= _SMALLEST_TASK_ORDER for a in named.values()) > 1:
        return run_tasks(tasks)
    return [task() for task in tasks]


def central_exponent(a: Array, room: int) -> int:
    """The power of two to take out of a finite matrix, so that after balancing its rows lie around one.

    None stays above 2^room, and the entries before balancing stay well in range.
    """
    rows = magnitudes(balanced(a)).max(1)
    if not rows.any():
        return 0
    low, high = power_of(rows.min(where=rows > 0, initial=np.inf)), power_of(rows.max())
    return int(max((low + high) // 2, high - room, exponent_of(a) - np.finfo(a.dtype).maxexp * 3 // 4))
