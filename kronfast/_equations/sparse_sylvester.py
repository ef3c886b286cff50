"""A X + X B = Q with one large sparse side: a Schur form of the small side, and one sparse LU for each eigenvalue."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgWarning, schur

from kronfast._common import errors
from kronfast._common.dense import adjoint, complex_schur, epsilon, exponent_of, frobenius, normalized, product, shifted
from kronfast._common.errors import SingularEquationError
from kronfast._common.inputs import as_stack, choose, is_finite, promote, require_finite, require_shape, require_square
from kronfast._common.memory import PHYSICAL_MEMORY
from kronfast._common.sparse import has_symmetric_pattern, one_norm, sparse_lu
from kronfast._common.types import Array, Matrix
from kronfast._equations.family import NARROW_RATIO, PROBE_MARGIN

#: Below this order the dense solver takes a few milliseconds, and it also balances.
_SMALLEST_SPARSE_SIDE = 300
#: A doubtful equation up to this order is left to the dense solver, which balances and knows the eigenvalues.
_LARGEST_DENSE_FALLBACK = 1500


def solve_if_narrow(a: Any, b: Any, q: Any, check_finite: bool, on_error: str) -> Array | None:
    """The solution, or None where the dense solver should have the problem."""
    orders = [x.shape[0] if sparse.issparse(x) else (np.shape(x) or (1,))[-1] for x in (a, b)]
    large = int(orders[1] > orders[0])
    if not sparse.issparse((a, b)[large]) or orders[large] < max(_SMALLEST_SPARSE_SIDE, NARROW_RATIO * min(orders)):
        return None
    arguments = {"a": a, "b": b, "q": q}
    named = {
        name: as_stack(name, x) for name, x in zip("abq", promote(arguments, keep_sparse="ab"[large]), strict=True)
    }
    if any(x.ndim > 2 for x in named.values()):
        return None
    choose("on_error", on_error, ("raise", "nan"))
    a, b, q = named.values()
    require_shape("q", q, (require_square("a", a), require_square("b", b)), "a and b")
    if check_finite and q.size and on_error == "raise":
        require_finite(named)
    if not (q.size and all(map(is_finite, named.values()))):
        if check_finite and q.size:
            errors.warn(LinAlgWarning("an argument contains NaN or Inf; what failed is filled with NaN"))
        return np.full(q.shape, np.nan, q.dtype)
    x, problem = _solve(b.T, a.T, q.T, "ba") if large else _solve(a, b, q, "ab")
    if problem is not None:
        if orders[large] <= _LARGEST_DENSE_FALLBACK and 10 * orders[large] ** 2 * q.itemsize < PHYSICAL_MEMORY:
            return None
        if on_error == "nan" and not isinstance(problem, Warning):
            x, problem = np.full_like(x, np.nan), LinAlgWarning(f"{problem}; what failed is filled with NaN")
        errors.report(problem)
    return x.T if large else x


def _solve(a: Matrix, b: Array, q: Array, names: str) -> tuple[Array, Exception | None]:
    exponent = max(exponent_of(a.data), exponent_of(b))
    a, b, (rhs, q_exponent) = sparse.csc_array(a, copy=True), shifted(b, -exponent), normalized(q)
    a.data = shifted(a.data, -exponent)
    t, u = complex_schur(*schur(b, check_finite=False))
    # The right side and a probe go through the same sweep, so each factorization is dropped after its column.
    y = np.stack([product(rhs.astype(u.dtype), u), np.random.default_rng(0).standard_normal(q.shape).astype(u.dtype)])
    singular = _sweep(a, t, y, real=q.dtype.kind != "c")
    if singular is not None:
        value = complex(shifted(np.array(singular, complex), exponent))
        pair = f"the eigenvalues {-value:.6g} of {names[0]} and {value:.6g} of {names[1]} sum to 0"
        return rhs, SingularEquationError(f"the equation is singular: {pair}")
    norm, limit = one_norm(a) + float(np.abs(b).sum(1).max()), errors.condition_limit(q.dtype)
    growth = frobenius(y[1])
    if not PROBE_MARGIN * norm * growth < limit and np.isfinite(growth):
        # One step of the power method, on the adjoint: Aᴴ Z + Z Tᴴ = Y, whose columns are solved from the last.
        z = (y[1:, :, ::-1] / growth).copy()
        _sweep(a.conj().T.tocsc(), adjoint(t)[::-1, ::-1], z, real=q.dtype.kind != "c")
        growth = frobenius(z)
    x = product(y[0], adjoint(u))
    x = shifted(x if q.dtype.kind == "c" else x.real, q_exponent - exponent)
    if not is_finite(x):
        return x, errors.overflowed(q.dtype)
    return x, None if norm * growth < limit else errors.ill_conditioned("the equation", norm * growth)


def _sweep(a: Matrix, t: Array, y: Array, real: bool) -> complex | None:
    """Solve A Y + Y T = C in place for a stack of C. Return the eigenvalue of T at which A + λI is exactly singular."""
    identity, symmetric = sparse.identity(a.shape[0], t.dtype, "csc"), has_symmetric_pattern(a)
    lu, factored_at = None, np.nan
    with np.errstate(all="ignore"):
        for j, value in enumerate(t.diagonal()):
            rhs = np.stack([part[:, j] - product(part[:, :j], t[:j, j : j + 1])[:, 0] for part in y], axis=1)
            # For a real A, the factors at λ also serve conj λ.
            mirrored = (
                real and value.imag != 0 and abs(np.conj(value) - factored_at) <= 2 * epsilon(t.dtype) * abs(value)
            )
            if not mirrored and value != factored_at:
                shifted_a = (a + value * identity).tocsc()
                lu, factored_at = sparse_lu(shifted_a, symmetric=symmetric), value
            if lu is None:
                return complex(value)
            solve = (lambda x, lu=lu: lu.solve(x.conj()).conj()) if mirrored else lu.solve
            x = solve(rhs)
            x += solve(rhs - a @ x - value * x)  # SuperLU trades some stability for sparsity, and this regains it
            y[:, :, j] = x.T
    return None
