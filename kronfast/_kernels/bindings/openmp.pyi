from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

_Result = TypeVar("_Result")

class OpenMP:
    def __init__(self, module: ModuleType) -> None: ...
    def call_while_asleep(self, function: Callable[..., _Result], arguments: tuple[Any, ...]) -> _Result: ...
