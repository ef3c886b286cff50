"""The Kronecker sum as an operator."""

from collections.abc import Iterator, Sequence
from functools import partial
from math import fsum, prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from kronfast._common import errors
from kronfast._common.caching import cached_property
from kronfast._common.decisions import are_adjoint, is_hermitian
from kronfast._common.dense import adjoint, hermitian_part, normalized, product, shifted
from kronfast._common.errors import SingularEquationError
from kronfast._common.exponential import exponential
from kronfast._common.grids import combined
from kronfast._common.inputs import as_array, as_sequence, is_finite, name_factors, read_grid, require_shape
from kronfast._common.memory import require_memory
from kronfast._common.reduction import Reduced, central_exponent, schur_reduction, schur_reductions
from kronfast._common.threads import on_team
from kronfast._common.types import Array, DType, Matrix
from kronfast._common.wide import HARMLESS_GAIN, Wide
from kronfast._equations import family
from kronfast._kernels.bindings.constants import GENERALIZED, OK, POSITIVE_DEFINITE, SINGULAR, UNSTRUCTURED
from kronfast._kernels.bindings.equations import EquationBatch, Factorization
from kronfast._kronecker import factorization
from kronfast._kronecker.products import apply_factors, multiply_axis
from kronfast._operators.base import read_matrices
from kronfast._operators.determinants import slogdet_of_product
from kronfast._operators.kron import Kron
from kronfast._operators.shifted import ShiftedSystem, no_solution
from kronfast._operators.square import SquareStructured


def _exponentials(factors: Sequence[Array]) -> list[Wide]:
    parts = [exponential(x) for x in factors]
    total = fsum(part.exponent.max() for part in parts)
    for i, part in enumerate(parts):
        if total - part.exponent.max() > HARMLESS_GAIN and part.exponent.min() < np.finfo(float).minexp:
            parts[i] = exponential(factors[i], keep_tiny=True)
    return parts


def _moves_into_range(factors: Sequence[Wide], dtype: DType) -> list[float]:
    """Exponents that sum to zero, to take out of the factors of a product so that they fit the type if it does."""
    info, tops = np.finfo(dtype), np.array([x.exponent.max() for x in factors])
    # How far below its largest entry each factor has entries that show in the product.
    depths = tops - [x.exponent.min(where=x.mantissa != 0, initial=top) for x, top in zip(factors, tops, strict=True)]
    depths = np.clip(depths, 0, max(fsum(tops) - info.minexp, 0))
    if (tops < info.maxexp).all() and (tops - depths > info.minexp - len(factors) - 1).all():
        return [0.0] * len(factors)
    centres = tops - depths // 2
    share, rest = divmod(fsum(centres), len(factors))
    return [centre - share - (i < rest) for i, centre in enumerate(centres)]


class KronSum(SquareStructured):
    """The matrix ``A₁ ⊗ I ⊗ … + I ⊗ A₂ ⊗ … + …`` as a `scipy.sparse.linalg.LinearOperator`, kept as its factors.

    It is nonsingular exactly where no sum of one eigenvalue from each factor is zero. A product costs N Σ n_i
    multiplications, and a solve two to six times that once the factors are decomposed. ``KronSum(A, B)`` is
    ``scipy.sparse.kronsum(B, A)``.

    Parameters
    ----------
    *factors : (n_i, n_i) array_like
        The factors, in the order of `numpy.kron`. They are copied, and sparse ones stay sparse in products.
    mass : sequence of (n_i, n_i) array_like, optional
        What stands for the identities: ``mass=(M, N)`` gives A ⊗ N + M ⊗ B, as finite elements do. Then `expm`, the
        spectrum and a shift have no structured form, and raise.

    Examples
    --------
    >>> laplacian = kronfast.KronSum([[2, -1], [-1, 2]], [[2, -1], [-1, 2]])
    >>> laplacian.solve(np.ones((2, 2)))
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """

    __module__ = "kronfast"

    def __init__(self, *factors: ArrayLike, mass: Sequence[ArrayLike] | None = None) -> None:
        masses = {} if mass is None else name_factors(as_sequence("mass", mass, "matrices"), "mass")
        if masses and len(masses) != len(factors):
            raise ValueError(f"mass must have one matrix for each of {len(factors)} factors, but has {len(masses)}")
        matrices = tuple(read_matrices("KronSum", factors, masses))
        order = prod(x.shape[0] for x in matrices[: len(factors)])
        self._freeze(
            matrices[0].dtype, (order, order), factors=matrices[: len(factors)], _mass=matrices[len(factors) :]
        )
        for name, matrix, n in zip(masses, self._mass, self._require_square(), strict=False):
            require_shape(name, matrix, (n, n), "its factor")

    def _keywords(self) -> dict[str, Any]:
        return {"mass": self._mass} if self._mass else {}

    def _combined(self, values: Sequence[Array]) -> Array:
        return combined(values, np.add)

    def _require_plain(self, what: str) -> None:
        if self._mass:
            raise ValueError(f"with mass, {what} has no structured form, because the terms no longer commute")

    def _scaled(self, number: complex) -> "KronSum":
        return KronSum(*(x * number for x in self.factors), **self._keywords())

    def __add__(self, other: Any) -> Any:
        if (
            isinstance(other, KronSum)
            and not (self._mass or other._mass)
            and self._require_square() == other._require_square()
        ):
            return KronSum(*(x + y for x, y in zip(self.factors, other.factors, strict=True)))
        return super().__add__(other)

    def _terms(self) -> Iterator[list[Matrix]]:
        others = self._mass or [sparse.identity(x.shape[0], x.dtype, "csr") for x in self.factors]
        return ([*others[:i], x, *others[i + 1 :]] for i, x in enumerate(self.factors))

    def _apply(self, x: Any) -> Array:
        operator, right = self._promoted(x)
        orders = self._require_square()
        grid = np.ascontiguousarray(right).reshape(*orders, prod(read_grid(right, orders)[1]))
        total = np.zeros(grid.shape, right.dtype)
        for axis, term in enumerate(operator._terms() if self._mass else operator.factors):
            total += (
                apply_factors(term, grid, grid.shape, grid.shape[-1]) if self._mass else multiply_axis(term, grid, axis)
            )
        return total.reshape(right.shape)

    def toarray(self) -> Array:
        """Form the matrix."""
        require_memory((2, *self.shape), self.dtype)
        total = np.zeros(self.shape, self.dtype)
        for term in self._terms():
            total += Kron(*term).toarray()
        return total

    def trace(self) -> Any:
        """Return the sum of the diagonal."""
        return self.dtype.type(sum(Kron(*term).trace() for term in self._terms()))

    def diagonal(self) -> Array:
        """Return the diagonal."""
        return sum((Kron(*term).diagonal() for term in self._terms()), np.zeros(1, self.dtype))

    @on_team
    def expm(self) -> Kron:
        """Return the exponential, which is the `Kron` of the factors' exponentials."""
        self._require_plain("expm")
        factors = self._finite_factors()
        if not self.shape[0]:
            return Kron(*factors)
        parts = _exponentials([x.astype(np.result_type(x, float)) for x in factors])
        with np.errstate(over="ignore"):
            moves = _moves_into_range(parts, self.dtype)
            results = [part.narrowed(move).astype(self.dtype) for part, move in zip(parts, moves, strict=True)]
        if not all(map(is_finite, results)):
            raise linalg.LinAlgError(f"the exponential overflows {self.dtype}; shift a factor by a multiple of I")
        pairs = zip(factors, results, strict=True)
        return Kron(*(hermitian_part(result) if are_adjoint(x, x, x.dtype) else result for x, result in pairs))

    @cached_property
    def _dense_mass(self) -> list[Array]:
        return [as_array(name, x) for name, x in name_factors(self._mass, "mass").items()]

    @cached_property
    def _is_definite(self) -> bool:
        """Whether every pencil is Hermitian with a positive definite mass, and so has a basis of eigenvectors."""
        factored = factorization.factor(self._dense_mass, [POSITIVE_DEFINITE] * len(self._mass))
        return factored.status == OK and all(map(is_hermitian, self._dense_factors()))

    @cached_property
    def _system(self) -> ShiftedSystem:
        factors = self._dense_factors()
        masses = [normalized(x) for x in self._dense_mass]
        offsets = [exponent for _, exponent in masses] or [0] * len(factors)
        room = np.finfo(self.dtype).maxexp // 2
        centres = [central_exponent(x, room) - offset for x, offset in zip(factors, offsets, strict=True) if x.any()]
        exponent = max(centres, default=0)
        factors = [shifted(x, -exponent - offset) for x, offset in zip(factors, offsets, strict=True)]
        if masses:
            reduced = [self._reduce_pencil(i, x, masses[i][0]) for i, x in enumerate(factors)]
        else:
            reduced = schur_reductions(name_factors(factors), keep_real=len(factors) <= 2)
        operator = KronSum(*factors, mass=[x for x, _ in masses] or None)
        return ShiftedSystem(operator, reduced, exponent + sum(offsets), is_sum=True)

    def _reduce_pencil(self, index: int, a: Array, mass: Array) -> Reduced:
        if self._is_definite:
            # With M = L Lᴴ, the pencil is L (L⁻¹ A L⁻ᴴ, I) Lᴴ.
            divide = partial(linalg.solve_triangular, linalg.cholesky(mass, lower=True), lower=True)
            reduced = schur_reduction(f"factors[{index}]", hermitian_part(divide(adjoint(divide(a)))), keep_real=False)
            vectors = divide(reduced.basis, trans="C")
            return reduced._replace(basis=vectors, inverse=adjoint(vectors), unitary=False)
        factored = factorization.factor([mass], [UNSTRUCTURED])
        if factored.status != OK:
            raise SingularEquationError(
                f"mass[{index}] is singular to working precision, which only a solve with two factors allows"
            )
        inverse = factorization.solve_with(factored, np.eye(len(a), dtype=a.dtype), len(a), False)
        reduced = schur_reduction(f"factors[{index}]", product(inverse, a), keep_real=False)
        return reduced._replace(inverse=product(reduced.inverse, inverse.astype(reduced.inverse.dtype)), unitary=False)

    @cached_property
    def _pencils(self) -> tuple[Sequence[Array], Factorization]:
        """A X Nᵀ + M X Bᵀ = C, as a generalized Sylvester equation."""
        (a, b), (m, n) = self._dense_factors(), self._dense_mass
        coefficients = a, m, n.T, b.T
        return coefficients, Factorization(GENERALIZED, coefficients)

    @cached_property
    def _alone(self) -> Kron:
        return Kron(*self.factors)

    def _solve_directly(self, b: Array, columns: int, shift: complex, check_finite: bool) -> Array | None:
        if len(self.factors) == 1 and not shift:
            return self._alone.solve(b, check_finite=check_finite)
        if len(self._mass) != 2 or not (self._is_finite and np.isfinite(b).all()) or self._is_definite:
            return None
        return self._solve_by_pencils(b.reshape(*self._require_square(), columns)).reshape(b.shape)

    def _solve_by_pencils(self, b: Array) -> Array:
        coefficients, factored = self._pencils
        stack = np.moveaxis(b, 2, 0)
        batch = EquationBatch(GENERALIZED, coefficients, stack, factored=factored)
        if (status := batch.solve()) == SINGULAR:
            raise no_solution()
        if status != OK:
            batch.revisit(int(np.argmax(batch.statuses == status)))
            errors.report(family.explain_numerically(status, batch, "the system", b.dtype))
        return np.moveaxis(batch.solution, 0, 2)

    def _slogdet(self, shift: complex) -> tuple[complex, float]:
        if len(self._mass) == 1:
            return slogdet_of_product(name_factors(self._dense_factors()))
        level = self._levelled or self
        sign, logarithm = level._system.slogdet(shift)
        if not self._mass:
            return sign, logarithm
        masses = name_factors([normalized(x)[0] for x in level._dense_mass], "mass")
        mass_sign, mass_logarithm = slogdet_of_product(masses)
        return sign * mass_sign, logarithm + mass_logarithm
