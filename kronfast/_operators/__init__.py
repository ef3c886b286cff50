"""Kronecker products, Kronecker sums and Khatri-Rao products as SciPy linear operators."""
