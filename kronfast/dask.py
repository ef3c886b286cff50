"""Kronecker problems on Dask arrays that are larger than one machine's memory.

Results are lazy. The factors are small: they are checked and factored at once, and reach the tasks as one object.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronfast import _graphs as graphs
from kronfast._common import batches, errors
from kronfast._common.dense import normalized
from kronfast._common.inputs import choose, name_factors, promote_factors, require_square
from kronfast._common.results import LstsqResult
from kronfast._common.types import Array
from kronfast._graphs import da
from kronfast._kernels.kronecker_binding import KronFactorization
from kronfast._kronecker import factorization, rank
from kronfast._kronecker.lstsq_khatri_rao import KhatriRaoLeastSquares, require_equal_columns
from kronfast._kronecker.lstsq_kron import KronLeastSquares, promote_problem

__all__ = ["kron_matmul", "lstsq_khatri_rao", "lstsq_kron", "map_equations", "solve_kron"]


def kron_matmul(factors: Sequence[ArrayLike], b: Any) -> Any:
    """Compute ``(A₁ ⊗ … ⊗ A_d) b`` lazily, at the cost of `kronfast.kron_matmul` and at most one rechunk a factor.

    Parameters
    ----------
    factors : sequence of (m_i, n_i) array_like
        Small enough for every worker. Sparse ones stay sparse.
    b : dask.array.Array
        Of shape (n_1, …, n_d) or (n_1, …, n_d, k).

    Returns
    -------
    dask.array.Array
        With m_i for n_i.

    Examples
    --------
    >>> import dask.array as da, kronfast.dask
    >>> kronfast.dask.kron_matmul([[[1, 1]], [[1, 2]]], da.ones((2, 2), chunks=1)).compute()
    array([[6.]])
    """
    b = graphs.as_dask("b", b)
    matrices, sample = promote_factors(factors, np.empty(0, b.dtype), keep_sparse=True)
    return graphs.multiply(matrices, graphs.as_grid(b, [x.shape[1] for x in matrices], sample.dtype))


def solve_kron(factors: Sequence[ArrayLike], b: Any, *, assume_a: str = "gen", check_finite: bool = True) -> Any:
    """Solve ``(A₁ ⊗ … ⊗ A_d) x = b`` lazily, at the cost of `kronfast.solve_kron` and at most one rechunk a factor.

    A singular or ill-conditioned factor is reported at once. NaN in `b`, and overflow, are reported by the tasks.

    Parameters
    ----------
    factors : sequence of (n_i, n_i) array_like
    b : dask.array.Array
        Of shape (n_1, …, n_d) or (n_1, …, n_d, k).
    assume_a, check_finite
        As for `kronfast.solve_kron`.

    Returns
    -------
    dask.array.Array
        In the shape of `b`.

    Examples
    --------
    >>> import dask.array as da, kronfast.dask
    >>> kronfast.dask.solve_kron([np.diag([1, 2]), 2], da.ones((2, 1), chunks=1)).compute().ravel()
    array([0.5 , 0.25])
    """
    definite = choose("assume_a", assume_a, ("gen", "pos")) == "pos"
    b = graphs.as_dask("b", b)
    matrices, sample = promote_factors(factors, np.empty(0, b.dtype))
    grid = graphs.as_grid(b, [require_square(name, x) for name, x in name_factors(matrices).items()], sample.dtype)
    if not grid.size:
        return grid
    structure = factorization.POSITIVE_DEFINITE if definite else factorization.UNSTRUCTURED
    whole = KronFactorization(matrices, [structure] * len(matrices))
    if whole.status == errors.NONFINITE and not check_finite:
        return grid * np.nan
    if whole.status != errors.OK:
        errors.report(factorization.explain(whole.status, f"factors[{whole.culprit}]", whole.condition, grid.dtype))
    scaled = [normalized(x) for x in matrices]
    # Each factor takes an even share of the whole scale, so that a partial solution lies between b and x in size.
    share, left_over = divmod(sum(exponent for _, exponent in scaled), len(scaled))
    steps = [
        partial(graphs.substitute, *graphs.triangles(x, definite), share + (i < left_over), check_finite)
        for i, (x, _) in enumerate(scaled)
    ]
    return graphs.along_axes(steps, grid.shape[: len(steps)], grid)


def lstsq_kron(
    factors: Sequence[ArrayLike],
    b: Any,
    *,
    method: str = "auto",
    damp: float = 0.0,
    cond: float | None = None,
    constraint: tuple[Sequence[ArrayLike], ArrayLike] | None = None,
    check_finite: bool = True,
) -> LstsqResult:
    """Solve the problem of `kronfast.lstsq_kron` lazily, which describes the arguments.

    One pass projects `b` on the factors' thin bases, and a second takes the residual. A projection that fits one
    block, or has a constraint, is solved in one task. A larger one stays distributed, and goes by the SVD.

    Parameters
    ----------
    factors : sequence of (m_i, n_i) array_like
    b : dask.array.Array
        Of shape (m_1, …, m_d) or (m_1, …, m_d, k).
    method, damp, cond, constraint, check_finite
        As for `kronfast.lstsq_kron`.

    Returns
    -------
    LstsqResult
        Its `x` and `residual_norm` are Dask arrays. Compute them together to share the first pass.

    Examples
    --------
    >>> import dask.array as da, kronfast.dask
    >>> kronfast.dask.lstsq_kron([np.ones((4, 1)), np.ones((6, 1))], da.full((4, 6), 3, chunks=2)).x.compute()
    array([[3.]])
    """
    options, b = rank.read_options(method, damp, cond), graphs.as_dask("b", b)
    matrices, sample, imposed = promote_problem(factors, np.empty(0, b.dtype), constraint, options, check_finite, b)
    grid = graphs.as_grid(b, [len(x) for x in matrices], sample.dtype)
    problem, shape = KronLeastSquares(matrices), (*(x.shape[1] for x in matrices), *grid.shape[len(matrices) :])
    if (trivial := graphs.trivial(matrices, grid, shape, check_finite)) is not None:
        return trivial
    problem.check(options, imposed is not None)
    if imposed is not None or prod(shape) * grid.itemsize <= graphs.block_bytes(grid):
        y, triangles, options = graphs.project(matrices, grid, options, check_finite)
        x = graphs.in_one_task(
            partial(KronLeastSquares(triangles).solve, options=options, check_finite=False, constraint=imposed),
            y,
            len(matrices),
            shape,
        )
    else:
        left, values, right = problem.svd
        exponent, condition = rank.filter_scale(values, problem.exponent, options, options.cut(matrices))
        rank.warn_if_ill_conditioned(condition, grid.dtype)
        y = graphs.multiply(left, graphs.checked(grid, check_finite))
        y = y.map_blocks(
            partial(graphs.filter_block, values, problem.exponent, options, options.cut(matrices)), meta=y._meta
        )
        x = graphs.multiply(right, y).map_blocks(partial(graphs.restore_block, exponent, check_finite), meta=y._meta)
        return LstsqResult._adopt(
            x=x,
            residual_norm=graphs.norm(grid - graphs.multiply(matrices, x).rechunk(grid.chunks)),
            rank=problem.rank(options),
        )
    return LstsqResult._adopt(
        x=x,
        residual_norm=graphs.residual_norm(graphs.kron_block, matrices, x, grid),
        rank=problem.rank(rank.read_options(method, damp, cond)),
    )


def lstsq_khatri_rao(
    factors: Sequence[ArrayLike],
    b: Any,
    *,
    method: str = "auto",
    damp: float = 0.0,
    cond: float | None = None,
    check_finite: bool = True,
) -> LstsqResult:
    """Solve the problem of `kronfast.lstsq_khatri_rao` lazily, which describes the arguments.

    One pass projects `b` on the factors' thin bases, and a second takes the residual. The projection, of at most
    n^d entries for each right side, is solved in one task.

    Parameters
    ----------
    factors : sequence of (m_i, n) array_like
    b : dask.array.Array
        Of shape (m_1, …, m_d) or (m_1, …, m_d, k).
    method, damp, cond, check_finite
        As for `kronfast.lstsq_khatri_rao`.

    Returns
    -------
    LstsqResult
        Its `x` and `residual_norm` are Dask arrays.

    Examples
    --------
    >>> import dask.array as da, kronfast.dask
    >>> kronfast.dask.lstsq_khatri_rao([np.eye(2), np.eye(2)], da.eye(2, chunks=1) * 5).x.compute()
    array([5., 5.])
    """
    options, b = rank.read_options(method, damp, cond), graphs.as_dask("b", b)
    matrices, sample = promote_factors(factors, np.empty(0, b.dtype))
    require_equal_columns(matrices)
    grid = graphs.as_grid(b, [len(x) for x in matrices], sample.dtype)
    shape = (matrices[0].shape[1], *grid.shape[len(matrices) :])
    if (trivial := graphs.trivial(matrices, grid, shape, check_finite)) is not None:
        return trivial
    y, triangles, options = graphs.project(matrices, grid, options, check_finite)
    problem = KhatriRaoLeastSquares(triangles)
    # Neither the rank nor a rank-deficient problem's error depends on the right side.
    kept = problem.solve(np.zeros(prod(map(len, triangles)), grid.dtype), options, False).rank
    x = graphs.in_one_task(partial(problem.solve, options=options, check_finite=False), y, len(matrices), shape)
    return LstsqResult._adopt(
        x=x, residual_norm=graphs.residual_norm(graphs.khatri_rao_block, matrices, x, grid), rank=kept
    )


def map_equations(solver: Callable[..., Array], *arrays: Any, **options: Any) -> Any:
    """Apply a solver that takes batches to stacks of matrices in Dask arrays, one compiled batch a block.

    Shapes and options are checked at once. An error or a warning from a task gives its member's index in the whole
    batch, and `.indices` lists those of its block.

    Parameters
    ----------
    solver : callable
        Such as `kronfast.solve_sylvester`, `kronfast.lyapunov_cholesky` or a factorization's ``solve``.
    *arrays : dask.array.Array or array_like
        The solver's arguments. Leading axes broadcast.
    **options
        The solver's keywords. An array among them, such as `e`, broadcasts too.

    Returns
    -------
    dask.array.Array

    Examples
    --------
    >>> import dask.array as da, kronfast.dask
    >>> a = -da.arange(1.0, 3, chunks=1).reshape(2, 1, 1)
    >>> kronfast.dask.map_equations(kronfast.solve_continuous_lyapunov, a, -4).compute().ravel()
    array([2., 1.])
    """
    keywords = [name for name, x in options.items() if np.ndim(x) > 2 or isinstance(x, da.Array)]
    named = {f"arrays[{i}]": x for i, x in enumerate(arrays)} | {name: options.pop(name) for name in keywords}
    stacks = [graphs.as_dask(name, x) for name, x in named.items()]
    stacks = [x if x.ndim >= 2 else x.reshape(-1, 1) for x in stacks]
    call = partial(graphs.call_solver, solver, keywords, options)
    # An empty batch has the solver check everything but the values, and shows the result's shape and type.
    sample = call(*(np.empty((0, *x.shape[-2:]), x.dtype) for x in stacks))
    batch = batches.broadcast(dict(zip(named, (np.broadcast_to(0, x.shape) for x in stacks), strict=True)))[0]
    stacks = [x[(None,) * (len(batch) + 2 - x.ndim)] for x in stacks]
    chunks = [
        max((x.chunks[axis] for x in stacks if x.shape[axis] == size), key=len) for axis, size in enumerate(batch)
    ]
    stacks = [
        x.rechunk((*(c if size == sum(c) else -1 for c, size in zip(chunks, x.shape, strict=False)), -1, -1))
        for x in stacks
    ]
    meta = np.empty((0,) * (len(batch) + 2), sample.dtype)
    return da.map_blocks(
        partial(graphs.solve_block, call),
        *stacks,
        chunks=(*chunks, *((size,) for size in sample.shape[-2:])),
        meta=meta,
    )
