"""The problems and the peers that the benchmarks share."""

import numpy as np
import pytest
import slycot
from support import h, stable, unitary


def beside(*peers):
    return pytest.mark.parametrize("library", ["kronfast", *peers])


def coefficient(rng, n, spectrum, dtype=np.float64):
    """A matrix that is "stable", "barely" stable, or "mixed" with eigenvalues on both sides of the axis."""
    a = stable(rng, n, dtype)
    if spectrum == "barely":
        a -= (np.linalg.eigvals(a).real.max() + (1e-3 if np.finfo(dtype).bits == 64 else 3e-2)) * np.eye(n)
    elif spectrum == "mixed":
        a[n // 2 :, : n // 2] = 0
        a[n // 2 :, n // 2 :] += 8 * np.eye(n - n // 2)
        u = unitary(rng, n, dtype)
        a = u @ a @ h(u)
    return a


def slicot_lyapunov(a, q, time_kind="C"):
    return slycot.sb03md57(a.T.copy("F"), None, q.copy("F"), time_kind)[2]


def slicot_sylvester(a, b, q):
    return slycot.sb04md(len(a), len(b), a.copy("F"), b.copy("F"), q.copy("F"))
