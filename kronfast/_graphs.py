"""The graphs and the tasks behind kronfast.dask."""

from collections.abc import Callable, Sequence
from functools import partial
from math import isnan, prod
from typing import Any

import numpy as np
from scipy.linalg import cholesky, lu

from kronfast._common import batches, errors
from kronfast._common.dense import adjoint, frobenius, restored, thin_qr
from kronfast._common.inputs import as_array, cast, is_finite, name_factors, require_finite
from kronfast._common.progress import import_extra
from kronfast._common.results import LstsqResult
from kronfast._common.types import Array, DType, Matrix, Shape
from kronfast._kernels.kronecker_binding import KronFactorization
from kronfast._kronecker import factorization, khatri_rao_products, rank
from kronfast._kronecker.products import apply_to_columns, multiply_axis

da = import_extra("dask.array", "dask")
_delayed = import_extra("dask", "dask").delayed

#: Tasks on smaller blocks cost the scheduler more than they cost the workers.
_SMALLEST_BLOCK_BYTES = 2**20


def as_dask(name: str, x: Any) -> Any:
    x = x if isinstance(x, da.Array) else da.from_array(as_array(name, x))
    if any(map(isnan, x.shape)):
        raise ValueError(f"{name} has unknown chunk sizes; call its compute_chunk_sizes() first")
    return x


def as_grid(b: Any, sizes: Sequence[int], dtype: DType) -> Any:
    if b.shape[: len(sizes)] != tuple(sizes) or b.ndim > len(sizes) + 1:
        raise ValueError(
            f"b must have shape {tuple(sizes)} to fit the factors, with at most one more axis, but has shape {b.shape}"
        )
    return b.astype(dtype)


def block_bytes(x: Any) -> int:
    """The caller's chunks say how large a block the workers can take."""
    return max(prod(x.chunksize) * x.itemsize, _SMALLEST_BLOCK_BYTES)


def _plain(block: Any) -> Array:
    block = as_array("b", block)
    return cast(block, block.dtype)


def along_axes(steps: Sequence[Callable[[Array, int], Array]], lengths: Sequence[int], x: Any) -> Any:
    """Apply steps[axis] along each axis, which takes it to lengths[axis], once that axis is in one chunk."""
    if not x.size or not prod(lengths):
        return da.zeros((*lengths, *x.shape[len(lengths) :]), dtype=x.dtype)
    limit, shared, left = block_bytes(x), _delayed(tuple(steps), traverse=False), set(range(len(steps)))
    while left:
        # Axes that grow go last, and among equals those that need no rechunk go first.
        axis = min(left, key=lambda i: (lengths[i] > x.shape[i], x.numblocks[i] > 1, lengths[i] / x.shape[i], i))
        left.remove(axis)
        growth = max(lengths[axis] / x.shape[axis], 1)
        if x.numblocks[axis] > 1 or prod(x.chunksize) * x.itemsize * growth > 2 * limit:
            x = x.rechunk({i: -1 if i == axis else "auto" for i in range(x.ndim)}, block_size_limit=int(limit / growth))
        chunks = (*x.chunks[:axis], (lengths[axis],), *x.chunks[axis + 1 :])
        x = x.map_blocks(_run_step, shared, axis, chunks=chunks, meta=x._meta)
    return x


def _run_step(block: Array, steps: Sequence[Callable[[Array, int], Array]], axis: int) -> Array:
    return steps[axis](_plain(block), axis)


def multiply(factors: Sequence[Matrix], x: Any) -> Any:
    return along_axes(
        [partial(multiply_axis, factor) for factor in factors], [factor.shape[0] for factor in factors], x
    )


def triangles(a: Array, definite: bool) -> tuple[Array, Array, Array]:
    """(order, L, U) with A[order] = L U."""
    if definite:
        low = cholesky(a, lower=True, check_finite=False)
        return np.arange(len(a)), np.ascontiguousarray(low), np.ascontiguousarray(adjoint(low))
    rows, low, up = lu(a, p_indices=True, check_finite=False)
    return np.argsort(rows), np.ascontiguousarray(low), np.ascontiguousarray(up)


def substitute(
    order: Array, low: Array, up: Array, exponent: int, check_finite: bool, block: Array, axis: int
) -> Array:
    x = np.ascontiguousarray(np.take(block, order, axis))
    flat = x.reshape(-1)
    for triangle, structure in [(low, factorization.LOWER), (up, factorization.UPPER)]:
        status = KronFactorization([triangle], [structure]).solve(
            flat, flat, prod(x.shape[axis + 1 :]), 1, prod(x.shape[:axis])
        )
        if status == errors.NONFINITE and not check_finite:
            return np.full_like(x, np.nan)
        if status != errors.OK:
            raise factorization.explain(status, "b", 1, x.dtype)
    return restored(x, -exponent)


def checked(b: Any, check_finite: bool) -> Any:
    return b.map_blocks(_require_finite_block, meta=b._meta) if check_finite else b


def _require_finite_block(block: Array) -> Array:
    require_finite({"b": block})
    return block


def restore_block(exponent: int, check_finite: bool, block: Array) -> Array:
    return restored(block.copy(), exponent) if check_finite or is_finite(block) else block


def trivial(factors: Sequence[Array], b: Any, shape: Shape, check_finite: bool) -> LstsqResult | None:
    """The result of a problem that is empty or has NaN in a factor."""
    if not (b.size and prod(shape)):
        return LstsqResult._adopt(x=da.zeros(shape, dtype=b.dtype), residual_norm=norm(b), rank=0)
    if all(map(is_finite, factors)):
        return None
    if check_finite:
        require_finite(name_factors(factors))
    return LstsqResult._adopt(x=da.full(shape, np.nan, dtype=b.dtype), residual_norm=da.full((), np.nan), rank=0)


def project(
    factors: Sequence[Array], b: Any, options: rank.Options, check_finite: bool
) -> tuple[Any, list[Array], rank.Options]:
    """Qᴴb, each R, and options with the cut of the original problem."""
    bases, triangles = zip(*map(thin_qr, factors), strict=True)
    options = options._replace(
        whole_over_part=options.cut(factors) / options.cut(triangles) if options.cond is None else 1
    )
    return multiply([adjoint(q) for q in bases], checked(b, check_finite)), list(triangles), options


def in_one_task(solve: Callable[[Array], LstsqResult], y: Any, axes: int, shape: Shape) -> Any:
    task = _delayed(_solve_projection)(_delayed(solve, traverse=False), y.rechunk(-1), prod(y.shape[axes:]), shape)
    return da.from_delayed(task, shape, y.dtype)


def _solve_projection(solve: Callable[[Array], LstsqResult], y: Array, columns: int, shape: Shape) -> Array:
    with errors.warnings_sent_to(_warn_the_caller):
        return solve(y.reshape(-1, columns)).x.reshape(shape).copy()


def filter_block(
    values: Sequence[Array], exponent: int, options: rank.Options, cut: float, block: Array, block_info: Any = None
) -> Array:
    rows = [slice(*bounds) for bounds in block_info[0]["array-location"]]
    y = block.copy()
    rank.filter_rows(values, rows[: len(values)], y.reshape(prod(y.shape[: len(values)]), -1), exponent, options, cut)
    return y


def kron_block(factors: Sequence[Array], x: Array) -> Array:
    return apply_to_columns(factors, x.reshape(prod(factor.shape[1] for factor in factors), -1))


def khatri_rao_block(factors: Sequence[Array], x: Array) -> Array:
    return khatri_rao_products.multiply(factors, x.reshape(len(x), -1))


def residual_norm(fit: Callable[[Sequence[Array], Array], Array], factors: Sequence[Array], x: Any, b: Any) -> Any:
    """The second pass, for an x in one block: each block of b meets its own rows of the factors."""
    shared, whole = _delayed(tuple(factors), traverse=False), x.to_delayed(optimize_graph=False).ravel()[0]
    return norm(b.map_blocks(partial(_residual_block, fit), shared, whole, meta=b._meta))


def _residual_block(
    fit: Callable[[Sequence[Array], Array], Array],
    block: Array,
    factors: Sequence[Array],
    x: Array,
    block_info: Any = None,
) -> Array:
    if not block.size:
        return block
    rows = [slice(*bounds) for bounds in block_info[0]["array-location"]]
    x = x[..., rows[-1]] if len(rows) > len(factors) else x
    return block - fit([factor[part] for factor, part in zip(factors, rows, strict=False)], _plain(x)).reshape(
        block.shape
    )


def norm(x: Any) -> Any:
    return da.reduction(x, _block_norm, _block_norm, dtype=float, meta=np.empty(()))


def _block_norm(block: Array, axis: Any = None, keepdims: bool = False) -> Array:
    return np.full((1,) * block.ndim if keepdims else (), frobenius(block))


def call_solver(
    solver: Callable[..., Array], keywords: Sequence[str], options: dict[str, Any], *stacks: Array
) -> Array:
    count = len(stacks) - len(keywords)
    return solver(*stacks[:count], **dict(zip(keywords, stacks[count:], strict=True)), **options)


def solve_block(call: Callable[..., Array], *stacks: Array, block_info: Any = None) -> Array:
    origin = tuple(start for start, _ in block_info[None]["array-location"][:-2])
    with batches.indexed_from(origin), errors.warnings_sent_to(_warn_the_caller):
        return call(*stacks)


def _warn_the_caller(warning: Warning) -> None:
    """On a worker this also reaches the clients. Elsewhere it is warnings.warn."""
    import_extra("distributed", "dask").warn(warning)
