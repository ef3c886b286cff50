"""Least squares with a Khatri-Rao matrix: the problem of a diagonal unknown."""

from collections.abc import Sequence
from copy import copy
from functools import partial, reduce
from math import ceil, inf, log, prod
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh, get_lapack_funcs, qr_multiply

from kronfast._common.caching import cached_property
from kronfast._common.decisions import is_negligible
from kronfast._common.decompositions import thin_qr
from kronfast._common.dense import adjoint, epsilon, frobenius, product, scaled_number
from kronfast._common.inputs import is_finite, name_factors, promote_factors, read_grid, require_finite, require_shape
from kronfast._common.results import LstsqResult
from kronfast._common.scaling import times_powers
from kronfast._common.threads import on_team
from kronfast._common.types import Array, Matrix
from kronfast._kernels.bindings.constants import condition_limit
from kronfast._kronecker import rank
from kronfast._kronecker.khatri_rao_products import equilibrated, plain_adjoint_product, plain_gram, plain_product
from kronfast._kronecker.lstsq_factor import Factor, ratio, unit_diagonal
from kronfast._kronecker.orthogonal import connected_groups, is_graded, separating_qr, stiff_compression
from kronfast._kronecker.products import apply_to_columns, khatri_rao
from kronfast._kronecker.pseudoinverse import ByFactors, ByFilter, Solver, pseudoinverse, refine_if_consistent
from kronfast._kronecker.ranges import column_sizes, columns_in_range, norm_of_difference, scaled_back, scaled_norm
from kronfast._kronecker.rank import Options

#: Refinement of the normal equations gains a factor of about eps·cond(KᴴK) a step. Up to this it is quick and sure.
_SLOWEST_REFINEMENT = 1e-3
#: The gain is taken to be this much less, where steps are counted in advance.
_CAUTION = 10
_MOST_REFINEMENTS = 6
#: Rows that join the running triangle at a time, in units of its order. Refactoring it then adds a quarter.
_ROWS_PER_BLOCK = 4


def require_equal_columns(factors: Sequence[Matrix]) -> None:
    for name, factor in name_factors(factors).items():
        require_shape(name, factor, (factor.shape[0], factors[0].shape[1]), "factors[0]")


class _Cholesky(NamedTuple):
    """Of a Gram matrix at a diagonal of ones. `rcond` is a 1-norm estimate, and 0 where it is not positive definite."""

    matrix: Array
    norms: Array
    triangle: Array
    rcond: float

    @classmethod
    def of(cls, gram: Array) -> "_Cholesky":
        matrix, norms = unit_diagonal(gram)
        potrf, pocon = get_lapack_funcs(("potrf", "pocon"), (matrix,))
        triangle, failed = potrf(matrix)
        rcond = 0.0 if failed else float(pocon(triangle, np.abs(matrix).sum(0).max())[0])
        return cls(matrix, norms[:, None], triangle, rcond)

    def solve(self, rhs: Array) -> Array:
        return get_lapack_funcs("potrs", (self.triangle,))(self.triangle, rhs / self.norms)[0] / self.norms


class KhatriRaoLeastSquares:
    """K = (factors[0] ⊙ factors[1] ⊙ …)·2^powers, with columns of size one, and its Gram matrix once it is needed."""

    def __init__(self, factors: Sequence[Array], name: str = "the Khatri-Rao product of factors") -> None:
        self._given, self._name = factors, name
        self.finite = all(map(is_finite, factors))
        self.factors, self.powers = equilibrated(factors)
        # Every sum runs over the rows of one factor.
        self._sources, self._rows = self.factors, sum(map(len, factors))

    def compressed(self) -> tuple[list[Array], Self]:
        """Orthonormal rows Qᵢᴴ, and the problem that has the same solution for the right side (Q₁ᴴ ⊗ …) b."""
        compress = stiff_compression if self._is_stiff else separating_qr
        pairs = [compress(x) if len(x) > x.shape[1] else (np.eye(len(x), dtype=x.dtype), x) for x in self.factors]
        small = copy(self)
        small.factors = [r for _, r in pairs]
        return [adjoint(q) for q, _ in pairs], small

    @cached_property
    def _is_stiff(self) -> bool:
        """Whether the rows of K differ so much in size that a QR factorization needs pivots."""
        sizes = [column_sizes(x.T) for x in self._sources]
        return is_graded(np.prod([(s.min(where=s > 0, initial=1), s.max()) for s in sizes], axis=0, dtype=float))

    @cached_property
    def _gram(self) -> Array:
        return plain_gram(self.factors)

    @cached_property
    def _undamped(self) -> _Cholesky:
        return _Cholesky.of(self._gram)

    @property
    def _rounding(self) -> float:
        return rank.rounding_level(self._rows, self.factors[0].dtype)

    @property
    def condition_bound(self) -> float:
        """A cheap and cautious value of the condition with equilibrated columns."""
        return _CAUTION * self._undamped.rcond**-0.5 if self._undamped.rcond > self._rounding else inf

    def solve(self, b: Array, options: Options, check_finite: bool) -> LstsqResult:
        """Solve for a right side of the factors' type."""
        n = self.factors[0].shape[1]
        shape = (n, *read_grid(b, [len(factor) for factor in self.factors])[1])
        if not (b.size and n):
            return rank.filled_result(shape, b.dtype, 0, frobenius(b))
        if not (self.finite and is_finite(b)):
            if check_finite:
                require_finite({**name_factors(self._given), "b": b})
            return rank.filled_result(shape, b.dtype, np.nan, np.nan)
        b, b_powers = columns_in_range(b.reshape(-1, prod(shape[1:])))
        # x·2^(powers − units) is the solution. Damping that dwarfs a column is left to the SVD, which scales it.
        units, powers = self.powers, b_powers
        solve: Solver | None = None
        moderate = scaled_number(options.damp, -int(self.powers.min())) < 1 / epsilon(b.dtype)
        if options.method == "normal" and moderate:
            x, kept = self._by_normal_equations(b, options.damp)
        elif moderate and self._is_far_from_deficient(options.cond):
            x, kept, solve = self._by_refinement(b, options.damp), n, partial(self._by_refinement, damp=0)
        else:
            x, units, inverse, solve = self._by_orthogonal_factors(b, options)
            powers, kept = powers + inverse.shift, inverse.rank
        factors = [times_powers(self.factors[0], self.powers - units), *self.factors[1:]]
        residual_norm = norm_of_difference(plain_product(factors, x), powers, b, b_powers)
        if solve and not options.damp:
            share = ratio(residual_norm, scaled_norm(b, b_powers))
            if refine_if_consistent(factors, plain_product, solve, b, x, [n], share):
                residual_norm = norm_of_difference(plain_product(factors, x), powers, b, b_powers)
        x = scaled_back(x, powers - units[:, None])
        return LstsqResult._adopt(x=x.reshape(shape), residual_norm=residual_norm, rank=kept)

    def _is_far_from_deficient(self, cond: float | None) -> bool:
        if not self._undamped.rcond * _SLOWEST_REFINEMENT > epsilon(self._gram.dtype):
            return False
        cut = self._rounding
        if cond is not None:  # which is a share of σmax in the caller's units
            norms = self._undamped.norms
            cut = scaled_number(cond * ratio(norms.max(), norms.min()), int(np.ptp(self.powers)))
        return self.condition_bound * cut < 1

    def _damped(self, damp: float) -> tuple[_Cholesky, Array | float]:
        """The factor of KᴴK + damp² I, and that second term's diagonal, in the units of `factors`."""
        if not damp:
            return self._undamped, 0.0
        squares = (np.ldexp(damp, -self.powers) ** 2).astype(self._gram.real.dtype)
        return _Cholesky.of(self._gram + np.diag(squares)), squares[:, None]

    def _by_normal_equations(self, b: Array, damp: float) -> tuple[Array, int]:
        cholesky, kept = self._damped(damp)[0], len(self._gram)
        if not self._is_far_from_deficient(None):
            # The Gram matrix shows no singular value below the square root of its own rounding.
            values = eigvalsh(self._undamped.matrix, check_finite=False)
            kept = int(np.count_nonzero(values > self._rounding * values[-1]))
        if not cholesky.rcond or (kept < len(self._gram) and not damp):
            raise rank.rank_deficient(self._name, "normal")
        if cholesky.rcond * condition_limit(b.dtype) < _CAUTION:
            values = eigvalsh(cholesky.matrix, check_finite=False)
            rank.warn_if_ill_conditioned(ratio(values[-1], values[0]), b.dtype)
        return cholesky.solve(plain_adjoint_product(self.factors, b)), kept

    def _by_refinement(self, b: Array, damp: float) -> Array:
        """The corrected normal equations, which are as accurate as QR once the corrections stop mattering.

        A norm of the step cannot tell when that holds for the small entries of x. So the steps that bring the error
        to eps·cond(K) are counted in advance, and a norm may only ask for more.
        """
        cholesky, squares = self._damped(damp)
        eps, rcond = epsilon(b.dtype), cholesky.rcond
        fewest = ceil(log(eps / rcond**0.5) / log(_CAUTION * eps / rcond)) - 1
        x = cholesky.solve(plain_adjoint_product(self.factors, b))
        for count in range(1, _MOST_REFINEMENTS + 1):
            residual = plain_product(self.factors, x)
            residual -= b
            step = cholesky.solve(plain_adjoint_product(self.factors, residual) + squares * x)
            x -= step
            if count >= fewest and is_negligible(step, column_sizes(x), rcond):  # the next would be below eps·‖x‖
                break
        return x

    def _by_orthogonal_factors(self, b: Array, options: Options) -> tuple[Array, Array, ByFactors | ByFilter, Solver]:
        """x, the exponents of its rows' units, the pseudoinverse of R, and the map from any other b to its x."""
        r, y = _triangularize_blocks(self.factors, b, self._is_stiff)
        factor = Factor(r, self.powers, self._rows, self._name, reduced=True)
        if options.method == "qr" and not options.damp and (factor.is_wide or not factor.is_whole):
            raise rank.rank_deficient(self._name, "qr")
        inverse = pseudoinverse([factor], options)
        inverse.warn(self._sources)
        x = inverse.from_projection(product(inverse.left[0], y))
        units = np.broadcast_to(inverse.powers[0], len(x)).astype(np.intc)

        def solve(rhs: Array) -> Array:
            return inverse.from_projection(
                product(inverse.left[0], _triangularize_blocks(self.factors, rhs, self._is_stiff)[1])
            )

        return x, units, inverse, solve


def _triangularize_blocks(factors: Sequence[Array], b: Array, stiff: bool) -> tuple[Array, Array]:
    """The same as `_triangularize` for each group of columns that shares no row with the others, on its own rows."""
    if all(x.all() for x in factors):
        return _triangularize(factors, b, stiff)
    n, grid = factors[0].shape[1], b.reshape(*map(len, factors), -1)
    overlaps = [product(mask.T, mask) > 0 for mask in ((x != 0).astype(np.float32) for x in factors)]
    blocks = []
    for _, cols in connected_groups(reduce(np.logical_and, overlaps)):
        rows = [np.flatnonzero(x[:, cols].any(1)) for x in factors]
        own = b if prod(map(len, rows)) == len(b) else grid[np.ix_(*rows)].reshape(-1, b.shape[1])
        r, y = _triangularize([x[index[:, None], cols] for x, index in zip(factors, rows, strict=True)], own, stiff)
        placed = np.zeros((len(r), n), r.dtype)
        placed[:, cols] = r
        blocks.append((placed, y))
    # Rows of zeros stand for the rank that K lacks by its pattern alone.
    lacking = max(min(len(b), n) - sum(len(r) for r, _ in blocks), 0)
    blocks.append((np.zeros((lacking, n), b.dtype), np.zeros((lacking, b.shape[1]), b.dtype)))
    return np.vstack([r for r, _ in blocks]), np.vstack([y for _, y in blocks])


def _triangularize(factors: Sequence[Array], b: Array, stiff: bool) -> tuple[Array, Array]:
    """R and Qᴴb for K = QR. Each factor is compressed, and then they are merged in pairs, a block of rows at a time."""
    pairs = [(stiff_compression if stiff else thin_qr)(factor) for factor in factors]
    y, r = apply_to_columns([adjoint(q) for q, _ in pairs], b), pairs[0][1]
    n = r.shape[1]
    for _, following in pairs[1:]:
        y = y.reshape(len(r) * len(following), -1)
        merged, reduced = r[:0], y[:0]
        step = -(-_ROWS_PER_BLOCK * n // len(following))
        for start in range(0, len(r), step):
            rows = np.vstack([merged, khatri_rao(r[start : start + step], following)])
            rhs = np.vstack([reduced, y[start * len(following) : (start + step) * len(following)]])
            if stiff:
                q, merged = stiff_compression(rows)
                reduced = product(adjoint(q), rhs)
            else:  # Qᴴy is the adjoint of yᴴQ
                reduced, merged = qr_multiply(rows, adjoint(rhs), overwrite_a=True)
                reduced = adjoint(reduced)
        r, y = merged, reduced
    return r, y.reshape(len(r), -1)


@on_team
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
        As for `lstsq_kron`. The default treats the whole matrix as one factor of m_1 + … + m_d rows.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.

    Returns
    -------
    LstsqResult
        With `x` of shape (n,) or (n, k). Errors and warnings are those of `lstsq_kron`.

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
