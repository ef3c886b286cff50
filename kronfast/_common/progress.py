"""The optional packages behind `progress=True` and `.plot()`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module}: install kronfast with its extra, kronfast[{extra}]") from error


@contextmanager
def progress_bar(enabled: bool, total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar by a number of steps."""
    if not enabled:
        yield int
        return
    with import_extra("tqdm", "progress").tqdm(total=total, desc=label) as bar:
        yield bar.update
