"""Least squares with a Khatri-Rao matrix: the problem of a diagonal unknown."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh, get_lapack_funcs, qr_multiply, solve_triangular

from kronfast._common.dense import (
    adjoint,
    epsilon,
    frobenius,
    in_safe_range,
    product,
    restored,
    scaled_number,
    shifted,
    thin_qr,
    thin_svd,
)
from kronfast._common.inputs import is_finite, name_factors, promote_factors, read_grid, require_finite, require_shape
from kronfast._common.results import LstsqResult
from kronfast._common.types import Array, Matrix
from kronfast._kronecker import rank
from kronfast._kronecker.khatri_rao_products import gram, multiply, multiply_adjoint
from kronfast._kronecker.products import apply_to_columns, khatri_rao
from kronfast._kronecker.rank import Options

#: Refinement of the normal equations gains a factor of about eps·cond(KᴴK) a step. Up to this it is quick and sure.
_SLOWEST_REFINEMENT = 1e-3
_MOST_REFINEMENTS = 6
#: Rows that join the running triangle at a time, in units of its order. Refactoring it then adds a quarter.
_ROWS_PER_BLOCK = 4


def require_equal_columns(factors: Sequence[Matrix]) -> None:
    for name, factor in name_factors(factors).items():
        require_shape(name, factor, (factor.shape[0], factors[0].shape[1]), "factors[0]")


class KhatriRaoLeastSquares:
    """The factors at size one, and their Gram matrix once it has been needed."""

    def __init__(self, factors: Sequence[Array]) -> None:
        self.finite = all(map(is_finite, factors))
        self.factors, self.exponent = _at_size_one(factors) if self.finite else (list(factors), 0)

    @cached_property
    def _gram(self) -> Array:
        return gram(self.factors)

    @cached_property
    def _undamped_cholesky(self) -> tuple[Array, float]:
        return _cholesky(self._gram)

    def solve(self, b: Array, options: Options, check_finite: bool) -> LstsqResult:
        """Solve for a right side of the factors' type."""
        n = self.factors[0].shape[1]
        shape = (n, *read_grid(b, [len(factor) for factor in self.factors])[1])
        if not (b.size and n):
            return rank.filled_result(shape, b.dtype, 0, frobenius(b))
        if not (self.finite and is_finite(b)):
            if check_finite:
                require_finite({**name_factors(self.factors), "b": b})
            return rank.filled_result(shape, b.dtype, np.nan, np.nan)
        b, b_exponent = in_safe_range(b.reshape(-1, prod(shape[1:])))
        damp, exponent, kept = scaled_number(options.damp, -self.exponent), -self.exponent, n
        moderate = damp < 1 / epsilon(b.dtype)
        if options.method == "normal" and moderate:
            x, kept = self._by_normal_equations(b, damp, options)
        elif options.method != "svd" and moderate and self._is_far_from_deficient(options):
            x = self._by_refinement(b, damp)
        else:
            x, exponent, kept = self._by_orthogonal_factors(b, options)
        residual = shifted(multiply(self.factors, x), exponent + self.exponent, in_place=True)
        residual -= b
        return LstsqResult._adopt(
            x=restored(x, exponent + b_exponent).reshape(shape),
            residual_norm=scaled_number(frobenius(residual), b_exponent),
            rank=kept,
        )

    def _is_far_from_deficient(self, options: Options) -> bool:
        rcond = self._undamped_cholesky[1]
        return rcond * _SLOWEST_REFINEMENT > epsilon(self._gram.dtype) and rcond**0.5 > 10 * options.cut(self.factors)

    def _damped_cholesky(self, damp: float) -> tuple[Array, float]:
        if not damp:
            return self._undamped_cholesky
        return _cholesky(self._gram + damp**2 * np.eye(len(self._gram), dtype=self._gram.dtype))

    def _by_normal_equations(self, b: Array, damp: float, options: Options) -> tuple[Array, int]:
        factor, rcond = self._damped_cholesky(damp)
        kept, cut = len(factor), options.cut(self.factors)
        if not self._is_far_from_deficient(options):
            # The Gram matrix shows no singular value below the square root of its own rounding.
            floor = max(cut**2, cut / options.whole_over_part)
            kept = rank.count_kept([eigvalsh(self._gram, check_finite=False)[::-1]], floor)
        if not rcond or (kept < len(factor) and not damp):
            raise rank.rank_deficient("the Khatri-Rao matrix", "normal")
        rank.warn_if_ill_conditioned(1 / rcond, b.dtype)
        return _solve_cholesky(factor, multiply_adjoint(self.factors, b)), kept

    def _by_refinement(self, b: Array, damp: float) -> Array:
        """The corrected normal equations, which are as accurate as QR once the corrections stop mattering."""
        factor, rcond = self._damped_cholesky(damp)
        x = _solve_cholesky(factor, multiply_adjoint(self.factors, b))
        for _ in range(_MOST_REFINEMENTS):
            residual = multiply(self.factors, x)
            residual -= b
            step = _solve_cholesky(factor, multiply_adjoint(self.factors, residual) + damp**2 * x)
            x -= step
            if frobenius(step) <= rcond * frobenius(x):  # the next would be below eps·‖x‖
                break
        return x

    def _by_orthogonal_factors(self, b: Array, options: Options) -> tuple[Array, int, int]:
        r, y = _triangularize(self.factors, b)
        u, s, vh = thin_svd(r)
        cut = options.cut(self.factors)
        kept = rank.count_kept([s], cut)
        if options.method == "qr" and not options.damp:
            if kept < r.shape[1]:
                raise rank.rank_deficient("the Khatri-Rao matrix", "qr")
            rank.warn_if_ill_conditioned(float(s[0]) / float(s[-1]), b.dtype)
        if kept == r.shape[1] and options.method != "svd" and not options.damp:
            if options.method == "auto":
                rank.warn_if_ill_conditioned(float(s[0]) / float(s[-1]), b.dtype)
            return solve_triangular(r, y, check_finite=False), -self.exponent, kept
        y = product(adjoint(u), y)
        exponent = rank.apply_filter([s], y, self.exponent, options, cut)
        return product(adjoint(vh), y), exponent, kept


def _at_size_one(factors: Sequence[Array]) -> tuple[list[Array], int]:
    """Factors of the same product over a power of two. Size moves within a column, so no Gram matrix underflows."""
    sizes = [np.maximum(np.abs(x.real), np.abs(x.imag)).max(0, initial=0) for x in factors]
    powers = [np.frexp(size)[1] for size in sizes]
    totals, nonzero = np.sum(powers, axis=0), np.all(sizes, axis=0)
    exponent = int(totals[nonzero].max()) if nonzero.any() else 0
    powers[0] = powers[0] + np.where(nonzero, exponent - totals, 0)
    scaled = [np.empty_like(x) for x in factors]
    for x, out, power in zip(factors, scaled, powers, strict=True):
        np.ldexp(x.real, -power, out=out.real)
        if x.dtype.kind == "c":
            np.ldexp(x.imag, -power, out=out.imag)
    return scaled, exponent


def _cholesky(matrix: Array) -> tuple[Array, float]:
    """The upper factor and the reciprocal condition number, which is 0 where the matrix is not positive definite."""
    potrf, pocon = get_lapack_funcs(("potrf", "pocon"), (matrix,))
    factor, info = potrf(matrix)
    return factor, 0.0 if info else float(pocon(factor, np.abs(matrix).sum(0).max())[0])


def _solve_cholesky(factor: Array, rhs: Array) -> Array:
    return get_lapack_funcs("potrs", (factor,))(factor, rhs)[0]


def _triangularize(factors: Sequence[Array], b: Array) -> tuple[Array, Array]:
    """R and Qᴴb for K = QR. Each factor is compressed, and then they are merged in pairs, a block of rows at a time."""
    pairs = [thin_qr(factor) for factor in factors]
    y, r = apply_to_columns([adjoint(q) for q, _ in pairs], b), pairs[0][1]
    n = r.shape[1]
    for _, following in pairs[1:]:
        y = y.reshape(len(r) * len(following), -1)
        merged, reduced = r[:0], y[:0]
        step = -(-_ROWS_PER_BLOCK * n // len(following))
        for start in range(0, len(r), step):
            rows = np.vstack([merged, khatri_rao(r[start : start + step], following)])
            rhs = np.vstack([reduced, y[start * len(following) : (start + step) * len(following)]])
            # Qᴴy is the adjoint of yᴴQ.
            reduced, merged = qr_multiply(rows, adjoint(rhs), overwrite_a=True)
            reduced = adjoint(reduced)
        r, y = merged, reduced
    return r, y.reshape(len(r), -1)


def lstsq_khatri_rao(
    factors: Sequence[ArrayLike],
    b: ArrayLike,
    *,
    method: str = "auto",
    damp: float = 0.0,
    cond: float | None = None,
    check_finite: bool = True,
) -> LstsqResult:
    """Minimize ``‖(A₁ ⊙ … ⊙ A_d) x − b‖² + damp² ‖x‖²``, which for two factors is ``‖A diag(x) Bᵀ − Q‖``.

    A solution always exists, and the tall matrix is never formed. A well-conditioned problem costs about 4 M n
    multiplications for each right side, and any other about d n⁴ more.

    Parameters
    ----------
    factors : sequence of (m_i, n) array_like
        The factors, in the order of `khatri_rao`.
    b : array_like
        Of shape (M,), (M, k), (m_1, …, m_d) or (m_1, …, m_d, k), with M = m_1 ⋯ m_d.
    method : {"auto", "normal", "qr", "svd"}
        As for `lstsq_kron`. "normal" solves with the Hadamard product of the Gram matrices.
    damp : float
        The weight of Tikhonov's term.
    cond : float, optional
        As for `lstsq_kron`.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.

    Returns
    -------
    LstsqResult
        With `x` of shape (n,) or (n, k). Errors are those of `lstsq_kron`.

    Examples
    --------
    >>> a, b = np.array([[1, 0], [1, 1]]), np.array([[1, 2], [0, 1], [1, 1]])
    >>> kronfast.lstsq_khatri_rao([a, b], a @ np.diag([2, 3]) @ b.T).x
    array([2., 3.])
    """
    options = rank.read_options(method, damp, cond)
    matrices, right = promote_factors(factors, b)
    require_equal_columns(matrices)
    return KhatriRaoLeastSquares(matrices).solve(right, options, check_finite)
