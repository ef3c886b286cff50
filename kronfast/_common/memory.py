"""Allocation that refuses at once what the machine, or the container, cannot hold."""

import os
import sys
from math import prod
from pathlib import Path

import numpy as np

from kronfast._common.types import Array, DType, Shape


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return sys.maxsize


def _text_of(path: Path) -> str:
    try:
        return path.read_text().strip()
    except (OSError, ValueError):
        return ""


def control_group_limit(membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")) -> int:
    """The least memory limit of this process's control group and of those above it, in either version of Linux's.

    A container sees its own group at the top of the mount, whatever path the membership file gives.
    """
    limit = sys.maxsize
    for line in _text_of(membership).splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = (mount / "memory", "memory.limit_in_bytes") if controllers else (mount, "memory.max")
        own = Path(group.lstrip("/"))
        texts = [_text_of(top / folder / name) for folder in (own, *own.parents)]
        limit = min([limit, *(int(text) for text in texts if text.isdecimal())])
    return limit


MEMORY_LIMIT = min(_physical_memory(), control_group_limit())


def require_memory(shape: Shape, dtype: DType, advice: str = "") -> None:
    """The system may grant more than it has, and end the process when the pages are first written."""
    size = prod(shape) * dtype.itemsize
    if size > MEMORY_LIMIT:
        raise MemoryError(
            f"an array of shape {shape} and type {dtype} needs {size / 2**30:,.1f} GiB, "
            f"and this process can have {MEMORY_LIMIT / 2**30:,.1f} GiB{advice and '; '}{advice}"
        )


def empty(shape: Shape, dtype: DType) -> Array:
    if prod(shape) * dtype.itemsize > MEMORY_LIMIT:
        require_memory(shape, dtype)
    return np.empty(shape, dtype)
