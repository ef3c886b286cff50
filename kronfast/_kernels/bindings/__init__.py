"""The entries from Python. Only these modules touch Python objects, and each has a stub.

buffers                                from NumPy's arrays to views and arenas
dense, equations, kronecker, systems   one for each family
"""
