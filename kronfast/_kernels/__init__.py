"""The compiled kernels. Importing this package chooses the portable or the AVX2 build of the hot loops."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec

if find_spec(f"{__name__}.hot_modules") is None:
    raise ImportError(
        "kronfast was imported from its source folder, which holds no compiled kernels. Start Python in another "
        "folder to use the installed package, or run `make install` here and use .venv/bin/python."
    )

from kronfast._kernels.base.cpu import has_avx2_and_fma
from kronfast._kernels.hot_modules import HOT_MODULES


def _choose_kernel_set() -> str:
    forced_baseline = os.environ.get("KRONFAST_BASELINE", "0") not in ("", "0")
    if forced_baseline or not has_avx2_and_fma() or not any(HOT_MODULES.values()):
        return "baseline"
    # A cimport finds its module by name, so every later module binds to the builds that are registered here.
    for name in HOT_MODULES:
        sys.modules[f"{__name__}.{name}"] = import_module(f"{__name__}.avx2.{name.partition('.')[2]}")
    return "avx2"


KERNEL_SET = _choose_kernel_set()
