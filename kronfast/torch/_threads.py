"""Keeps PyTorch's threads from competing with the team."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from kronfast._kernels.bindings.openmp import OpenMP
from kronfast.torch._modes import torch

_Result = TypeVar("_Result")
#: From this many entries in its largest argument, a call gains more than the 15 µs that it takes to wake them twice.
_FEWEST_ENTRIES = 8192
#: Linux's PF_FORKNOEXEC, among the flags that are the seventh field after a process's name.
_FORKED_FLAG, _FLAGS_FIELD = 0x40, 6
_OPENMP = OpenMP(torch._C)


@cache
def _may_be_forked(process: int) -> bool:
    """A forked process would wait for ever for the threads of its parent. The answer is kept for each process."""
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[_FLAGS_FIELD]) & _FORKED_FLAG)
    except (OSError, ValueError, IndexError):
        return True


def undisturbed(entries: int, function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call a function that works on the team, with PyTorch's threads asleep if it has this many entries."""
    if entries < _FEWEST_ENTRIES or torch.get_num_threads() == 1 or _may_be_forked(os.getpid()):
        return function(*arguments)
    return _OPENMP.call_while_asleep(function, arguments)
