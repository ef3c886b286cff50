"""Sparse LU factors, as the solvers with sparse coefficients need them."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kronfast._common.dense import estimate_one_norm, normalized
from kronfast._common.types import DType, Matrix

#: A diagonal pivot this large against its column is kept, which preserves a symmetric ordering's sparsity.
_PIVOT_THRESHOLD = 0.1


def normalized_sparse(matrix: Matrix) -> tuple[Matrix, int]:
    """A CSC copy of size about one, and the power of two that restores it."""
    matrix = sparse.csc_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.data, exponent = normalized(matrix.data)
    return matrix, exponent


def one_norm(matrix: Matrix) -> float:
    return float(np.max(abs(matrix).sum(axis=0), initial=0))


def has_symmetric_pattern(matrix: Matrix) -> bool:
    pattern = matrix.astype(bool)
    return (pattern != pattern.T).nnz <= pattern.nnz // 4


def sparse_lu(matrix: Matrix, *, pivot: bool = True, reorder: bool = True, symmetric: bool | None = None) -> Any:
    """SuperLU's factors of a CSC matrix, or None where it is exactly singular."""
    if matrix.indices.dtype != np.intc:
        matrix = sparse.csc_array(
            (matrix.data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)), matrix.shape
        )
    if symmetric is None:
        symmetric = not pivot or has_symmetric_pattern(matrix)
    try:
        if not symmetric:
            return splu(matrix)
        # The default ordering is for the pattern of AᵀA, which has far more fill than a symmetric A.
        ordering = "MMD_AT_PLUS_A" if reorder else "NATURAL"
        return splu(matrix, ordering, diag_pivot_thresh=_PIVOT_THRESHOLD * pivot, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None


def inverse_norm(lu: Any, dtype: DType) -> float:
    return estimate_one_norm(lambda x, adjoint: lu.solve(x, "H" if adjoint else "N"), lu.shape[:1], dtype)
