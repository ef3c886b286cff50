from collections.abc import Sequence

from kronfast._common.types import Array, DType

def force(path: int, leaf: int) -> None: ...
def solve_standard(form: int, a: Array, b: Array | None, q: Array, x: Array) -> int: ...
def reduce_matrix(a: Array) -> tuple[Array, Array, Array, Array, Array] | None: ...

class Factorization:
    dtype: DType
    stable: bool
    levelled: bool
    status: int
    margin: float
    def __init__(self, form: int, coefficients: Sequence[Array | None], *, levelled: bool = False) -> None: ...

class Worker:
    condition: float
    doubt: int
    margin: float
    eigenvalues: tuple[complex, complex]
    def __init__(
        self,
        form: int,
        coefficients: Sequence[Array | None],
        q: Array,
        x: Array,
        *,
        require_stable: bool = False,
        reused: bool = False,
        root: bool = False,
        adjoint: bool = False,
        factored: Factorization | None = None,
    ) -> None: ...
    def run(self, start: int, stop: int, statuses: Array) -> None: ...
