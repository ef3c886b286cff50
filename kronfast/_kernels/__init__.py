"""The compiled kernels. Each folder maps itself, and imports point one way:

    base ← schur, kronecker ← sylvester ← riccati, systems ← bindings, capi

Importing this package chooses the build of each hot module: the portable one, or that in `avx2` or `avx512`.
"""

import os
import sys
from importlib import import_module
from importlib.util import find_spec

if find_spec(f"{__name__}.hot_modules") is None:
    raise ImportError(
        "kronfast was imported from its source folder, which holds no compiled kernels. Start Python in another "
        "folder to use the installed package, or run `make install` here and use .venv/bin/python."
    )

from kronfast._kernels.base.cpu import instruction_sets
from kronfast._kernels.hot_modules import HOT_MODULES


def _usable_sets() -> list[str]:
    """Those that were built and that the processor has, up to the one that the environment names."""
    built = {"baseline"}.union(*HOT_MODULES.values())
    usable = [name for name in instruction_sets() if name in built]
    is_baseline = os.environ.get("KRONFAST_BASELINE", "0") not in ("", "0")
    highest = "baseline" if is_baseline else os.environ.get("KRONFAST_KERNELS")
    return usable[: usable.index(highest) + 1] if highest in usable else usable


def _register_builds(usable: list[str]) -> None:
    """A cimport finds its module by name, so every later module binds to the builds that are registered here."""
    for module, sets in HOT_MODULES.items():
        if choices := [name for name in usable if name in sets]:
            sys.modules[f"{__name__}.{module}"] = import_module(f"{__name__}.{choices[-1]}.{module.partition('.')[2]}")


_register_builds(_usable_sets())
KERNEL_SET = _usable_sets()[-1]
