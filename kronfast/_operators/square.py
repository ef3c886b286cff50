"""What Kron and KronSum share as square matrices: solves, inverses and spectra."""

from collections.abc import Sequence
from math import prod
from operator import methodcaller
from typing import Any, Self

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from kronfast._common.caching import cached_property
from kronfast._common.decisions import is_hermitian
from kronfast._common.decompositions import general_eigen, hermitian_eigen
from kronfast._common.dense import hermitian_part
from kronfast._common.inputs import as_array, is_finite, is_sparse, name_factors, promote, read_grid, require_finite
from kronfast._common.scaling import band_powers, rescaled
from kronfast._common.threads import on_team
from kronfast._common.types import Array, Matrix
from kronfast._kernels.bindings.constants import COMPUTED_SKEW_ULPS
from kronfast._operators.base import GridOperator, Structured, plain_number
from kronfast._operators.shifted import ShiftedSystem


def read_shift(shift: Any) -> complex:
    number = plain_number("shift", shift)
    if not np.isfinite(number):
        raise ValueError(f"shift must be finite, but is {number}")
    return number


class SquareStructured(Structured):
    """A Kronecker product or sum. Its eigenvalues are the factors', combined."""

    def _combined(self, values: Sequence[Array]) -> Array:
        raise NotImplementedError

    def _require_solvable_shape(self, shift: complex) -> list[int]:
        """Return the orders of the factors."""
        orders = self._require_square()
        if shift:
            self._require_plain("a shift")
        return orders

    @cached_property
    def _system(self) -> ShiftedSystem:
        raise NotImplementedError

    def _require_plain(self, what: str) -> None:
        """Raise where `what` has no structured form."""

    def _solve_directly(self, b: Array, columns: int, shift: complex, check_finite: bool) -> Array | None:
        """The solution, where there is a better way than through the Schur forms."""
        raise NotImplementedError

    def _named_matrices(self) -> dict[str, Matrix]:
        groups = {"factors": self.factors, **self._keywords()}
        return {name: x for group, matrices in groups.items() for name, x in name_factors(matrices, group).items()}

    @cached_property
    def _is_finite(self) -> bool:
        return all(map(is_finite, self._named_matrices().values()))

    @cached_property
    def _is_real(self) -> bool:
        return not any((x.data if is_sparse(x) else x).imag.any() for x in self._named_matrices().values())

    def _finite_factors(self) -> list[Array]:
        require_finite(self._named_matrices())
        return self._dense_factors()

    @cached_property
    def _conjugate_transpose(self) -> Self:
        return self._map(lambda x: x.conj().T)

    def _adjoint(self) -> Self:
        return self._conjugate_transpose

    def _transpose(self) -> Self:
        return self._conjugate_transpose if self.dtype.kind != "c" else self._map(lambda x: x.T)

    def _rmatvec(self, x: Array) -> Array:
        return self._conjugate_transpose._matvec(x)

    def _rmatmat(self, x: Array) -> Array:
        return self._conjugate_transpose._matmat(x)

    def solve(self, b: ArrayLike, *, shift: complex = 0, check_finite: bool = True) -> Array:
        """Solve ``(K + shift·I) x = b``. The factors are decomposed on the first call only, whatever the shift.

        Parameters
        ----------
        b : array_like
            Flat or grid-shaped, as for `solve_kron`, whose errors and warnings apply.
        shift : number
            It may be complex.
        check_finite : bool
            Whether NaN or Inf is an error. Otherwise the result is NaN.

        Returns
        -------
        ndarray
            In the shape of `b`.
        """
        shift = read_shift(shift)
        orders = self._require_solvable_shape(shift)
        right = promote({"the operator": np.empty(0, self._type_with(shift)), "b": b})[1]
        columns = prod(read_grid(right, orders)[1])
        if not right.size:
            return right.copy()
        if right.dtype.kind == "c" and not shift.imag and self._is_real:
            # The two parts are two right sides, so that the rounding of one cannot reach the other.
            parts = np.ascontiguousarray(right).reshape(-1, columns).view(right.real.dtype)
            x = self._in_type(parts.dtype)._solve_columns(parts, 2 * columns, shift, check_finite)
            return np.ascontiguousarray(x).view(right.dtype).reshape(right.shape)
        return self._in_type(right.dtype)._solve_columns(right, columns, shift, check_finite)

    def _solve_columns(self, b: Array, columns: int, shift: complex, check_finite: bool) -> Array:
        x = self._solve_directly(b, columns, shift, check_finite)
        if x is not None:
            return x
        if not (self._is_finite and is_finite(b)):
            if check_finite:
                require_finite({**self._named_matrices(), "b": b})
            return np.full(b.shape, np.nan, b.dtype)
        return self._solve_by_schur_forms(b.reshape(-1, columns), shift).reshape(b.shape)

    @on_team
    def _solve_by_schur_forms(self, b: Array, shift: complex) -> Array:
        return self._system.solve(b, shift)

    @on_team
    def inv(self, *, shift: complex = 0) -> LinearOperator:
        """Return ``(K + shift·I)⁻¹`` as an operator, which can be SciPy's preconditioner.

        Parameters
        ----------
        shift : number

        Returns
        -------
        LinearOperator
            A `Kron` for an unshifted `Kron` of dense factors. Any other calls `solve`.
        """
        self._require_solvable_shape(shift := read_shift(shift))
        return Inverse(self, shift)

    @on_team
    def slogdet(self, *, shift: complex = 0) -> tuple[Any, Any]:
        """Return the sign and the logarithm of the absolute determinant of ``K + shift·I``, without overflow.

        Parameters
        ----------
        shift : number

        Returns
        -------
        sign, logabsdet : scalar
            As `numpy.linalg.slogdet` gives them.

        Warns
        -----
        LinAlgWarning
            If the matrix is singular to working precision, but not exactly, so that its determinant has no digits.
        """
        self._require_solvable_shape(shift := read_shift(shift))
        require_finite(self._named_matrices())
        dtype = self._type_with(shift)
        sign, logarithm = self._in_type(dtype)._slogdet(shift) if self.shape[0] else (1, 0)
        return dtype.type(sign if dtype.kind == "c" else round(sign.real)), np.finfo(dtype).dtype.type(logarithm)

    def _slogdet(self, shift: complex) -> tuple[complex, float]:
        return (self._levelled or self)._system.slogdet(shift)

    @cached_property
    def _levelled(self) -> Self | None:
        """Where a band has a slope, which costs the eigenvalues their digits: a similar operator without it."""
        masses = [[as_array("mass", x) for x in group] for group in self._keywords().values()]
        pencils = list(zip(self._dense_factors(), *masses, strict=True))
        slopes = [band_powers(*pencil) for pencil in pencils]
        if all(p is None for p in slopes):
            return None
        for i, p in enumerate(slopes):
            pencils[i] = pencils[i] if p is None else tuple(rescaled(x, -p, p) for x in pencils[i])
        factors, *others = zip(*pencils, strict=True)
        return type(self)(*factors, **dict(zip(self._keywords(), others, strict=True)))

    def _spectral_factors(self) -> list[Array]:
        self._require_square()
        self._require_plain("the spectrum")
        return self._finite_factors()

    def _spectrum(self, pairs: list[tuple[Array, Array]]) -> tuple[Array, Any]:
        from kronfast._operators.kron import Kron

        return self._combined([values for values, _ in pairs]), Kron(*(vectors for _, vectors in pairs))

    @on_team
    def eigvals(self) -> Array:
        """Return the complex eigenvalues, unsorted, in Kronecker order."""
        return self._combined([general_eigen(x, vectors=False)[0] for x in self._spectral_factors()])

    @on_team
    def eig(self) -> tuple[Array, Any]:
        """Return the eigenvalues in the order of `eigvals`, and the unit eigenvectors as a `Kron`."""
        return self._spectrum([general_eigen(x, vectors=True) for x in self._spectral_factors()])

    @on_team
    def eigh(self) -> tuple[Array, Any]:
        """Return the real eigenvalues for Hermitian factors, unsorted, and the orthonormal eigenvectors as a `Kron`."""
        factors = self._spectral_factors()
        for name, factor in name_factors(factors).items():
            if not is_hermitian(factor, COMPUTED_SKEW_ULPS * len(factor) ** 0.5):
                raise LinAlgError(f"eigh needs Hermitian factors, but {name} is not Hermitian; eig takes any")
        return self._spectrum(
            [hermitian_eigen(hermitian_part(x)) if x.size else (x.diagonal().real, x) for x in factors]
        )


class Inverse(GridOperator):
    """(K + shift·I)⁻¹, applied by solves."""

    def __init__(self, operator: SquareStructured, shift: complex) -> None:
        self._freeze(operator._type_with(shift), operator.shape, _operator=operator, _shift=shift)

    def __reduce__(self) -> tuple[Any, ...]:
        return methodcaller("inv", shift=self._shift), (self._operator,)

    def __repr__(self) -> str:
        return f"<inverse of {self._operator!r}{f' + {self._shift}·I' if self._shift else ''}>"

    def _apply(self, x: Any) -> Array:
        return self._operator.solve(x, shift=self._shift, check_finite=False)

    def _adjoint(self) -> "Inverse":
        return Inverse(self._operator.H, self._shift.conjugate())
