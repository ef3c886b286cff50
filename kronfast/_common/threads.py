"""Threads that live for one call. A kept pool, and OpenMP, would hang in a forked child."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

#: Starting and joining a thread takes about 0.1 ms, so shorter work stays on one.
SHORTEST_THREADED_SECONDS = 1e-3
#: What undoes lower_blas.
_lowered = ExitStack()


@cache
def blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def thread_limit() -> int:
    """The number of threads that the user allows BLAS."""
    return min((library.num_threads or 1 for library in blas_libraries().lib_controllers), default=1)


def is_only_thread() -> bool:
    return threading.active_count() == 1 and threading.current_thread() is threading.main_thread()


def team_size() -> int:
    """How many threads of our own may stand in for those of BLAS, under serial_blas()."""
    return thread_limit() if is_only_thread() else 1


def lower_blas() -> None:
    """Lower BLAS to one thread. The limit is the whole process's, so call this only where is_only_thread()."""
    # From threadpoolctl 3.8, a thread that sets a limit keeps other threads from doing so until it leaves this context.
    _lowered.enter_context(blas_libraries().limit(limits=1))


def restore_blas() -> None:
    _lowered.close()


@contextmanager
def serial_blas() -> Iterator[None]:
    try:
        lower_blas()
        yield
    finally:
        restore_blas()


def run_together(tasks: Sequence[Callable[[], object]]) -> None:
    """Run the first task here and each other on a thread. All have ended when this returns or raises."""
    errors: list[BaseException] = []
    started: list[threading.Thread] = []

    def guarded(task: Callable[[], object]) -> None:
        try:
            task()
        except BaseException as error:
            errors.append(error)

    try:
        here = [tasks[0]]
        for task in tasks[1:]:
            thread = threading.Thread(target=guarded, args=(task,))
            try:
                thread.start()
                started.append(thread)
            except RuntimeError:  # the system has no thread to give
                here.append(task)
        for task in here:
            task()
    finally:
        for thread in started:
            thread.join()
    if errors:
        raise errors[0]
