"""A X + X B = Q with one large sparse side: a Schur form of the small side, and one sparse LU for each eigenvalue."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgWarning
from scipy.sparse.csgraph import connected_components

from kronfast._common import errors
from kronfast._common.dense import adjoint, epsilon, exponent_of, frobenius, product, shifted
from kronfast._common.errors import SingularEquationError
from kronfast._common.inputs import (
    as_stack,
    choose,
    is_finite,
    nonfinite_error,
    promote,
    require_finite,
    require_shape,
    require_square,
)
from kronfast._common.memory import MEMORY_LIMIT
from kronfast._common.reduction import Reduced, schur_reduction
from kronfast._common.refinement import GridSystem, may_hide_errors, refine_entries
from kronfast._common.scaling import magnitudes, power_of, times_powers
from kronfast._common.sparse import Exponents, has_symmetric_pattern, rescaled_sparse, sparse_lu
from kronfast._common.threads import on_team
from kronfast._common.types import Array, Matrix
from kronfast._equations.family import CONDITION_ADVICE
from kronfast._kernels.bindings.constants import NARROW_RATIO, PROBE_MARGIN, ROUNDING_ULPS, condition_limit

#: Below this order the dense solver takes a few milliseconds.
_SMALLEST_SPARSE_SIDE = 300
#: A doubtful equation up to this order is left to the dense solver, which knows the eigenvalues.
_LARGEST_DENSE_FALLBACK = 1500


@on_team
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
            errors.warn(LinAlgWarning(f"{nonfinite_error(named)}; what failed is filled with NaN"))
        return np.full(q.shape, np.nan, q.dtype)
    x, problem = _solve(b.T, a.T, q.T, "ba") if large else _solve(a, b, q, "ab")
    if problem is not None:
        if orders[large] <= _LARGEST_DENSE_FALLBACK and 10 * orders[large] ** 2 * q.itemsize < MEMORY_LIMIT:
            return None
        if on_error == "nan" and not isinstance(problem, Warning):
            x, problem = np.full_like(x, np.nan), LinAlgWarning(f"{problem}; what failed is filled with NaN")
        errors.report(problem)
    return x.T if large else x


def _solve(a: Matrix, b: Array, q: Array, names: str) -> tuple[Array, Exception | None]:
    a = sparse.csc_array(a, copy=True)
    a.sum_duplicates()
    powers = Exponents(a).balancing()[:, None]
    a = rescaled_sparse(a, -powers[:, 0], powers[:, 0])
    exponent = max(exponent_of(a.data), exponent_of(b))
    a.data, b = shifted(a.data, -exponent), shifted(b, -exponent)
    # The last axis holds separate right sides: the two parts of a complex one, where the coefficients are real.
    rhs = q[..., None]
    if not (a.data.imag.any() or b.imag.any()) and q.dtype.kind == "c":
        a, b, rhs = a.real.copy(), b.real, np.stack([q.real, q.imag], -1)
    rhs_exponent = int((power_of(magnitudes(q)) - powers)[q != 0].max()) if q.any() else 0
    rhs = times_powers(rhs, -powers[..., None] - rhs_exponent)
    small = schur_reduction(names[1], b, keep_real=False)
    try:
        x, problem = _solve_balanced(a, b, small, rhs)
    except _SingularShift as singular:
        value = complex(shifted(np.array(singular.args[0], complex), exponent))
        pair = f"the eigenvalues {0 - value:.6g} of {names[0]} and {value:.6g} of {names[1]} sum to 0"
        return q, SingularEquationError(f"the equation has no solution: {pair}")
    x = np.ascontiguousarray(times_powers(x, powers[..., None] + rhs_exponent - exponent)).view(q.dtype)[..., 0]
    return x, problem if is_finite(x) else errors.overflowed(q.dtype)


def _solve_balanced(a: Matrix, b: Array, small: Reduced, q: Array) -> tuple[Array, Exception | None]:
    t, real = np.diag(small.t) if small.t.ndim == 1 else small.t, q.dtype.kind != "c"
    t = t.astype(small.basis.dtype)
    # Each scalar equation has the size of its own blocks, so that a slow one is not held against a fast one.
    sizes = _block_sizes(a)[:, None] + small.block_sizes
    sizes[sizes == 0] = 1
    singular_shifts: list[complex] = []

    def solve(c: Array, probes: Array | None = None) -> Array:
        """Probes go through the same sweep, in place, so that each factorization is dropped after its column."""
        y = np.moveaxis(_times(c.astype(t.dtype), small.basis), 2, 0)
        y = np.concatenate([y] if probes is None else [y, probes])
        singular_shifts.extend(_sweep(a, t, y, real, sizes))
        if probes is not None:
            y, probes[...] = y[: -len(probes)], y[-len(probes) :]
        x = _times(np.moveaxis(y, 0, 2), small.inverse)
        return x.real.copy() if real else x

    probe = np.random.default_rng(0).standard_normal((1, *q.shape[:2])).astype(t.dtype) * sizes
    x = solve(q, probe)
    condition, limit = frobenius(probe), condition_limit(q.dtype)
    if not PROBE_MARGIN * condition < limit and np.isfinite(condition):
        # One step of the power method, on the adjoint: Aᴴ Z + Z Tᴴ = Y, whose columns are solved from the last.
        z = (probe[:, :, ::-1] / condition).copy()
        _sweep(a.conj().T.tocsc(), adjoint(t)[::-1, ::-1], z, real, sizes[:, ::-1])
        condition = frobenius(z * sizes[:, ::-1])
    if singular_shifts or not condition < limit:
        with np.errstate(all="ignore"):
            terms_size = float((sizes.max(1)[:, None, None] * np.abs(x)).max()) if is_finite(x) else np.inf
        inconsistent = errors.is_inconsistent(terms_size, float(np.abs(q).max()), q.dtype)
        if singular_shifts and inconsistent:
            raise _SingularShift(singular_shifts[0])
        return x, errors.ill_conditioned("the equation", condition, CONDITION_ADVICE, inconsistent=inconsistent)
    if is_finite(x) and (may_hide_errors(x) or not small.unitary):
        units = np.ones(len(x)), np.abs(small.inverse).max(0)
        system = GridSystem(partial(_apply, a, b), partial(_apply, abs(a), np.abs(b)), solve, units)
        if not refine_entries(system, q, x, stable_in_norm=small.unitary):
            return x, errors.small_entries_in_doubt("the equation")
    return x, None


def _block_sizes(a: Matrix) -> Array:
    """For each row, the ∞-norm of the rows of its irreducible block."""
    count, blocks = connected_components(a != 0, connection="strong")
    sizes = np.zeros(count, a.data.real.dtype)
    np.maximum.at(sizes, blocks, np.ravel(abs(a).sum(axis=1)))
    return sizes[blocks]


def _times(x: Array, b: Array) -> Array:
    """X B for each matrix along the last axis."""
    return np.stack([product(x[..., k], b) for k in range(x.shape[2])], -1)


def _apply(a: Matrix, b: Array, x: Array) -> Array:
    return (a @ x.reshape(len(x), -1)).reshape(x.shape) + _times(x, b)


class _SingularShift(Exception):
    """A + λI is exactly singular, for the λ that is the argument, and the right side is inconsistent with it."""


def _sweep(a: Matrix, t: Array, y: Array, real: bool, sizes: Array) -> list[complex]:
    """Solve A Y + Y T = C in place for a stack of C.

    Return the λ for which A + λI is exactly singular. Those are moved by the rounding of the equations' `sizes`.
    """
    identity, symmetric = sparse.identity(a.shape[0], t.dtype, "csc"), has_symmetric_pattern(a)
    lu, factored_at, singular_shifts = None, np.nan, []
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
                    singular_shifts.append(complex(value))
                    nudge = sparse.diags_array(ROUNDING_ULPS * epsilon(t.dtype) * sizes[:, j])
                    lu = sparse_lu((shifted_a + nudge).tocsc(), symmetric=symmetric)
            if lu is None:
                raise _SingularShift(complex(value))
            solve = (lambda x, lu=lu: lu.solve(x.conj()).conj()) if mirrored else lu.solve
            x = solve(rhs)
            x += solve(rhs - a @ x - value * x)  # SuperLU trades some stability for sparsity, and this regains it
            y[:, :, j] = x.T
    return singular_shifts
