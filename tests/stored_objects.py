"""One of every public object. Run under a release, this writes that release's pickles into the given folder."""

import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import sparse

import kronfast as kf

A, B = np.array([[-3.0, 1], [0.5, -2]]), np.array([[-4.0, 1, 0], [2, -5, 1], [0, 1, -3]])
M, N = np.array([[2.0, 1], [1, 2]]), np.diag([1.0, 2, 3])
TALL, X = np.array([[1.0, 0], [1, 1], [1, 2]]), np.arange(6.0).reshape(2, 3)


def singular_error():
    try:
        kf.solve_sylvester([[[1]], [[2]]], -2, 1)
    except kf.SingularEquationError as error:
        return error


MAKERS = {
    "kron": lambda: kf.Kron(A, B),
    "kron_sparse": lambda: kf.Kron(A.astype(np.float32), sparse.csr_array(B.astype(np.float32))),
    "kron_inverse": lambda: kf.Kron(A, B).inv(shift=2j),
    "kron_pseudoinverse": lambda: kf.Kron(TALL, A).pinv(cond=1e-9),
    "kron_sum": lambda: kf.KronSum(A, B),
    "kron_sum_mass": lambda: kf.KronSum(A, B, mass=(M, N)),
    "kron_sum_inverse": lambda: kf.KronSum(A, B).inv(),
    "khatri_rao": lambda: kf.KhatriRao(TALL, 1j * A),
    "khatri_rao_adjoint": lambda: kf.KhatriRao(TALL, 1j * A).H,
    "sylvester": lambda: kf.factor_sylvester(A, B),
    "sylvester_discrete": lambda: kf.factor_sylvester(A, B, discrete=True),
    "lyapunov": lambda: kf.factor_lyapunov(A),
    "lyapunov_pencil": lambda: kf.factor_lyapunov(A / 8, e=M, discrete=True),
    "term": lambda: kf.Term(B, A, unknown=1, trans="T"),
    "iteration": lambda: kf.solve_axb_system([(A, B, A @ X @ B)], method="gi"),
    "iteration_coupled": lambda: kf.solve_coupled([[kf.Term(A, B)]], [A @ X @ B]),
    "step_sizes": lambda: kf.axb_step_sizes([(np.diag([1, 2]), 1, np.ones((2, 1)))]),
    "lstsq": lambda: kf.lstsq_kron([TALL], [0, 0, 6]),
    "lstsq_pair": lambda: kf.lstsq_pair(2, 1, 1, 4, 5),
    "stability": lambda: kf.lyapunov_stability(np.diag([-1, -2])),
    "singular_error": singular_error,
    "convergence_warning": lambda: kf.ConvergenceWarning("stopped short"),
}

if __name__ == "__main__":
    for name, make in MAKERS.items():
        Path(sys.argv[1], f"{name}.pickle").write_bytes(pickle.dumps(make(), protocol=4))
