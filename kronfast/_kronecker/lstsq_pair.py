"""Al-Zhour's coupled pair of least-squares problems, decoupled by their sum and difference."""

from math import hypot

import numpy as np
from numpy.typing import ArrayLike

from kronfast._common.dense import exponent_of, frobenius, restored, scaled_number, shifted
from kronfast._common.inputs import is_finite, promote_matrices, require_shape
from kronfast._common.results import LstsqResult
from kronfast._common.types import Array
from kronfast._kronecker import rank
from kronfast._kronecker.lstsq_khatri_rao import KhatriRaoLeastSquares
from kronfast._kronecker.lstsq_kron import KronLeastSquares


def lstsq_pair(
    a: ArrayLike,
    b: ArrayLike,
    c: ArrayLike,
    e: ArrayLike,
    f: ArrayLike,
    *,
    diagonal: bool = False,
    method: str = "auto",
    check_finite: bool = True,
) -> LstsqResult:
    """Solve ``A X Cᵀ + B Y Cᵀ ≈ E`` and ``B X Cᵀ + A Y Cᵀ ≈ F`` together, in the least-squares sense.

    The solution is unique where C, A + B and A − B have full column rank. It costs two `lstsq_kron`, or two
    `lstsq_khatri_rao`. The transposes are plain ones, also on complex data.

    Parameters
    ----------
    a, b : (m, n) array_like
    c : (p, q) array_like
    e, f : (m, p) array_like
    diagonal : bool
        Whether X and Y are diagonal, which needs q = n.
    method : {"auto", "normal", "qr", "svd"}
        As for `lstsq_kron`.
    check_finite : bool
        Whether NaN or Inf is an error. Otherwise the result is NaN.

    Returns
    -------
    LstsqResult
        With ``X, Y = result.x`` of shape (n, q), or with `diagonal` their diagonals.

    Examples
    --------
    >>> kronfast.lstsq_pair(2, 1, 1, 4, 5).x
    (array([[1.]]), array([[2.]]))
    """
    options = rank.read_options(method, 0, None)
    named = promote_matrices({"a": a, "b": b, "c": c, "e": e, "f": f}, check_finite=check_finite)
    left, right = named["a"], named["c"]
    require_shape("b", named["b"], left.shape, "a")
    for name in "ef":
        require_shape(name, named[name], (len(left), len(right)), "a and c")
    if diagonal:
        require_shape("c", right, (len(right), left.shape[1]), "a and diagonal unknowns")
    (coefficients, exponent), (sides, side_exponent) = (
        _sum_and_difference(named[x], named[y]) for x, y in ("ab", "ef")
    )
    c_exponent = exponent_of(right)
    sizes, halves = [frobenius(x) for x in coefficients], []
    for matrix, side, size in zip(coefficients, sides, sizes, strict=True):
        problem = (KhatriRaoLeastSquares if diagonal else KronLeastSquares)([matrix, shifted(right, -c_exponent)])
        halves.append(
            problem.solve(side.ravel(), options._replace(whole_over_part=max(sizes) / size if size else 1), False)
        )
    shape = left.shape[1:] if diagonal else (left.shape[1], right.shape[1])
    unknowns = [(halves[0].x + sign * halves[1].x).reshape(shape) for sign in (1, -1)]
    exponent = side_exponent - exponent - c_exponent - 1
    return LstsqResult._adopt(
        x=tuple(restored(x, exponent) if is_finite(x) else x for x in unknowns),
        residual_norm=scaled_number(hypot(*(half.residual_norm for half in halves)) / 2**0.5, side_exponent),
        rank=halves[0].rank + halves[1].rank,
    )


def _sum_and_difference(x: Array, y: Array) -> tuple[list[Array], int]:
    exponent = max((exponent_of(z) for z in (x, y) if z.any()), default=0)
    x, y = shifted(x, -exponent), shifted(y, -exponent)
    with np.errstate(invalid="ignore"):
        return [x + y, x - y], exponent
