"""Reduce the cooling of a steel rail by LQG balanced truncation, and plot the error against frequency.

Pass the path of rail_1357.mat from M-M.E.S.S., the model of P. Benner and J. Saak (doi:10.1007/3-540-27909-1_19).
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.io import loadmat
from scipy.sparse.linalg import splu

import kronfast

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="a MATLAB file with the matrices A, B, C and E")
model = loadmat(parser.parse_args().path)
a, b, c, e = (sparse.csc_array(model[name], dtype=float) for name in "ABCE")
b, c = b.toarray(), c.toarray()

regulator = kronfast.riccati_lowrank(a, b, c, e=e).x
estimator = kronfast.riccati_lowrank(a.T, c.T, b.T, e=e.T).x
u, values, vh = np.linalg.svd(regulator.T @ (e @ estimator), full_matrices=False)

frequencies = np.geomspace(1e-7, 1e2, 60)
response = np.array([c @ splu(1j * w * e - a).solve(b + 0j) for w in frequencies])
gain = np.linalg.norm(response, 2, axis=(1, 2))
plt.loglog(frequencies, gain, "k", label=f"the model, of order {a.shape[0]}")
for order in (10, 20, 40):
    # These bases turn E into the identity.
    left, right = regulator @ u[:, :order] / values[:order] ** 0.5, estimator @ vh[:order].T / values[:order] ** 0.5
    shifted = np.multiply.outer(1j * frequencies, np.eye(order)) - left.T @ (a @ right)
    reduced = c @ right @ np.linalg.solve(shifted, (left.T @ b)[None])
    error = np.linalg.norm(response - reduced, 2, axis=(1, 2))
    plt.loglog(frequencies, error, label=f"the error at order {order}")
    # The method bounds the error of the normalized coprime factors, and with it the chordal distance.
    distance = error / np.hypot(1, gain) / np.hypot(1, np.linalg.norm(reduced, 2, axis=(1, 2)))
    bound = 2 * (values / np.hypot(1, values))[order:].sum()
    print(f"order {order}: error {error.max():.1e}, and distance {distance.max():.1e} under the bound {bound:.1e}")
    assert distance.max() <= bound
plt.xlabel("frequency (rad/s)")
plt.ylabel("largest singular value")
plt.legend()
plt.savefig("lqg_truncation.png")
