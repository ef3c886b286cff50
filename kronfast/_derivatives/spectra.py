"""The eigendecomposition of K + shift·I for Hermitian factors, in a framework's operations, never differentiated.

Nothing here can branch on a value, which may be traced. So what is amiss only clears a flag.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from kronfast._common.types import DType
from kronfast._derivatives.operations import Framework, Tensor, Tensors, adjoint, hermitian_part
from kronfast._kernels.bindings.constants import COMPUTED_SKEW_ULPS, condition_limit


class Spectrum(NamedTuple):
    """K + shift·I = (U₁⊗…⊗U_d) diag(pivots) (U₁⊗…⊗U_d)ᴴ."""

    values: Tensors
    bases: Tensors
    #: One column.
    pivots: Tensor
    #: As a 1×1 matrix: all is finite and Hermitian, and every pivot is well above its error.
    trusted: Tensor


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


def _error_sizes(framework: Framework, a: Tensor, values: Tensor, basis: Tensor, eps: float) -> Tensor:
    """The error of each eigenvalue in eps, by its residual and that residual's rounding.

    So a small eigenvalue is not held against a large one from another block.
    """
    residuals = _column_norms(framework, a @ basis - basis * values[None]) / (eps * len(a) ** 0.5)
    return framework.xp.maximum(residuals, _column_norms(framework, abs(a) @ abs(basis)))


def diagonalize(framework: Framework, factors: Tensors, shift: Tensor, dtype: DType) -> Spectrum:
    """For single, nonempty matrices."""
    xp, limits, shift = framework.xp, np.finfo(dtype), framework.detach(shift)
    eps = float(limits.eps)
    underflow = float(limits.tiny) / eps**2  # a product that has lost digits to it must not count
    trusted, values, bases = xp.isfinite(shift), [], []
    sizes: Tensor = None
    for a in map(framework.detach, factors):
        is_hermitian = _is_hermitian(framework, a, eps)
        a = xp.where(is_hermitian, hermitian_part(a), 0)
        own_values, basis = xp.linalg.eigh(a)
        own_sizes = _error_sizes(framework, a, own_values, basis, eps)
        sizes = (own_sizes if sizes is None else outer([sizes, own_sizes])) + underflow
        trusted = trusted & is_hermitian
        values.append(own_values)
        bases.append(basis)
    pivots = outer(values)[:, None] + shift
    conditions = (sizes[:, None] + abs(shift)) / abs(pivots)
    return Spectrum(values, bases, pivots, trusted & (conditions < condition_limit(dtype)).all())
