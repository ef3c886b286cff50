"""Operations as JAX functions: a `custom_jvp` each, which JAX transposes through `custom_linear_solve`."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from kronfast._common.inputs import BLAS_TYPES
from kronfast._common.types import DType
from kronfast._derivatives.operations import Compiled, Framework, Operation, Tensor, Tensors
from kronfast.jax._xla import jax, run_compiled

jnp = jax.numpy


class Jax(Framework):
    xp = jnp
    detach = staticmethod(jax.lax.stop_gradient)
    loop_while = staticmethod(jax.lax.while_loop)

    def numpy_type(self, x: Any) -> DType | None:
        if not isinstance(x, jax.Array):
            return None
        if jnp.issubdtype(x.dtype, jnp.floating) and x.dtype.itemsize < 4:
            return np.dtype(np.float32)
        return np.dtype(np.int64) if jnp.issubdtype(x.dtype, jnp.integer) else np.dtype(x.dtype)

    def ready_type(self, arrays: Iterable[Any]) -> DType | None:
        dtypes = {x.dtype if isinstance(x, jax.Array) else None for x in arrays}
        return dtypes.pop() if len(dtypes) == 1 and dtypes <= set(BLAS_TYPES) else None

    def convert(self, arrays: Sequence[Any], dtype: DType) -> list[Tensor]:
        dtype = jax.dtypes.canonicalize_dtype(dtype)  # single precision, unless jax_enable_x64 is set
        return [jnp.asarray(x if x.dtype == dtype else x.astype(dtype), dtype) for x in arrays]

    def identity_like(self, x: Tensor) -> Tensor:
        return jnp.eye(x.shape[-1], dtype=x.dtype)

    def call(self, operation: Operation, *arguments: Tensor) -> tuple[Tensor, ...]:
        return _compiled_call(operation, *arguments)

    def run_compiled(self, operation: Compiled, arguments: Tensors) -> tuple[Tensor, ...]:
        return run_compiled(operation, arguments)

    def solve_linearly(self, solve: Any, right_side: Tensor, coefficients: Tensors, saved: Tensors) -> Tensor:
        def forward(_: Any, b: Tensor) -> Tensor:
            return solve.evaluate(self, (b, *coefficients, *saved))[0]

        def transposed(_: Any, b: Tensor) -> Tensor:  # JAX's transpose has no conjugate
            return solve.for_cotangents.evaluate(self, (b.conj(), *coefficients, *saved))[0].conj()

        return jax.lax.custom_linear_solve(partial(solve.apply, coefficients), right_side, forward, transposed)

    def vouch(
        self, trusted: Tensor, results: Tensors, arguments: Tensors, in_numpy: Callable[..., Sequence[Any]]
    ) -> tuple[Tensor, ...]:
        return tuple(x * _nan_unless(trusted, x) for x in results)


JAX = Jax()


def _nan_unless(condition: Tensor, like: Tensor) -> Tensor:
    return jnp.where(condition, 1, jnp.nan).astype(like.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(operation: Operation, *arguments: Tensor) -> tuple[Tensor, ...]:
    return operation.evaluate(JAX, arguments)


def _zero_tangent(x: Tensor) -> Tensor:
    return jnp.zeros_like(x) if jnp.issubdtype(x.dtype, jnp.inexact) else np.zeros(x.shape, jax.dtypes.float0)


@partial(_call.defjvp, symbolic_zeros=True)
def _differentiate(operation: Operation, arguments: Tensors, tangents: Tensors) -> tuple[Tensors, Tensors]:
    """A member that failed has NaN for its derivatives too, even for those that do not depend on its value."""
    saving = operation.saving()
    results = _call(saving, *arguments)
    tangents = [None if isinstance(x, jax.custom_derivatives.SymbolicZero) else x for x in tangents]
    tangent = operation.tangent(JAX, arguments, results, tangents) * _nan_unless(~jnp.isnan(results[0]), results[0])
    results = results if saving == operation else results[:1]
    return results, (tangent, *map(_zero_tangent, results[1:]))


_compiled_call = jax.jit(_call, static_argnums=0)
