"""Fit a tensor-product spline to an elevation model, and make it pass through nine surveyed points."""

import numpy as np
from matplotlib.cbook import get_sample_data
from scipy.interpolate import BSpline

import kronfast

terrain = get_sample_data("jacksboro_fault_dem.npz")["elevation"]
knots = np.r_[0, 0, 0, np.linspace(0, 1, 60), 1, 1, 1]
bases = [BSpline.design_matrix(np.linspace(0, 1, n), knots, 3).toarray() for n in terrain.shape]
rows, cols = [50, 170, 300], [40, 200, 360]
surveyed = terrain[np.ix_(rows, cols)]

free = kronfast.lstsq_kron(bases, terrain)
pinned = kronfast.lstsq_kron(bases, terrain, constraint=([bases[0][rows], bases[1][cols]], surveyed))
for name, fit in {"free": free, "pinned": pinned}.items():
    miss = np.abs(kronfast.kron_matmul(bases, fit.x)[np.ix_(rows, cols)] - surveyed).max()
    print(f"{name}: RMS error {fit.residual_norm / terrain.size**0.5:.2f} m, and {miss:.1e} m at the surveyed points")
assert miss < 1e-9
