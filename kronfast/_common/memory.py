"""Allocation that refuses at once what the machine cannot hold."""

import os
import sys
from math import prod

import numpy as np

from kronfast._common.types import Array, DType, Shape

try:
    PHYSICAL_MEMORY = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
except (AttributeError, ValueError, OSError):
    PHYSICAL_MEMORY = sys.maxsize


def require_memory(shape: Shape, dtype: DType, advice: str = "") -> None:
    """The system may grant more than it has, and end the process when the pages are first written."""
    size = prod(shape) * dtype.itemsize
    if size > PHYSICAL_MEMORY:
        raise MemoryError(
            f"an array of shape {shape} and type {dtype} needs {size / 2**30:,.1f} GiB, "
            f"and this machine has {PHYSICAL_MEMORY / 2**30:,.1f} GiB{advice and '; '}{advice}"
        )


def empty(shape: Shape, dtype: DType) -> Array:
    if prod(shape) * dtype.itemsize > PHYSICAL_MEMORY:
        require_memory(shape, dtype)
    return np.empty(shape, dtype)
