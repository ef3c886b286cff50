import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import LinAlgError, LinAlgWarning
from support import assert_close, each_type, eps, h, load_model, norm, normal, peak_bytes, stable

import kronfast as kf


def stencil(n, convection=0.0):
    line = sparse.diags(
        [1 + convection, -2, 1 - convection], [-1, 0, 1], (n, n), dtype=np.result_type(convection, float)
    )
    return sparse.csr_array(sparse.kronsum(line, line))


def relative_residual(a, b, z, e=None):
    product = (a @ z) @ h(z if e is None else e @ z)
    return norm(product + h(product) + b @ h(b)) / norm(b @ h(b))


@pytest.mark.parametrize("name", ["rail_371", "rail_1357"])
@pytest.mark.parametrize("rtol", [1e-6, None])
def test_rail(name, rtol):
    model = load_model("rail", name, dense=False)
    a, b, e = model["A"], model["B"], model["E"]
    result = kf.lyapunov_lowrank(a, b, e=e, rtol=rtol)
    assert result.converged
    assert result.x.shape[1] < 250
    assert relative_residual(a, b, result.x, e) <= (rtol or 1e-10)
    if name == "rail_371" and rtol is None:
        dense = kf.solve_continuous_lyapunov(a, -b @ b.T, e=e)
        assert norm(result.x @ result.x.T - dense) <= 1e-8 * norm(dense)


@each_type
def test_convection_needs_complex_shifts(rng, dtype, capsys):
    a, b = stencil(25, 3 + (1j if np.dtype(dtype).kind == "c" else 0)), normal(rng, (625, 2), dtype)
    a = (a - 4 * (np.dtype(dtype).kind == "c") * sparse.identity(625)).astype(dtype)
    result = kf.lyapunov_lowrank(a * dtype(2.0**-41), b * dtype(2.0**30), progress=True)
    assert result.x.dtype == dtype
    assert relative_residual(a, b, result.x * dtype(2.0**-50.5)) <= (1e-5 if eps(dtype) > 1e-10 else 1e-10)
    assert "adi" in capsys.readouterr().err
    assert len(result.plot().lines[-1].get_ydata()) == result.iterations + 1


def test_lowrank_edges(rng):
    a, b = stencil(12), normal(rng, (144, 1))
    assert kf.lyapunov_lowrank(a, 0 * b).x.shape == (144, 0)
    assert_close(abs(kf.lyapunov_lowrank(-2, 4).x), [[2]], 4)
    small, inputs = stable(rng, 5), normal(rng, (5, 9))
    assert relative_residual(small, inputs, kf.lyapunov_lowrank(small, inputs).x) <= 1e-10
    assert kf.lyapunov_lowrank(a, b, rtol=0, maxiter=7).iterations == 7
    with pytest.warns(kf.ConvergenceWarning, match="after 3 steps"):
        assert not kf.lyapunov_lowrank(a, b, maxiter=3).converged
    with pytest.warns(kf.ConvergenceWarning, match="rounding"):
        kf.lyapunov_lowrank(a, b, rtol=1e-19)
    for unstable in (-a, a + 0.2 * sparse.identity(144)):
        with pytest.raises(LinAlgError, match="not stable"):
            kf.lyapunov_lowrank(unstable, b)
    with pytest.raises(LinAlgError, match="e is singular"):
        kf.lyapunov_lowrank(a, b, e=sparse.diags(np.arange(144.0)))


@each_type
@pytest.mark.parametrize("swap", [False, True])
def test_sylvester_keeps_a_large_side_sparse(rng, dtype, swap):
    a, b, x = stencil(60, 0.3).astype(dtype), stable(rng, 5, dtype), normal(rng, (3600, 5), dtype)
    q, results = a @ x + x @ b, []
    arguments = (b.T, a.T, q.T) if swap else (a, b, q)
    assert peak_bytes(lambda: results.append(kf.solve_sylvester(*arguments))) < 3600**2
    assert results[0].dtype == dtype
    assert_close(results[0].T if swap else results[0], x, 100)


def test_sparse_sylvester_reports_singularity():
    a, q = sparse.diags(np.arange(1.0, 2001)), np.ones((2000, 1))
    with pytest.raises(kf.SingularEquationError, match="eigenvalues"):
        kf.solve_sylvester(a, -3, q)
    with pytest.warns(LinAlgWarning):
        kf.solve_sylvester(a, -3 + 1e-14, q)


def test_kronecker_solves_keep_factors_sparse(rng):
    a, b, x = -stencil(150) + sparse.identity(150**2), np.eye(2) + 0.1, normal(rng, (150**2, 2))
    c = kf.kron_matmul([a, b], x)
    for solve in (kf.Kron(a, b).solve, kf.Kron(a, b).inv().dot, lambda c: kf.solve_kron([a, b], c, assume_a="pos")):
        assert_close(solve(c), x, 100)
    low = sparse.tril(a)
    assert_close(kf.solve_kron_triangular([low, b], kf.kron_matmul([low, np.tril(b)], x), lower=True), x, 100)


def test_what_cannot_be_densified_names_the_function_to_use():
    a = sparse.identity(10**6, format="csr")
    with pytest.raises(MemoryError, match="lyapunov_lowrank"):
        kf.solve_continuous_lyapunov(a, a)
