"""Stacks of equations: broadcasting, the division of the loop among threads, and the report of what failed."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from math import prod
from typing import Protocol, TypeVar

import numpy as np
from scipy.linalg import LinAlgWarning

from kronfast._common import threads
from kronfast._common.errors import NONFINITE, report
from kronfast._common.inputs import choose, nonfinite_error
from kronfast._common.types import Array, Shape

#: The compiled loop returns to Python about this often, which is when Ctrl-C is noticed.
_SECONDS_PER_CHUNK = 0.02
#: Members up to this order make only BLAS calls that are too small for BLAS to thread.
_LARGEST_UNTHREADED_ORDER = 32
_ORIGIN: ContextVar[Shape] = ContextVar("origin", default=())


class Worker(Protocol):
    def run(self, start: int, stop: int, statuses: Array) -> None: ...


WorkerT = TypeVar("WorkerT", bound=Worker)


def broadcast(named: Mapping[str, Array]) -> tuple[Shape, dict[str, Array]]:
    """The common leading axes of stacks of matrices, and a view of each with those axes."""
    leading = {x.shape[:-2] for x in named.values()}
    if len(leading) == 1:
        return leading.pop(), dict(named)
    try:
        batch = np.broadcast_shapes(*leading)
    except ValueError:
        shapes = ", ".join(f"{name} {x.shape}" for name, x in named.items())
        raise ValueError(f"the leading axes do not broadcast: {shapes}") from None
    return batch, {name: np.broadcast_to(x, batch + x.shape[-2:]) for name, x in named.items()}


def run_members(make_worker: Callable[[], Worker], count: int, order: int, seconds_each: float) -> Array:
    """Solve every member, with one worker for each thread, and return the statuses."""
    statuses = np.zeros(count, np.int8)
    thread_count = 1
    small = order <= _LARGEST_UNTHREADED_ORDER
    if count > 1 and count * seconds_each > threads.SHORTEST_THREADED_SECONDS and (small or threads.is_only_thread()):
        thread_count = min(threads.thread_limit(), count)
    # Several chunks for each thread let the one that starts first take more of them.
    chunk = max(
        1, min(int(_SECONDS_PER_CHUNK / seconds_each), count // (8 * thread_count) if thread_count > 1 else count)
    )
    starts = iter(range(0, count, chunk))

    def work(worker: Worker) -> None:
        try:
            for start in starts:
                worker.run(start, min(start + chunk, count), statuses)
        finally:
            for _ in starts:  # after Ctrl-C, leave nothing for the other threads
                pass

    with threads.serial_blas() if thread_count > 1 and not small else nullcontext():
        threads.run_together([partial(work, make_worker()) for _ in range(thread_count)])
    return statuses


def solve_members(
    make_worker: Callable[[], WorkerT],
    explain: Callable[[WorkerT, int, Shape], Exception],
    named: Mapping[str, Array],
    result: Array,
    *,
    seconds_each: float,
    check_finite: bool,
    on_error: str,
) -> Array:
    """Fill `result`, a matrix or a stack, from the broadcast inputs `named`, and raise or warn as `on_error` says.

    `explain` turns a status into an error or a warning, given a worker that has just run the member with that index.
    """
    choose("on_error", on_error, ("raise", "nan"))
    batch = result.shape[:-2]
    if result.size == 0:
        return result
    worker = None
    if batch:
        statuses = run_members(make_worker, prod(batch), max(result.shape[-2:]), seconds_each)
    else:
        statuses, worker = np.zeros(1, np.int8), make_worker()
        worker.run(0, 1, statuses)
    if not np.count_nonzero(statuses):
        return result
    result.reshape(-1, *result.shape[-2:])[statuses < 0] = np.nan
    if not check_finite:
        statuses[statuses == NONFINITE] = 0
    failed = statuses < 0
    raising = on_error == "raise" and failed.any()
    members = np.flatnonzero(failed if raising else statuses)
    if not members.size:
        return result
    first = int(np.argmax(failed) if failed.any() else members[0])
    index = tuple(map(int, np.unravel_index(first, batch)))
    problem: Exception | None = None
    if statuses[first] == NONFINITE:
        problem = nonfinite_error({name: x[index] for name, x in named.items()})
    if problem is None:
        status = int(statuses[first])
        if worker is None:
            worker = make_worker()
            worker.run(first, first + 1, statuses)
        problem = explain(worker, status, index)
    if failed.any() and not raising:
        problem = LinAlgWarning(f"{problem}; what failed is filled with NaN")
    origin = _ORIGIN.get() or (0,) * len(batch)
    indices = (
        [tuple(row) for row in (np.transpose(np.unravel_index(members, batch)) + origin).tolist()] if batch else []
    )
    if indices:
        others = f" (and {len(indices) - 1} more, listed in .indices)" if len(indices) > 1 else ""
        problem = type(problem)(f"batch member {indices[int(np.searchsorted(members, first))]}{others}: {problem}")
    vars(problem)["indices"] = indices
    report(problem)
    return result


@contextmanager
def indexed_from(origin: Shape) -> Iterator[None]:
    """Report members by their place in a larger batch, of which this thread solves the block at `origin`."""
    token = _ORIGIN.set(origin)
    try:
        yield
    finally:
        _ORIGIN.reset(token)
