from collections.abc import Sequence

from kronfast._common.types import Array

FAMILIES: dict[str, int]

def handler() -> object: ...
def call_from_python(options: Sequence[int], arguments: Sequence[Array], results: Sequence[Array]) -> None: ...
