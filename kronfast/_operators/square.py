"""What Kron and KronSum share as square matrices: solves, inverses and spectra."""

from functools import cached_property
from math import prod
from operator import methodcaller
from typing import Any, Self

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.sparse.linalg import LinearOperator

from kronfast._common import errors
from kronfast._common.decisions import is_hermitian
from kronfast._common.dense import epsilon, frobenius, general_eigen, in_safe_range, restored, shifted
from kronfast._common.grids import combined
from kronfast._common.inputs import is_finite, name_factors, read_grid, require_finite
from kronfast._common.types import Array, Matrix
from kronfast._operators.base import GridOperator, Structured, plain_number
from kronfast._operators.shifted import ShiftedSystem

_MOST_REFINEMENTS = 3


def read_shift(shift: Any) -> complex:
    number = plain_number("shift", shift)
    if not np.isfinite(number):
        raise ValueError(f"shift must be finite, but is {number}")
    return number


class SquareStructured(Structured):
    """A Kronecker product or sum. Its eigenvalues are `_operation` of the factors'."""

    _operation: np.ufunc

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
        return self._conjugate_transpose._apply(x)

    def _rmatmat(self, x: Array) -> Array:
        return self._conjugate_transpose._apply(x)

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
        shift, orders = read_shift(shift), self._require_square()
        if shift:
            self._require_plain("a shift")
        operator, right = self._promoted(b, shift)
        columns = prod(read_grid(right, orders)[1])
        if not right.size:
            return right.copy()
        x = operator._solve_directly(right, columns, shift, check_finite)
        if x is not None:
            return x
        if not (self._is_finite and is_finite(right)):
            if check_finite:
                require_finite({**self._named_matrices(), "b": right})
            return np.full(right.shape, np.nan, right.dtype)
        return operator._solve_by_bases(right.reshape(-1, columns), shift).reshape(right.shape)

    def _solve_by_bases(self, b: Array, shift: complex) -> Array:
        system = self._system
        condition = system.condition(shift)
        b, b_exponent = in_safe_range(b)
        x, exponent = system.solve(b, shift)
        ill_conditioned = not condition < errors.condition_limit(b.dtype)
        # Bases that are not unitary can lose accuracy, which the residual shows and refinement regains.
        for _ in range(0 if system.unitary or ill_conditioned else _MOST_REFINEMENTS):
            with np.errstate(all="ignore"):
                residual = self._apply(x)
                residual += shift * x if shift else 0
                shifted(residual, exponent, in_place=True)
                residual -= b
            if not epsilon(b.dtype) * frobenius(b) < frobenius(residual) < np.inf:
                break
            residual = system.solve(residual, shift)[0]
            x -= residual
            if frobenius(residual) <= epsilon(b.dtype) ** 0.75 * frobenius(x):
                break
        restored(x, exponent + b_exponent)
        if ill_conditioned:
            errors.warn(errors.ill_conditioned("the system", condition))
        return x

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
        self._require_square()
        if shift := read_shift(shift):
            self._require_plain("a shift")
        return Inverse(self, shift)

    def slogdet(self, *, shift: complex = 0) -> tuple[Any, Any]:
        """Return the sign and the logarithm of the absolute determinant of ``K + shift·I``, without overflow.

        Parameters
        ----------
        shift : number

        Returns
        -------
        sign, logabsdet : scalar
            As `numpy.linalg.slogdet` gives them.
        """
        self._require_square()
        if shift := read_shift(shift):
            self._require_plain("a shift")
        require_finite(self._named_matrices())
        sign, logarithm = self._slogdet(shift) if self.shape[0] else (1, 0)
        dtype = self._type_with(shift)
        return dtype.type(sign if dtype.kind == "c" else round(sign.real)), np.finfo(dtype).dtype.type(logarithm)

    def _slogdet(self, shift: complex) -> tuple[complex, float]:
        return self._system.slogdet(shift)

    def _spectral_factors(self) -> list[Array]:
        self._require_square()
        self._require_plain("the spectrum")
        return self._finite_factors()

    def _spectrum(self, pairs: list[tuple[Array, Array]]) -> tuple[Array, Any]:
        from kronfast._operators.kron import Kron

        return combined([values for values, _ in pairs], self._operation), Kron(*(vectors for _, vectors in pairs))

    def eigvals(self) -> Array:
        """Return the complex eigenvalues, unsorted, in Kronecker order."""
        return combined([general_eigen(x, vectors=False)[0] for x in self._spectral_factors()], self._operation)

    def eig(self) -> tuple[Array, Any]:
        """Return the eigenvalues in the order of `eigvals`, and the unit eigenvectors as a `Kron`."""
        return self._spectrum([general_eigen(x, vectors=True) for x in self._spectral_factors()])

    def eigh(self) -> tuple[Array, Any]:
        """Return the real eigenvalues for Hermitian factors, unsorted, and the orthonormal eigenvectors as a `Kron`."""
        factors = self._spectral_factors()
        for name, factor in name_factors(factors).items():
            if not is_hermitian(factor):
                raise LinAlgError(f"eigh needs Hermitian factors, but {name} is not Hermitian")
        return self._spectrum([linalg.eigh(x) if x.size else (x.diagonal().real, x) for x in factors])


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
