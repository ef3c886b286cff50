from collections.abc import Sequence

from kronfast._common.types import Array

def evaluate(
    terms: tuple[tuple[int, tuple[tuple[int, bool], ...]], ...], operands: Sequence[Array | None]
) -> Array: ...
