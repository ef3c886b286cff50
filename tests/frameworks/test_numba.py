"""The seven equation solvers inside `numba.njit`, against the NumPy functions."""

import numpy as np
import pytest
from differentiable import arguments_of, hermitian
from scipy.linalg import LinAlgWarning
from support import LAYOUTS, assert_close, normal, run_python, stable

import kronfast as kf

numba = pytest.importorskip("numba", reason="it needs the extra kronfast[numba]")

CALLS = {
    "sylvester": lambda a, b, q: kf.solve_sylvester(a, b, q),
    "discrete_sylvester": lambda a, b, q: kf.solve_discrete_sylvester(a, b, q=q),
    "generalized_sylvester": lambda a, b, c, d, q: kf.solve_generalized_sylvester(a, b, c, d, q),
    "lyapunov": lambda a, q: kf.solve_lyapunov(a, q),
    "lyapunov_e": lambda a, q, e: kf.solve_continuous_lyapunov(a, q, e=e),
    "stein": lambda a, q: kf.solve_discrete_lyapunov(a, q, "direct"),
    "stein_e": lambda a, q, e: kf.solve_discrete_lyapunov(a, q, e=e),
    "care": lambda a, b, q, r: kf.solve_continuous_are(a, b, q, r),
    "care_e_s": lambda a, b, q, r, e, s: kf.solve_continuous_are(a, b, q, r, e, s),
    "dare_e_s": lambda a, b, q, r, e, s: kf.solve_discrete_are(a, b, q, r, s=s, e=e, balanced=False),
}
COMPILED = {name: numba.njit(call) for name, call in CALLS.items()}


def matrices_of(name, dtype):
    matrices = [x[(0,) * (x.ndim - 2)].copy() for x in arguments_of(name, dtype)]
    if "are" in name:  # two inputs, so that nothing is square by accident
        a, b, q, r, *others = matrices
        return [a, b[:, :2].copy(), hermitian(q), hermitian(r[:2, :2]), *others[:1], *(s[:, :2] for s in others[1:])]
    return matrices


@pytest.mark.parametrize("name", CALLS)
def test_complex_results_are_those_of_numpy(name, monkeypatch):
    matrices = matrices_of(name, np.complex128)
    copies, expected = [x.copy() for x in matrices], CALLS[name](*matrices)
    COMPILED[name].compile(tuple(map(numba.typeof, matrices)))
    monkeypatch.setattr("kronfast._numba.signature", None)  # a solve that succeeds does not enter Python
    assert_close(COMPILED[name](*matrices), expected, 100)
    assert all(map(np.array_equal, matrices, copies))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"), [("generalized_sylvester", np.float32), ("stein_e", np.complex64), ("care_e_s", np.float64)]
)
def test_any_layout_serves(name, dtype):
    matrices = matrices_of(name, dtype)
    layouts = [LAYOUTS["F"], LAYOUTS["strided"], LAYOUTS["read-only"], lambda x: x[::-1].copy()[::-1]]
    found = COMPILED[name](*(layouts[i % len(layouts)](x) for i, x in enumerate(matrices)))
    assert found.dtype == dtype
    assert_close(found, CALLS[name](*matrices), 100)


def test_types_are_promoted_and_a_number_is_a_matrix():
    x = COMPILED["care"](np.eye(2, k=1, dtype=np.float32), np.array([[False], [True]]), np.diag([1, 2]), 1)
    assert x.dtype == np.float64
    assert_close(x, [[2, 1], [1, 2]], 10)


def test_empty_and_large_equations(rng):
    assert COMPILED["sylvester"](np.ones((0, 0)), np.eye(3), np.ones((0, 3))).shape == (0, 3)
    a, b, x = stable(rng, 150), stable(rng, 90), normal(rng, (150, 90))
    assert_close(COMPILED["sylvester"](a, b, a @ x + x @ b), x, 100)


def test_failures_raise_and_doubts_warn_as_in_python():
    eye, solve = np.eye(2), COMPILED["sylvester"]
    with pytest.raises(kf.SingularEquationError, match="the eigenvalues 1 of a and -1 of b sum to 0"):
        solve(eye, -eye, eye)
    with pytest.raises(ValueError, match=r"q must have shape \(2, 3\) to fit a and b"):
        solve(eye, np.eye(3), eye)
    with pytest.raises(ValueError, match="b contains NaN"):
        solve(eye, np.nan * eye, eye)
    with pytest.warns(LinAlgWarning, match="ill-conditioned"):
        assert_close(solve(np.diag([1.0, 2]), -eye, np.array([[0.0, 0], [1, 2]])), [[0, 0], [1, 2]], 10)
    with pytest.raises(np.linalg.LinAlgError, match="no input reaches"):
        COMPILED["care"](eye, 0 * eye, eye, eye)
    with pytest.raises(numba.TypingError, match="a must be one matrix"):
        solve(np.ones((3, 2, 2)), eye, eye)


def test_the_options_of_the_python_function_hold():
    solve = numba.njit(lambda a, q: kf.solve_discrete_lyapunov(a, q, require_stable=True, on_error="nan"))
    assert_close(solve(np.eye(2) / 2, np.eye(2)), np.eye(2) / 0.75, 10)
    with pytest.warns(LinAlgWarning, match="not stable"):
        assert np.isnan(solve(np.eye(2) * 2, np.eye(2))).all()
    with pytest.raises(ValueError, match="method must be one of"):
        numba.njit(lambda a: kf.solve_discrete_lyapunov(a, a, "schur"))(np.eye(2))


SCRIPT = """
import warnings, numba, numpy as np, kronfast

@numba.njit(cache=True, nogil=True)
def variance(a):
    return kronfast.solve_discrete_lyapunov(a, np.ones((1, 1)))[0, 0]

@numba.njit(parallel=True)
def variances(a):
    out = np.zeros(len(a))
    for i in numba.prange(len(a)):
        out[i] = variance(a[i])
    return out

print(round(variance(np.full((1, 1), 0.75**0.5)), 9), len(variance.stats.cache_hits))
try:
    variance(np.ones((1, 1)))
except kronfast.SingularEquationError:
    print("raised", np.unique(variances(np.full((1000, 1, 1), 0.5**0.5)).round(9)))
walks = np.zeros((1000, 1, 1))
walks[-2] = 1  # in a worker's share
with warnings.catch_warnings(record=True) as caught:
    print(*variances(walks)[-3:], "product 1" in str(caught[0].message))
"""


@pytest.mark.slow
def test_a_script_needs_only_kronfast_and_may_be_cached_or_parallel(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    for hits in "01":
        output = run_python(
            tmp_path, "-W", "error", "script.py", NUMBA_NUM_THREADS="2", NUMBA_THREADING_LAYER="workqueue"
        )
        assert output.split() == ["4.0", hits, "raised", "[2.]", "1.0", "nan", "1.0", "True"]
