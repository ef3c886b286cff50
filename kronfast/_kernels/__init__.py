"""The compiled kernels. Importing this package chooses the portable or the AVX2 build of the hot loops."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec

if find_spec(f"{__name__}.cpu") is None:
    raise ImportError(
        "kronfast was imported from its source folder, which holds no compiled kernels. Start Python in another "
        "folder to use the installed package, or run `make install` here and use .venv/bin/python."
    )

from kronfast._kernels.cpu import has_avx2_and_fma

# Each comes after the modules that it cimports.
HOT_MODULES = (
    "dense",
    "units",
    "products",
    "substitution",
    "balancing",
    "hessenberg",
    "qr_iteration",
    "leaves",
    "hammarling",
)


def _choose_kernel_set() -> str:
    forced_baseline = os.environ.get("KRONFAST_BASELINE", "0") not in ("", "0")
    if forced_baseline or not has_avx2_and_fma() or find_spec(f"{__name__}.avx2") is None:
        return "baseline"
    # A cimport finds its module by name, so every later module binds to the builds that are registered here.
    for name in HOT_MODULES:
        sys.modules[f"{__name__}.{name}"] = import_module(f"{__name__}.avx2.{name}")
    return "avx2"


KERNEL_SET = _choose_kernel_set()
