"""Sparse Kronecker factors, and what cannot stay sparse."""

import numpy as np
import pytest
from models import stencil
from scipy import sparse
from support import assert_close, normal

import kronfast as kf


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
    with pytest.raises(MemoryError, match="riccati_lowrank"):
        kf.solve_continuous_are(a, np.ones((10**6, 1)), a, 1)
