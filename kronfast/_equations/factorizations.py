"""Equations that are factored once and solved for many right sides."""

from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from kronfast._common.dense import adjoint as adjoint_of
from kronfast._common.dense import estimate_one_norm, exponent_of, product, shifted
from kronfast._common.inputs import as_columns, as_matrix, cast, promote, promote_stacks, require_finite
from kronfast._common.results import frozen_copy
from kronfast._common.types import Array, DType
from kronfast._equations import family
from kronfast._kernels.bindings.constants import DISCRETE, OK
from kronfast._kernels.bindings.equations import EquationBatch, Factorization


class _Factored:
    """The coefficients, and their Schur or QZ forms in each type that a right side has asked for."""

    _equation: family.Equation
    _coefficients: dict[str, Array]
    _is_real: bool
    _by_type: dict[DType, tuple[dict[str, Array], Factorization | None]]

    def __init__(self, equation: family.Equation, arguments: dict[str, Any], check_finite: bool) -> None:
        named = promote_stacks(arguments, equation.advice)
        family.require_coefficients(equation, named)
        coefficients = {name: frozen_copy(as_matrix(name, x)) for name, x in named.items()}
        if check_finite:
            require_finite(coefficients)
        # With real coefficients, even in a complex type, the two parts of a right side are solved apart.
        is_real = not any(x.dtype.kind == "c" and x.imag.any() for x in coefficients.values())
        vars(self).update(_equation=equation, _coefficients=coefficients, _by_type={}, _is_real=is_real)
        self._factored_in(coefficients["a"].real.dtype if is_real else self._dtype)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for X of shape {self._shape}, {self._dtype}{', discrete' * self._discrete}>"

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._coefficients["a"]), len(self._coefficients.get("b", self._coefficients["a"]))

    @property
    def _dtype(self) -> DType:
        return self._coefficients["a"].dtype

    @property
    def _discrete(self) -> bool:
        return self._equation.form == DISCRETE

    def _factored_in(self, dtype: DType) -> tuple[dict[str, Array], Factorization | None]:
        if dtype not in self._by_type:
            named = {name: cast(x if dtype.kind == "c" else x.real, dtype) for name, x in self._coefficients.items()}
            roles = [named.get(role) for role in self._equation.roles]
            self._by_type[dtype] = named, family.factor(self._equation.form, roles) if all(self._shape) else None
        return self._by_type[dtype]

    def _solve(self, name: str, rhs: Any, check_finite: bool, on_error: str, **options: bool) -> Array:
        rhs = promote({"a": np.empty(0, self._dtype), name: rhs})[1]
        # A Cholesky factor is not linear in B, so its two parts cannot be solved apart.
        apart = self._is_real and not options.get("root")
        named, factored = self._factored_in(rhs.real.dtype if apart else rhs.dtype)
        return family.solve(self._equation, {**named, name: rhs}, check_finite, on_error, factored=factored, **options)

    def solve(
        self, q: ArrayLike, *, adjoint: bool = False, check_finite: bool = True, on_error: str = "raise"
    ) -> Array:
        """Solve the equation for a right side, at the cost of about five matrix products.

        Parameters
        ----------
        q : (..., m, n) array_like
            A right side, or a stack. One of a wider type than the coefficients has them factored again, once.
        adjoint : bool
            Whether to put its conjugate transpose for every coefficient.
        check_finite, on_error
            As for `solve_sylvester`, whose errors and warnings apply.

        Returns
        -------
        (..., m, n) ndarray
        """
        return self._solve("q", q, check_finite, on_error, adjoint=adjoint)

    def rcond(self) -> float:
        """Estimate the reciprocal 1-norm condition number of the operator, unbalanced, from about ten solves.

        Returns
        -------
        float
            Usually within a factor of 3 above the true value, and 0 for a singular operator.
        """
        named, factored = self._factored_in(self._dtype)
        if factored is None:
            return 1.0
        if factored.status < 0:
            return np.nan
        norm, exponent = self._one_norm()
        # Half of the operator's scale goes into each right side and half out of each solution, so that both fit.
        half = exponent // 2

        def apply_inverse(q: Array, adjoint: bool) -> Array:
            x, roles = np.empty_like(q), [named.get(role) for role in self._equation.roles]
            batch = EquationBatch(self._equation.form, roles, shifted(q, half), x, adjoint=adjoint, factored=factored)
            return shifted(x, exponent - half) if batch.solve() >= OK else np.full_like(q, np.inf)

        return min(1 / (norm * estimate_one_norm(apply_inverse, self._shape, self._dtype)), 1.0) if norm else 0.0

    def _one_norm(self) -> tuple[float, int]:
        """The operator's 1-norm over a power of two, and that power."""
        m, n = self._shape
        a = self._coefficients["a"]
        b = self._coefficients.get("b", adjoint_of(a))
        e = self._coefficients.get("e", np.eye(m, dtype=a.dtype))
        f = adjoint_of(e) if "e" in self._coefficients else np.eye(n, dtype=a.dtype)
        pairs = [(a, b), (e, -f)] if self._discrete else [(a, f), (e, b)]
        exponent = max(exponent_of(left) + exponent_of(right) for left, right in pairs)
        pairs = [(shifted(x, -exponent_of(x)), shifted(y, exponent_of(x) - exponent)) for x, y in pairs]
        if "e" in self._coefficients:

            def apply(x: Array, adjoint: bool) -> Array:
                first, second = ([adjoint_of(y) if adjoint else y for y in pair] for pair in pairs)
                return product(first[0], x, first[1]) + product(second[0], x, second[1])

            return estimate_one_norm(apply, (m, n), a.dtype), exponent
        # The image of the unit matrix at (i, j) has entries from both terms only at (i, j) itself.
        corners = [np.outer(left.diagonal(), right.diagonal()) for left, right in pairs]
        sums = [np.outer(np.abs(left).sum(0), np.abs(right).sum(1)) for left, right in pairs]
        columns = (sums[0] - np.abs(corners[0])) + (sums[1] - np.abs(corners[1])) + np.abs(corners[0] + corners[1])
        return float(columns.max()), exponent


class SylvesterFactorization(_Factored):
    """What `factor_sylvester` returns."""

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(factor_sylvester, **self._coefficients, discrete=self._discrete, check_finite=False), ()


class LyapunovFactorization(_Factored):
    """What `factor_lyapunov` returns."""

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(factor_lyapunov, **self._coefficients, discrete=self._discrete, check_finite=False), ()

    def cholesky(
        self, b: ArrayLike, *, adjoint: bool = False, check_finite: bool = True, on_error: str = "raise"
    ) -> Array:
        """Find the Cholesky factor of the solution for the right side that `lyapunov_cholesky` forms from B.

        Parameters
        ----------
        b : (..., n, p) array_like
            The matrix B, or a stack.
        adjoint : bool
            Whether to put Aᴴ and Eᴴ for A and E. With B = Cᴴ that gives the observability Gramian.
        check_finite, on_error
            As for `lyapunov_cholesky`, whose errors and warnings apply.

        Returns
        -------
        (..., n, n) ndarray
            The lower triangular L.
        """
        return self._solve("b", as_columns("b", b), check_finite, on_error, root=True, adjoint=adjoint)


def factor_sylvester(
    a: ArrayLike, b: ArrayLike, *, discrete: bool = False, check_finite: bool = True
) -> SylvesterFactorization:
    """Factor ``A X + X B = Q``, or ``A X B − X + Q = 0``, for many right sides.

    It costs two Schur forms and the estimate of the condition, once. A singular equation is reported by `solve`.

    Parameters
    ----------
    a : (m, m) array_like
    b : (n, n) array_like
    discrete : bool
        Whether the equation is that of `solve_discrete_sylvester` rather than `solve_sylvester`.
    check_finite : bool
        Whether NaN or Inf is an error.

    Returns
    -------
    factorization
        An immutable object with ``solve(q, adjoint=False)`` and ``rcond()``, which threads can share.

    Examples
    --------
    >>> factored = kronfast.factor_sylvester(np.diag([1, 3]), 1)
    >>> factored.solve([[2], [2]]).ravel(), factored.rcond()
    (array([1. , 0.5]), 0.5)
    """
    equation = family.DISCRETE_SYLVESTER if discrete else family.SYLVESTER
    return SylvesterFactorization(equation, {"a": a, "b": b}, check_finite)


def factor_lyapunov(
    a: ArrayLike, *, e: ArrayLike | None = None, discrete: bool = False, check_finite: bool = True
) -> LyapunovFactorization:
    """Factor ``A X Eᴴ + E X Aᴴ = Q``, or ``A X Aᴴ − E X Eᴴ + Q = 0``, for many right sides.

    It costs one Schur or QZ form and the estimate of the condition, once, and serves both Gramians of a system.

    Parameters
    ----------
    a : (n, n) array_like
    e : (n, n) array_like, optional
        The identity by default.
    discrete : bool
        Whether the equation is that of `solve_discrete_lyapunov` rather than `solve_continuous_lyapunov`.
    check_finite : bool
        Whether NaN or Inf is an error.

    Returns
    -------
    factorization
        An immutable object with ``solve(q, adjoint=False)``, ``cholesky(b, adjoint=False)`` and ``rcond()``.

    Examples
    --------
    >>> kronfast.factor_lyapunov([[-1, 1], [0, -1]]).solve(-np.eye(2), adjoint=True)
    array([[0.5 , 0.25],
           [0.25, 0.75]])
    """
    equation = family.DISCRETE_LYAPUNOV if discrete else family.LYAPUNOV
    return LyapunovFactorization(equation, {"a": a} if e is None else {"a": a, "e": e}, check_finite)


# Pickles name these by their public path, so that they outlive any move of this file.
factor_sylvester.__module__ = factor_lyapunov.__module__ = "kronfast"
