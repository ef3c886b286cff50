"""Dense helpers on SciPy's BLAS. NumPy's `@` has a thread pool of its own, and alternating makes the two fight."""

from collections.abc import Callable
from math import copysign, frexp, inf, ldexp

import numpy as np
from scipy.linalg import eig, eigh, get_blas_funcs, get_lapack_funcs, svd

from kronfast._common.errors import overflowed
from kronfast._common.inputs import blas_vector, is_finite
from kronfast._common.types import Array, DType, Shape
from kronfast._kernels.dense_binding import euclidean_norm, largest, shift

QR_BLOCK = 32
#: SciPy's Python wrappers of BLAS and LAPACK wrap a larger size around in silence. NumPy's `@` takes any.
_LARGEST_BLAS_SIZE = 2**31 - 1
#: The power method stops once a step adds less than this share, which leaves about 5% where the extreme values crowd.
_SETTLED_GAIN = 0.002
#: From this many entries, and four rows a column, two Cholesky passes take 0.5 to 0.7 of Householder's time.
_SMALLEST_CHOLESKY_QR = 20_000


def epsilon(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


def adjoint(a: Array) -> Array:
    return a.conj().T


def hermitian_part(a: Array) -> Array:
    return a / 2 + adjoint(a) / 2


def product(a: Array, b: Array, *more: Array) -> Array:
    """A B … from left to right, for matrices, and without copying one that is C- or Fortran-ordered."""
    if a.size == 0 or b.size == 0:
        result = np.zeros((a.shape[0], b.shape[1]), np.result_type(a, b))
    elif max(*a.shape, b.shape[1]) > _LARGEST_BLAS_SIZE:
        result = a @ b
    else:
        # (A B)ᵀ = Bᵀ Aᵀ in Fortran's order is A B in C's.
        gemm = get_blas_funcs("gemm", (a, b))
        flip_a, flip_b = a.flags.f_contiguous, b.flags.f_contiguous
        result = gemm(1, b if flip_b else b.T, a if flip_a else a.T, trans_a=flip_b, trans_b=flip_a).T
    return product(result, *more) if more else result


def frobenius(a: Array) -> float:
    """The norm of all entries, without overflow or underflow on the way."""
    return euclidean_norm(blas_vector(a))


def exponent_of(a: Array) -> int:
    """The power of two that bounds the real and imaginary parts, and 0 for an array of zeros."""
    return frexp(largest(blas_vector(a)))[1]


def shifted(a: Array, exponent: int, *, in_place: bool = False) -> Array:
    """a·2^exponent, exactly, for an aligned array of a BLAS type. What overflows becomes Inf in silence."""
    out = a if in_place else np.empty_like(a)
    if a.ndim in (1, 2):
        shift(a, out, exponent)
    else:
        flat = a.flatten()
        shift(flat, flat, exponent)
        out[...] = flat.reshape(a.shape)
    return out


def normalized(a: Array) -> tuple[Array, int]:
    """A copy of size about one, and the power of two that restores it."""
    exponent = exponent_of(a)
    return shifted(a, -exponent), exponent


def estimate_one_norm(apply: Callable[[Array, bool], Array], shape: Shape, dtype: DType) -> float:
    """Hager's lower estimate of a square operator's 1-norm, from two fixed starts. `apply` takes x and `adjoint`."""
    best = 0.0
    for x in (np.ones(shape, dtype), np.random.default_rng(0).standard_normal(shape).astype(dtype)):
        estimate = 0.0
        for _ in range(5):
            y = apply(x, False)
            with np.errstate(all="ignore"):
                size = np.abs(y)
                last, estimate = estimate, float(size.sum(dtype=float) / np.abs(x).sum(dtype=float))
                signs = np.where(size > np.finfo(dtype).tiny, y / size, 1).astype(dtype)
            if not estimate < inf:
                return inf
            best = max(best, estimate)
            if estimate <= last * 1.001:
                break
            x = np.zeros(shape, dtype)
            x.flat[np.argmax(np.abs(apply(signs, True)))] = 1
    return best


def estimate_two_norm(apply: Callable[[Array, bool], Array], shape: Shape, dtype: DType, steps: int) -> float:
    """A lower estimate of an operator's 2-norm by the power method, from a fixed start. `apply` is as above."""
    x = np.random.default_rng(0).standard_normal(shape).astype(dtype)
    size, estimate = frobenius(x), 0.0
    for step in range(steps):
        x = apply(x / size, bool(step % 2))
        size, last = frobenius(x), estimate
        if not size < inf:
            return inf
        estimate = max(estimate, size)
        if not size or (step > 3 and estimate <= (1 + _SETTLED_GAIN) * last):
            break
    return estimate


def restored(x: Array, exponent: int) -> Array:
    """Scale a solution back, in place, and raise if it does not fit."""
    if not is_finite(shifted(x, exponent, in_place=True) if exponent else x):
        raise overflowed(x.dtype)
    return x


def scaled_number(value: float, exponent: int) -> float:
    """value·2^exponent, and Inf where that overflows."""
    try:
        return ldexp(value, exponent)
    except OverflowError:
        return copysign(inf, value)


def triangular_rcond(r: Array) -> float:
    """An estimate of an upper triangle's reciprocal 1-norm condition number."""
    # A triangle is its own U, with L = I.
    return float(get_lapack_funcs("gecon", (r,))(r, np.abs(r).sum(0).max())[0])


def thin_svd(a: Array) -> tuple[Array, Array, Array]:
    """U, s and Vᴴ of a finite matrix, also of an empty one."""
    if not a.size:
        return a[:, :0], np.empty(0, a.real.dtype), a[:0]
    try:
        return svd(a, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:  # divide and conquer can fail where the QR iteration does not
        return svd(a, full_matrices=False, check_finite=False, lapack_driver="gesvd")


def thin_qr(a: Array) -> tuple[Array, Array]:
    """The economy Q and R of a nonempty matrix. Recursive panels keep the work in gemm, unlike scipy.linalg.qr."""
    if max(a.shape) > _LARGEST_BLAS_SIZE:
        raise ValueError(f"a matrix of shape {a.shape} is longer than the {_LARGEST_BLAS_SIZE} that LAPACK can index")
    if a.size >= _SMALLEST_CHOLESKY_QR and len(a) >= 4 * a.shape[1] and (factors := _cholesky_qr(a)):
        return factors
    geqrt, gemqrt = get_lapack_funcs(("geqrt", "gemqrt"), (a,))
    k = min(a.shape)
    reflectors, blocks, _ = geqrt(min(k, QR_BLOCK), a)
    q = gemqrt(reflectors[:, :k], blocks, np.eye(len(a), k, dtype=a.dtype, order="F"), overwrite_c=True)[0]
    return q, np.triu(reflectors[:k])


def _cholesky_qr(a: Array) -> tuple[Array, Array] | None:
    """Divide twice by the Cholesky factor of the Gram matrix, or return None where A is too ill-conditioned.

    Triangular solves keep A = Q R to rounding. The second pass makes Q orthonormal to rounding if the first came near.
    """
    gram_of, trsm, trmm = get_blas_funcs(("herk" if a.dtype.kind == "c" else "syrk", "trsm", "trmm"), (a,))
    potrf = get_lapack_funcs("potrf", (a,))
    q = np.array(a, order="F")
    first, failed = potrf(gram_of(1, q, trans=2), overwrite_a=True)
    if failed:
        return None
    q = trsm(1, first, q, side=1, overwrite_b=True)
    gram = gram_of(1, q, trans=2)
    if not frobenius(gram - np.eye(len(gram), dtype=a.dtype)) < 0.25:
        return None
    second = potrf(gram, overwrite_a=True)[0]
    return trsm(1, second, q, side=1, overwrite_b=True), trmm(1, second, first)


def hermitian_eigen(a: Array) -> tuple[Array, Array]:
    """Rising eigenvalues and their vectors, by divide and conquer, which SciPy 1.13 cannot run at order 1."""
    return eigh(a, check_finite=False, driver="evd" if len(a) > 1 else "ev")


def general_eigen(a: Array, *, vectors: bool) -> tuple[Array, Array]:
    """The eigenvalues of a finite matrix, and its eigenvectors or else none of their columns.

    It is brought to size one first, because SciPy 1.17 scales a huge or tiny matrix and leaves the eigenvalues so.
    """
    if not a.size:
        return a.diagonal().astype(np.result_type(a, np.complex64)), a
    a, exponent = normalized(a)
    values, basis = eig(a, check_finite=False) if vectors else (eig(a, right=False, check_finite=False), a[:, :0])
    return shifted(values.astype(np.result_type(a, np.complex64)), exponent), basis


def complex_schur(t: Array, u: Array) -> tuple[Array, Array]:
    """Make LAPACK's real Schur form triangular. Unlike scipy.linalg.rsf2csf, this holds for blocks of any size.

    A block [[a, b], [c, a]] has the eigenvector (p, q) ∝ (sign b · √|b|, i √|c|), and [[p, q], [q, p]] is unitary.
    """
    first = np.flatnonzero(t.diagonal(-1))
    if not first.size:
        return t, u
    second = first + 1
    b, c = t[first, second], t[second, first]
    p, q = np.sign(b) * np.sqrt(np.abs(b)), np.sqrt(np.abs(c))
    p, q = p / np.hypot(p, q), 1j * (q / np.hypot(p, q))
    t, u = t.astype(q.dtype), u.astype(q.dtype)
    for x, sine in ((t, q), (t.T, -q), (u, q)):
        x[:, first], x[:, second] = p * x[:, first] + sine * x[:, second], sine * x[:, first] + p * x[:, second]
    return np.triu(t), u
