"""The eigendecomposition of K + shift·I for Hermitian factors, in a framework's operations, never differentiated.

Nothing here can branch on a value, which may be traced. So what is amiss only clears a flag.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from kronfast._common.types import DType
from kronfast._derivatives.operations import Framework, Tensor, Tensors, adjoint, hermitian_part
from kronfast._kernels.bindings.constants import COMPUTED_SKEW_ULPS, condition_limit, tolerated_grading


class Spectrum(NamedTuple):
    """K + shift·I = (U₁⊗…⊗U_d) diag(pivots) (U₁⊗…⊗U_d)ᴴ."""

    values: Tensors
    bases: Tensors
    #: One column.
    pivots: Tensor
    #: As a 1×1 matrix: all is finite and Hermitian, and every pivot is well above its error.
    trusted: Tensor
    #: The same, and where mixed units have cost a pivot more than its rounding, it keeps half of its digits.
    trusted_unrefined: Tensor


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """Their Kronecker product."""
    return reduce(lambda x, y: (x[:, None] * y[None]).reshape(-1), vectors)


def _is_hermitian(framework: Framework, a: Tensor, eps: float) -> Tensor:
    """The test of `decisions.is_computed_hermitian`, which NaN and Inf fail."""
    roots = abs(a.diagonal()) ** 0.5
    sizes = framework.xp.maximum(roots[:, None] * roots[None], abs(a))
    is_near = abs(a - adjoint(a)) <= COMPUTED_SKEW_ULPS * len(a) ** 0.5 * eps * sizes
    return (is_near & framework.xp.isfinite(a)).all()


def _column_norms(framework: Framework, x: Tensor) -> Tensor:
    tops = framework.xp.amax(abs(x), 0)
    return tops * ((abs(x) / framework.xp.where(tops > 0, tops, 1)[None]) ** 2).sum(0) ** 0.5


def _decompose(framework: Framework, a: Tensor, eps: float) -> tuple[Tensor, ...]:
    """The eigenvalues and the basis, and in eps each pair's residual and that residual's rounding.

    Those bound each value's error by itself, so a small one is not held against a large one from another block.
    """
    xp = framework.xp
    order = xp.argsort(-abs(a.diagonal()))  # reflections keep the small rows of a graded matrix if these come last
    basis = xp.linalg.eigh(a[order][:, order])[1][xp.argsort(order)]
    images = a @ basis
    values = (basis.conj() * images).sum(0).real  # Rayleigh's quotients square the error of a vector
    residuals = _column_norms(framework, images - basis * values[None]) / (eps * len(a) ** 0.5)
    return values, basis, residuals, _column_norms(framework, abs(a) @ abs(basis))


def _stands(sizes: Tensors, shift: Tensor, pivots: Tensor, dtype: DType) -> Tensor:
    """Whether every pivot is well above its error, where each eigenvalue has an error of its size in eps."""
    limits = np.finfo(dtype)
    underflow = float(limits.tiny) / float(limits.eps)  # a partial product that has lost digits to it must not count
    products = reduce(lambda x, y: outer([x + underflow, y]), sizes)
    return ((products[:, None] + abs(shift)) / abs(pivots) < condition_limit(dtype)).all()


def diagonalize(framework: Framework, factors: Tensors, shift: Tensor, dtype: DType) -> Spectrum:
    """For single, nonempty matrices."""
    xp, eps, shift = framework.xp, float(np.finfo(dtype).eps), framework.detach(shift)
    is_valid, parts = xp.isfinite(shift), []
    for a in map(framework.detach, factors):
        is_hermitian = _is_hermitian(framework, a, eps)
        is_valid = is_valid & is_hermitian
        parts.append(_decompose(framework, xp.where(is_hermitian, hermitian_part(a), 0), eps))
    values, bases, residuals, roundings = zip(*parts, strict=True)
    pivots = outer(values)[:, None] + shift
    sizes = [xp.maximum(*pair) for pair in zip(residuals, roundings, strict=True)]
    half_of_the_digits = condition_limit(dtype) * eps**0.5
    strict_sizes = [
        xp.where(size > tolerated_grading(dtype) * rounding, half_of_the_digits * size, size)
        for size, rounding in zip(sizes, roundings, strict=True)
    ]
    flags = (is_valid & _stands(x, shift, pivots, dtype) for x in (sizes, strict_sizes))
    return Spectrum(values, bases, pivots, *flags)
