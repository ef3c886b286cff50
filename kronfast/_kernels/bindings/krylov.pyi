from collections.abc import Callable, Sequence

from kronfast._common.types import Array, DType
from kronfast._kernels.bindings.equations import Factorization
from kronfast._kernels.bindings.systems import LinearSystem

class CompiledPreconditioner:
    def __init__(
        self, stages: Sequence[tuple[Factorization, int]], finish: LinearSystem, weights: Array | None
    ) -> None: ...
    def __call__(self, r: Array) -> Array: ...

class KrylovIteration:
    dtype: DType
    shape: tuple[int, int]
    f_norm: float
    status: int
    method: str
    def __init__(
        self,
        system: LinearSystem,
        norm: float,
        preconditioner: Callable[[Array], Array],
        uses_cg: bool,
        real_linear: bool,
    ) -> None: ...
    def replace_right_side(self, f: Array, f_norm: float) -> None: ...
    def start(self, rtol: float, x0: Array | None) -> float: ...
    def advance(self, steps: int) -> Array: ...
    def iterate(self) -> Array: ...
