"""What describes the installation."""

from pathlib import Path

import numpy as np
import scipy

from kronfast._common.threads import blas_libraries
from kronfast._kernels import KERNEL_SET

__version__ = "0.1.0"


def get_include() -> str:
    """Return the folder that Cython needs on its include path to cimport ``kronfast.cython_api``.

    Returns
    -------
    str
        The folder that holds the package.

    Examples
    --------
    >>> from pathlib import Path
    >>> Path(kronfast.get_include(), "kronfast", "cython_api.pxd").is_file()
    True
    """
    return str(Path(__file__).parents[1])


def show_config() -> None:
    """Print the versions in use, the set of kernels that was chosen at import, and the BLAS libraries.

    Examples
    --------
    >>> kronfast.show_config()  # doctest: +ELLIPSIS
    kronfast ...
    kernels: ...
    """
    print(f"kronfast {__version__} (NumPy {np.__version__}, SciPy {scipy.__version__})")
    print("kernels:", "avx2 (AVX2 and FMA)" if KERNEL_SET == "avx2" else "baseline (portable)")
    libraries = blas_libraries().info()
    # Wheels bundle one library each, and the kernels call only SciPy's.
    bundled = [
        info for info in libraries if any(part.startswith("scipy") for part in Path(info["filepath"]).parts[-3:-1])
    ]
    for info in bundled or libraries:
        details = ", ".join(filter(None, [info.get("architecture"), f"{info['num_threads']} threads"]))
        print(f"BLAS: {info['internal_api']} {info['version']} ({details})")
    if not libraries:
        print("BLAS:", scipy.show_config("dicts")["Build Dependencies"]["blas"]["name"])
