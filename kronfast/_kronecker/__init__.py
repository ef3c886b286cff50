"""Products, solves and least squares with Kronecker and Khatri-Rao matrices."""
