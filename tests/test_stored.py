"""What users stored still opens and works. Format 1 is the pickles of release 0.1.0, which are never written again."""

import pickle

import numpy as np
import pytest
from stored_objects import MAKERS, TALL, A, B, M, N, X
from support import ROOT, assert_close, h

import kronfast as kf

FOLDER = ROOT / "tests" / "stored" / "format-1"
SUM = np.kron(A, np.eye(3)) + np.kron(np.eye(2), B)
COLUMNWISE = np.kron(TALL, 1j * A)[:, [0, 3]]
MATRICES = {
    "kron": np.kron(A, B),
    "kron_sparse": np.kron(A, B),
    "kron_inverse": np.linalg.inv(np.kron(A, B) + 2j * np.eye(6)),
    "kron_pseudoinverse": np.linalg.pinv(np.kron(TALL, A)),
    "kron_sum": SUM,
    "kron_sum_mass": np.kron(A, N) + np.kron(M, B),
    "kron_sum_inverse": np.linalg.inv(SUM),
    "khatri_rao": COLUMNWISE,
    "khatri_rao_adjoint": h(COLUMNWISE),
}


def stored(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", MAKERS)
def test_each_opens_as_its_own_class(name):
    assert type(stored(name)) is type(MAKERS[name]())


@pytest.mark.parametrize("name", MATRICES)
def test_operators(name):
    operator, matrix = stored(name), MATRICES[name]
    assert operator.dtype == MAKERS[name]().dtype
    assert_close(operator @ np.eye(matrix.shape[1]), matrix, 100)
    assert_close(operator.H @ np.eye(len(matrix)), h(matrix), 100)
    if hasattr(operator, "solve"):
        assert_close(operator.solve(matrix @ X.ravel()), X.ravel(), 100)


def test_factorizations():
    assert_close(stored("sylvester").solve(A @ X + X @ B), X, 100)
    assert_close(stored("sylvester_discrete").solve(X - A @ X @ B), X, 100)
    assert_close(stored("lyapunov").solve(A @ M + M @ A.T), M, 100)
    low = stored("lyapunov_pencil").cholesky(np.eye(2))
    assert_close(M @ low @ low.T @ M - A @ low @ low.T @ A.T / 64, np.eye(2), 100)


def test_a_term():
    x, y = kf.solve_coupled([[kf.Term()], [stored("term")]], [M, B @ X.T @ A]).x
    assert_close(x, M, 1e7)
    assert_close(y, X, 1e7)


def test_results():
    result = stored("iteration")
    assert (result.converged, result.method, len(result.residual_norms)) == (True, "gi", result.iterations + 1)
    assert result.mu > 0
    assert result.x.flags.writeable
    assert_close(result.x, X, 1e8)
    assert_close(stored("iteration_coupled").x[0], X, 1e8)
    sizes, fit, verdict = stored("step_sizes"), stored("lstsq"), stored("stability")
    assert (sizes.safe, sizes.limit, sizes.optimal) == pytest.approx((0.5, 0.5, 0.4))
    assert (*fit.x, fit.residual_norm, fit.rank) == pytest.approx((-1, 3, 6**0.5, 2))
    assert np.ravel(stored("lstsq_pair").x) == pytest.approx([1, 2])
    assert (verdict.stable, verdict.margin, *verdict.p.diagonal()) == pytest.approx((True, 1, 0.5, 0.25))


def test_errors_and_warnings():
    assert stored("singular_error").indices == [(1,)]
    assert "no solution" in str(stored("singular_error"))
    assert str(stored("convergence_warning")) == "stopped short"
