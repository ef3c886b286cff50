from collections.abc import Sequence

from kronfast._common.types import Array

def contract(factors: Sequence[Array], b: Array, axis: int, x: Array | None = None) -> tuple[Array, Array]: ...
def fit_by_normal_equations(
    factors: Sequence[Array], b: Array, axis: int, damp: float, as_qr: bool
) -> tuple[Array, float, float] | None: ...
