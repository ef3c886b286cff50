"""Functions that Dask's workers run. A worker cannot import a test file by the name that pytest gives it."""

import numpy as np


def peak_megabytes():
    """Of this process, on Linux. The count of getrusage would include the parent's from before an exec."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) // 1024


def distance_from_outer(block, vectors, block_info=None):
    """How far each entry of a block is from the same entry of the outer product of three vectors."""
    parts = [v[slice(*bounds)] for v, bounds in zip(vectors, block_info[0]["array-location"], strict=True)]
    return np.abs(block - np.einsum("i,j,k->ijk", *parts))
