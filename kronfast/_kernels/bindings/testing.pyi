from collections.abc import Sequence

from kronfast._common.types import Array

METHODS: dict[int, str]
IS_CHECKED: bool

def schur_form(a: Array, lapack_only: bool = False) -> tuple[Array, str]: ...
def solve_leaf(
    left: Sequence[Array | None],
    right: Sequence[Array | None],
    weights: Sequence[float],
    right_first: int,
    adjoint: bool,
    y: Array,
) -> float | None: ...
def factor_lu(a: Array) -> tuple[list[int], bool]: ...
def invert(a: Array) -> bool: ...
def multiply_vector(a: Array, adjoint: bool, x: Array, y: Array) -> None: ...
def overrun_slice(excess: int) -> None: ...
