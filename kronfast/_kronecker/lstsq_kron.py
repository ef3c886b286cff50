"""Least squares with a Kronecker matrix, on the QR factors and SVDs of its factors."""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh, qr, solve_triangular

from kronfast._common.dense import (
    adjoint,
    epsilon,
    frobenius,
    in_safe_range,
    normalized,
    product,
    restored,
    scaled_number,
    shifted,
    thin_qr,
    thin_svd,
    triangular_rcond,
)
from kronfast._common.errors import OK, SingularEquationError
from kronfast._common.inputs import (
    as_matrix,
    as_sequence,
    grid_shape,
    is_finite,
    name_factors,
    promote,
    read_grid,
    require_finite,
    require_shape,
)
from kronfast._common.results import LstsqResult
from kronfast._common.types import Array
from kronfast._kernels.kronecker_binding import KronFactorization
from kronfast._kronecker import rank
from kronfast._kronecker.factorization import POSITIVE_DEFINITE, UPPER, factor_and_solve, solve_with
from kronfast._kronecker.products import apply_to_columns
from kronfast._kronecker.rank import Options

#: A residual above this share of the right side loses under two digits when it is found from ‖b‖² − ‖Qᴴb‖².
_SMALLEST_SUBTRACTED_RESIDUAL = 0.3


class KronLeastSquares:
    """The factors at size one, and those of their decompositions that have been needed."""

    def __init__(self, factors: Sequence[Array]) -> None:
        scaled = [normalized(factor) for factor in factors]
        self.factors, self.exponent = [pair[0] for pair in scaled], sum(pair[1] for pair in scaled)
        self.finite = all(map(is_finite, factors))
        self.rows, self.cols = ([factor.shape[axis] for factor in factors] for axis in (0, 1))

    @cached_property
    def qr(self) -> tuple[list[Array], list[Array]]:
        """Each Qᴴ, and each R."""
        pairs = [thin_qr(factor) for factor in self.factors]
        return [adjoint(q) for q, _ in pairs], [r for _, r in pairs]

    @cached_property
    def svd(self) -> tuple[list[Array], list[Array], list[Array]]:
        """Each Uᴴ, each s, and each V."""
        parts = [thin_svd(r) for r in self.qr[1]]
        left = [product(adjoint(u), qh) for (u, _, _), qh in zip(parts, self.qr[0], strict=True)]
        return left, [s for _, s, _ in parts], [adjoint(vh) for _, _, vh in parts]

    @cached_property
    def _rcond_bound(self) -> float:
        """A cautious value of σmin/σmax: each 1-norm estimate, less the most by which norms and estimator differ."""
        return prod(triangular_rcond(r) / (4 * len(r)) if len(r) == r.shape[1] else 0 for r in self.qr[1])

    def rank(self, options: Options) -> int:
        if not prod(self.rows) * prod(self.cols):
            return 0
        cut = options.cut(self.factors)
        return prod(self.cols) if self._rcond_bound > cut else rank.count_kept(self.svd[1], cut)

    def check(self, options: Options, constrained: bool) -> None:
        """Raise where the options do not suit these factors, whatever the right side."""
        if options.damp and options.method not in ("auto", "svd"):
            raise ValueError(f'damp needs method "auto" or "svd", but method is {options.method!r}')
        if options.method == "normal" and options.whole_over_part == 1 and self._normal_equations.status == OK:
            return
        if (constrained or options.method in ("normal", "qr")) and self.rank(options) < prod(self.cols):
            if constrained:
                raise SingularEquationError("constraint needs factors of full column rank")
            ratios = [s[-1] / s[0] if len(s) == n and s[0] else 0 for s, n in zip(self.svd[1], self.cols, strict=True)]
            worst = int(np.argmin(ratios))
            alone = ratios[worst] <= options.cut(self.factors)
            raise rank.rank_deficient(f"factors[{worst}]" if alone else "the product of the factors", options.method)

    def solve(
        self, b: Array, options: Options, check_finite: bool, constraint: "Constraint | None" = None
    ) -> LstsqResult:
        """Solve for a right side of the factors' type."""
        on_grid, trailing = read_grid(b, self.rows)
        shape = grid_shape(self.cols, on_grid, trailing)
        if 0 in (b.size, *shape):
            if constraint is not None and 0 not in shape:
                raise ValueError("constraint needs factors of full column rank, but they have no rows")
            return rank.filled_result(shape, b.dtype, 0, frobenius(b))
        if not (self.finite and is_finite(b)):
            if check_finite:
                require_finite({**name_factors(self.factors), "b": b})
            return rank.filled_result(shape, b.dtype, np.nan, np.nan)
        self.check(options, constraint is not None)
        b, b_exponent = in_safe_range(b.reshape(prod(self.rows), -1))
        exponent, kept, residual_norm = -self.exponent, prod(self.cols), None
        if options.method == "normal":
            x = self._by_normal_equations(b)
        elif (
            options.method == "qr"
            or constraint is not None
            or (options.method == "auto" and not options.damp and self._rcond_bound > options.cut(self.factors))
        ):
            x, residual_norm = self._by_qr(b)
        else:
            x, exponent = self._apply_pseudoinverse(b, options)
            kept = self.rank(options)
        if constraint is not None:
            x, shift = constraint.impose(x, exponent + b_exponent, self.qr[1])
            exponent, residual_norm = exponent + shift, None
        if residual_norm is None:
            residual_norm, shift = self._residual_norm(x, exponent + self.exponent, b)
        else:
            shift = 0
        return LstsqResult._adopt(
            x=restored(x, exponent + b_exponent).reshape(shape),
            residual_norm=scaled_number(residual_norm, b_exponent + shift),
            rank=kept,
        )

    def _residual_norm(self, x: Array, exponent: int, b: Array) -> tuple[float, int]:
        """‖K x 2^exponent − b‖ over a power of two, and that power."""
        residual = apply_to_columns(self.factors, x)
        shift = max(exponent, 0)
        shifted(residual, exponent - shift, in_place=True)
        residual -= shifted(b, -shift) if shift else b
        return frobenius(residual), shift

    def _apply_pseudoinverse(self, b: Array, options: Options) -> tuple[Array, int]:
        left, values, right = self.svd
        y = apply_to_columns(left, b)
        exponent = rank.apply_filter(values, y, self.exponent, options, options.cut(self.factors))
        return apply_to_columns(right, y), exponent

    def _by_qr(self, b: Array) -> tuple[Array, float | None]:
        y = apply_to_columns(self.qr[0], b)
        whole, inside = frobenius(b), frobenius(y)
        outside = max((whole - inside) * (whole + inside), 0) ** 0.5
        x = factor_and_solve(self.qr[1], [UPPER] * len(self.rows), y, b.shape[1], False)
        return x, outside if outside >= _SMALLEST_SUBTRACTED_RESIDUAL * whole else None

    @cached_property
    def _normal_equations(self) -> KronFactorization:
        grams = [product(adjoint(factor), factor) for factor in self.factors]
        for i, gram in enumerate(grams):
            values = eigvalsh(gram, check_finite=False)
            if not values[0] > max(self.factors[i].shape) * epsilon(gram.dtype) * values[-1]:
                raise rank.rank_deficient(f"factors[{i}]", "normal")
        return KronFactorization(grams, [POSITIVE_DEFINITE] * len(grams))

    def _by_normal_equations(self, b: Array) -> Array:
        y = apply_to_columns([adjoint(x) for x in self.factors], b)
        return solve_with(self._normal_equations, y, b.shape[1], False)


class Constraint:
    """(B₁⊗…⊗B_d) x = g, on the row spaces of the Bᵢ."""

    def __init__(self, factors: Sequence[Array], g: Array, cols: Sequence[int], columns: int) -> None:
        if len(factors) != len(cols):
            raise ValueError(f"constraint must have {len(cols)} factors, as the problem has, but has {len(factors)}")
        for (name, factor), n in zip(name_factors(factors, "constraint[0]").items(), cols, strict=True):
            require_shape(name, factor, (len(factor), n), "factors")
        trailing = read_grid(g, [len(factor) for factor in factors], "constraint[1]")[1]
        if prod(trailing) not in (1, columns):
            raise ValueError(f"constraint[1] must have one right side or {columns}, as b has, but has shape {g.shape}")
        self.whole = KronLeastSquares(factors)
        self.g, self.g_exponent = normalized(g.reshape(prod(self.whole.rows), prod(trailing)))

    def impose(self, x: Array, exponent: int, triangles: Sequence[Array]) -> tuple[Array, int]:
        """Move the free solution x·2^exponent onto the constraint, by the step that is shortest in the norm of R.

        Return the new x, and the power of two that is to be added to its exponent.
        """
        if not self.g.size:
            return x, 0
        if not (self.whole.finite and is_finite(self.g)):
            return np.full_like(x, np.nan), 0
        g_exponent = self.g_exponent - self.whole.exponent - exponent
        shift = max(g_exponent, 0) if self.g.any() else 0
        x, g = shifted(x, -shift, in_place=True), shifted(self.g, g_exponent - shift)
        cut = Options("svd", 0, None).cut(self.whole.factors)
        steps = [_shortest_step(factor, r, cut) for factor, r in zip(self.whole.factors, triangles, strict=True)]
        size = frobenius(x)
        for _ in range(3):  # the later passes regain what R's condition cost the constraint
            x += apply_to_columns(steps, g - apply_to_columns(self.whole.factors, x))
        size = max(size, frobenius(x)) * prod(map(frobenius, self.whole.factors)) + frobenius(g)
        if frobenius(g - apply_to_columns(self.whole.factors, x)) > 10 * cut * size:
            raise SingularEquationError("constraint cannot be met: its right side is not in the range of its matrix")
        return x, shift


def _shortest_step(b: Array, r: Array, cut: float) -> Array:
    """R⁻¹ (B R⁻¹)⁺, with the rank decided on B itself."""
    u, s, vh = thin_svd(b)
    kept = s > cut * s[0]
    if not kept.any():
        return np.zeros_like(b.T)
    q, t = qr(solve_triangular(r, adjoint(vh[kept]), trans="C"), mode="economic")
    return solve_triangular(r, product(q, solve_triangular(t, adjoint(u[:, kept] / s[kept]), trans="C")))


def promote_problem(
    factors: Any, b: Any, constraint: Any, options: Options, check_finite: bool, lazy_b: Any = None
) -> tuple[list[Array], Array, Constraint | None]:
    """Promote all arguments together. Where b only stands in for the type of `lazy_b`, that has the shape."""
    named = name_factors(as_sequence("factors", factors, "matrices"))
    count, extra = len(named), {}
    if constraint is not None:
        if not isinstance(constraint, tuple | list) or len(constraint) != 2:
            raise ValueError("constraint must be a pair (factors, g)")
        if options.damp or options.cond is not None:
            raise ValueError("constraint cannot be combined with damp or cond")
        named |= name_factors(as_sequence("constraint[0]", constraint[0], "matrices"), "constraint[0]")
        extra = {"constraint[1]": constraint[1]}
    arrays = dict(zip([*named, "b", *extra], promote({**named, "b": b, **extra}), strict=True))
    matrices, right = [as_matrix(name, arrays[name]) for name in named], arrays["b"]
    if constraint is None:
        return matrices, right, None
    if check_finite:
        require_finite(arrays)
    columns = prod(read_grid(right if lazy_b is None else lazy_b, [len(x) for x in matrices[:count]])[1])
    cols = [x.shape[1] for x in matrices[:count]]
    return matrices[:count], right, Constraint(matrices[count:], arrays["constraint[1]"], cols, columns)


def lstsq_kron(
    factors: Sequence[ArrayLike],
    b: ArrayLike,
    *,
    method: str = "auto",
    damp: float = 0.0,
    cond: float | None = None,
    constraint: tuple[Sequence[ArrayLike], ArrayLike] | None = None,
    check_finite: bool = True,
) -> LstsqResult:
    """Minimize ``‖(A₁ ⊗ … ⊗ A_d) x − b‖² + damp² ‖x‖²``.

    A solution always exists. It costs a QR factorization or an SVD of each factor, and two or three `kron_matmul`.

    Parameters
    ----------
    factors : sequence of (m_i, n_i) array_like
        The factors, in the order of `numpy.kron`.
    b : array_like
        Of shape (M,), (M, k), (m_1, …, m_d) or (m_1, …, m_d, k), with M = m_1 ⋯ m_d.
    method : {"auto", "normal", "qr", "svd"}
        "auto" is as accurate as "qr", and like "svd" gives the solution of minimum norm where there are many.
        "normal" squares the condition number.
    damp : float
        The weight of Tikhonov's term. It needs "auto" or "svd".
    cond : float, optional
        Singular values of the whole product below ``cond * σmax`` count as zero. By default it is eps times the
        largest dimension of a factor, and nothing is cut where `damp` > 0. It needs "auto" or "svd".
    constraint : (factors, g), optional
        Impose ``(B₁ ⊗ … ⊗ B_d) x = g``. It needs Aᵢ of full column rank, and neither `damp` nor `cond`.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.

    Returns
    -------
    LstsqResult
        With `x` in the same form as `b`, with n_i for m_i.

    Raises
    ------
    SingularEquationError
        If "normal" or "qr" meets a rank-deficient problem, or the constraint cannot be met.

    Examples
    --------
    >>> line = [[1, 0], [1, 1], [1, 2]]
    >>> kronfast.lstsq_kron([line, line], [[1, 3, 5], [4, 10, 16], [7, 17, 27]]).x
    array([[1., 2.],
           [3., 4.]])
    """
    options = rank.read_options(method, damp, cond)
    matrices, right, imposed = promote_problem(factors, b, constraint, options, check_finite)
    return KronLeastSquares(matrices).solve(right, options, check_finite, imposed)
