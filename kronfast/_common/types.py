"""Names for the types that annotations share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]
#: An array, or a SciPy sparse array in a place that keeps it sparse.
Matrix: TypeAlias = Any
