"""The operators on input that is easy to get wrong."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import LinAlgWarning, hilbert
from support import assert_close, each_type, eps, h, normal, stable, wide

import kronfast as kf

HAS_STACKS = tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 18)
each_real_type = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def operators(rng):
    a, b = stable(rng, 2, complex), stable(rng, 2, complex)
    kron, total, khatri_rao = kf.Kron(a, b), kf.KronSum(a, b), kf.KhatriRao(*normal(rng, (2, 2, 4), complex))
    return [kron, total, khatri_rao, khatri_rao.H, kron.inv(shift=1), kron.pinv(), kron.pinv().H, kron @ total]


@pytest.mark.skipif(not HAS_STACKS, reason="SciPy's operators take stacks from 1.18 on")
@pytest.mark.parametrize("leading", [(4,), (2,), (2, 2), (4, 3), (0,)])
def test_stacked_vectors_and_matrices(rng, leading):
    for operator in operators(rng):
        matrix = np.column_stack([operator @ column for column in np.eye(4)])
        x, stack = normal(rng, (*leading, 4), complex), normal(rng, (*leading, 4, 2), complex)
        assert_close(operator.matvec(x), x @ matrix.T, 200)
        assert_close(operator.rmatvec(x), x @ matrix.conj(), 200)
        assert_close(operator.matmat(stack), matrix @ stack, 200)
        assert_close(operator.rmatmat(stack), h(matrix) @ stack, 200)


def test_the_adjoint_of_a_pseudoinverse_is_its_adjoint(rng):
    inverse = kf.Kron(normal(rng, (3, 3), complex) * [1, 1e-20, 1], normal(rng, (2, 4))).pinv()
    assert_allclose(inverse.H @ np.eye(12), h(inverse @ np.eye(6)), rtol=1e-11)


def gaussian_kernel(dtype):
    x = np.linspace(0, 1, 30)
    return np.exp(-((x[:, None] - x) ** 2) / (2 * 0.5**2)).astype(dtype)


@each_real_type
def test_a_determinant_without_digits_comes_with_a_warning(dtype):
    a, small = gaussian_kernel(dtype), 10 * eps(dtype)
    for call in (
        lambda: kf.Kron(a, a).slogdet(shift=small),
        lambda: kf.KronSum(a, a).slogdet(shift=small),
        lambda: kf.Kron(a, dtype(2)).slogdet(),
        lambda: kf.Kron(hilbert(14).astype(dtype)).det(),
    ):
        with pytest.warns(LinAlgWarning, match="ill-conditioned"):
            call()
    expected = np.linalg.slogdet(np.kron(wide(a), a) + np.eye(900))
    assert kf.Kron(a, a).slogdet(shift=1) == pytest.approx(tuple(expected), abs=1e4 * eps(dtype))


@each_type
def test_a_determinant_with_all_its_digits_gets_none(dtype):
    growing = (np.eye(70) + 2 * np.eye(70, k=1)).astype(dtype)
    assert kf.Kron(growing, growing.T).det() == pytest.approx(1)
    assert kf.Kron(growing, growing).slogdet(shift=1) == pytest.approx((1, 4900 * np.log(2)))
    graded = (np.array([[1, 2], [3, 4]]) * [[1e-15], [1e15]]).astype(dtype)
    assert kf.Kron(graded).det() == pytest.approx(-2, rel=100 * eps(dtype))


@each_real_type
def test_a_neumann_problem_says_whether_it_has_a_solution(dtype):
    laplacian = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]], dtype)
    operator = kf.KronSum(laplacian, laplacian)
    with pytest.raises((LinAlgWarning, kf.SingularEquationError), match=r"right side (b )?is inconsistent"):
        operator.solve(np.ones((3, 3), dtype))
    b = np.arange(-4, 5, dtype=dtype)
    with pytest.warns(LinAlgWarning, match="result may be inaccurate"):
        x = operator.solve(b)
    assert_close(x, np.linalg.pinv(wide(operator.toarray())) @ b, 100)


@each_type
def test_our_own_output_is_accepted(dtype):
    x = np.linspace(0, 1, 20)
    a = np.exp(-np.abs(x[:, None] - x) + (1j * (x[:, None] - x) if np.dtype(dtype).kind == "c" else 0)).astype(dtype)
    inverse, expected = kf.Kron(a, np.ones((1, 1), dtype) * 2).inv(), np.linalg.inv(wide(a)) / 2
    values, vectors = inverse.eigh()
    assert_close((vectors.toarray() * values) @ h(vectors.toarray()), expected, 2000)
    low = inverse.cholesky().toarray()
    assert_close(low @ h(low), expected, 2000)
    if eps(dtype) < 1e-10:
        both = kf.Kron(a, a).inv()
        assert both.eigh()[0].min() == pytest.approx(np.linalg.eigvalsh(a).max() ** -2)
        assert both.cholesky().shape == (400, 400)
    exponential = kf.KronSum(-a, a).expm()
    assert all(np.array_equal(factor, h(factor)) for factor in exponential.factors)


def test_a_rank_needs_no_enumeration():
    assert kf.Kron(*[np.eye(2)] * 40).rank() == 2**40


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_a_square_product_of_rectangular_factors(rng, storage):
    ones = kf.Kron(storage(np.ones((2, 3))), np.ones((3, 2)))
    assert (ones.trace(), ones.det(), ones.slogdet(), ones.cond(1)) == (6, 0, (0, -np.inf), np.inf)
    operator = kf.Kron(storage(normal(rng, (2, 6))), normal(rng, (3, 2)), normal(rng, (4, 2), complex))
    assert_close(operator.diagonal(), operator.toarray().diagonal(), 4)
    assert_close(operator.trace(), operator.toarray().trace(), 50)
    for call in (lambda: operator.solve(np.ones(24)), operator.inv):
        with pytest.raises(kf.SingularEquationError, match=r"factors\[0\] has shape \(2, 6\)"):
            call()


@each_real_type
def test_a_lopsided_factor_raises_no_foreign_warning(dtype):
    s = 1e20 if eps(dtype) < 1e-10 else 1e12
    operator = kf.KronSum(np.array([[0, s, 0], [1 / s, 0, 1], [0, 2, 1]], dtype), np.eye(2, dtype=dtype))
    even = np.linalg.solve(np.array([[6, 1, 0], [1, 6, 1], [0, 2, 7]]), [1 / s, 1, 1])
    assert_allclose(operator.solve(np.ones(6, dtype), shift=5), np.repeat(even * [s, 1, 1], 2), rtol=50 * eps(dtype))


def test_a_pencil_is_explained_in_the_callers_words():
    singular = np.diag([1.0, 0])
    with pytest.raises(kf.SingularEquationError, match=r"^the system has no solution"):
        kf.KronSum(singular, np.eye(2), mass=(singular, np.eye(2))).solve(np.ones((4, 2)))


@each_type
def test_an_exponential_whose_factors_leave_the_range(dtype):
    a, b = np.array([[3000, 1], [0, 2999]], dtype), np.array([[-3001]], dtype)
    expected = np.array([[1, 1 - np.exp(-1)], [0, np.exp(-1)]]) / np.e
    np.testing.assert_allclose(kf.KronSum(a, b).expm().toarray(), expected, rtol=max(1e-11, 10 * eps(dtype)))
    assert not kf.KronSum(-a, b).expm().toarray().any()
    with pytest.raises(np.linalg.LinAlgError, match="exponential overflows"):
        kf.KronSum(a, -b).expm()
