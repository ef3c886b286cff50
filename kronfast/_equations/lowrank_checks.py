"""What the low-rank iteration cannot see for itself: a singular E, and the true residual of its result."""

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from kronfast._common.decompositions import thin_qr
from kronfast._common.dense import adjoint, epsilon, frobenius, product
from kronfast._common.sparse import inverse_norm, one_norm, sparse_lu
from kronfast._common.types import Array, Matrix
from kronfast._kernels.bindings.constants import QR_BLOCK, condition_limit

#: Sinkhorn's sweeps find the units of a full matrix in two or three. They leave those of a banded one to its inverse.
_SWEEPS = 20
#: One solve mostly finds the units, if the pivots were sound. Later rounds mend those that were not.
_ROUNDS, _PROBES = 4, 4
#: Rows are reduced this many at a time, so that A Z and E Z are never held whole.
_BLOCK_ROWS = 4096
#: Up to this many columns of Z, the exact residual costs no more than its estimate. At 200 it is 15% of a whole solve.
_MOST_COLUMNS_EXACT = 48
#: Columns in each sketch. The estimate then has a standard deviation of at most 4%, whatever the residual's spectrum.
_SKETCH = 12
#: An estimate above this share of the target settles nothing.
_TRUSTED_SHARE = 0.75
#: Extended precision has no BLAS. This many multiplications take a tenth of a second.
_MOST_EXTENDED_WORK = 2e7


def is_nonsingular(e: Matrix) -> bool:
    """Whether some units of its rows and columns make E well conditioned to working precision.

    With every column sum of |E| at one, the best row weights are the Perron vector of (|E||E⁻¹|)ᵀ (Bauer, 1963).
    Each round takes a step of the power method toward it, with random signs in place of the moduli of E⁻¹.
    """
    sizes = abs(e)
    sums = np.asarray(sizes.sum(axis=1)).ravel()
    if not (sums.all() and (sizes.T @ np.ones(len(sums))).all()):
        return False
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


def residual_norm(a: Matrix, e: Matrix, b: Array, z: Array, target: float) -> float:
    """‖A Z Zᴴ Eᴴ + E Z Zᴴ Aᴴ + B Bᴴ‖_F, exact enough to tell on which side of the target it lies."""
    if z.shape[1] > _MOST_COLUMNS_EXACT and (estimate := _estimate(a, e, b, z)) <= _TRUSTED_SHARE * target:
        return estimate
    norm = _by_triangle(a, e, b, z)
    if len(z) * z.size <= _MOST_EXTENDED_WORK:
        sizes = np.abs(z)
        if abs(norm - target) < 4 * epsilon(z.dtype) * frobenius(abs(a) @ sizes) * frobenius(abs(e) @ sizes):
            return _in_extended_precision(a, e, b, z)
    return norm


def _estimate(a: Matrix, e: Matrix, b: Array, z: Array) -> float:
    """The leading part of the residual exactly, and a sketch of the rest, which is flat (Hutch++)."""

    def apply(x: Array) -> Array:
        both = product(z, product(adjoint(z), np.hstack([e.conj().T @ x, a.conj().T @ x])))
        return a @ both[:, : x.shape[1]] + e @ both[:, x.shape[1] :] + product(b, product(adjoint(b), x))

    first, second = np.random.default_rng(0).standard_normal((2, len(z), _SKETCH)).astype(z.dtype)
    basis = thin_qr(apply(first))[0]
    rest = (second - product(basis, product(adjoint(basis), second))) / _SKETCH**0.5
    return frobenius(apply(np.hstack([basis, rest])))


def _in_extended_precision(a: Matrix, e: Matrix, b: Array, z: Array) -> float:
    """For a residual that is no larger than the errors of forming it. Some platforms have no more than a double."""
    extended = np.result_type(z, np.longdouble)
    a, e, b, z = (x.astype(extended) for x in (a, e, b, z))
    half = (a @ z) @ adjoint(e @ z)
    return frobenius((half + adjoint(half) + b @ adjoint(b)).astype(complex))


def _by_triangle(a: Matrix, e: Matrix, b: Array, z: Array) -> float:
    """From the R of [A Z, E Z, B], whose Gram matrix would lose half the digits."""
    a, e, z, k = sparse.csr_array(a), sparse.csr_array(e), np.ascontiguousarray(z), z.shape[1]
    geqrt = get_lapack_funcs("geqrt", (z,))
    r = np.empty((0, 2 * k + b.shape[1]), z.dtype)
    step = max(_BLOCK_ROWS, 8 * r.shape[1])
    for start in range(0, len(z) if r.shape[1] else 0, step):
        rows = slice(start, start + step)
        stack = np.vstack([r, np.hstack([a[rows] @ z, e[rows] @ z, b[rows]])])
        r = np.triu(geqrt(min(QR_BLOCK, *stack.shape), stack)[0][: r.shape[1]])
    half = product(r[:, :k], adjoint(r[:, k : 2 * k]))
    return frobenius(half + adjoint(half) + product(r[:, 2 * k :], adjoint(r[:, 2 * k :])))
