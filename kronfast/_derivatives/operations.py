"""What an operation offers to a framework, and what it asks of one.

Every argument and result is a stack of matrices, and their leading axes broadcast. So `vmap` only adds an axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from kronfast._common.types import Array, DType, Shape

#: An array of the framework. Among arguments it is None for one that is left out, and among derivatives for zero.
Tensor: TypeAlias = Any
Tensors: TypeAlias = Sequence[Tensor]


@dataclass(frozen=True)
class Operation(ABC):
    """A function whose first result has derivatives. Those are made of operations too, so that any order follows."""

    def saving(self) -> "Operation":
        """The same, perhaps with a further result that spares its derivatives some work."""
        return self

    @abstractmethod
    def evaluate(self, framework: "Framework", arguments: Tensors) -> tuple[Tensor, ...]:
        """Nothing that it does is differentiated."""

    @abstractmethod
    def tangent(self, framework: "Framework", arguments: Tensors, results: Tensors, tangents: Tensors) -> Tensor:
        """Forward mode. It is linear in the tangents, of which at least one is given."""

    @abstractmethod
    def cotangents(
        self, framework: "Framework", arguments: Tensors, results: Tensors, cotangent: Tensor, wanted: Sequence[bool]
    ) -> Tensors:
        """The adjoint of `tangent` under Re tr(GᴴH), for the leading arguments. Broadcast axes are not summed."""


@dataclass(frozen=True)
class Compiled(Operation):
    """One that is a batch of a compiled driver."""

    def evaluate(self, framework: "Framework", arguments: Tensors) -> tuple[Tensor, ...]:
        return framework.run_compiled(self, arguments)

    @abstractmethod
    def in_numpy(self, arguments: Sequence[Any]) -> tuple[Array, ...]:
        """The results, with the errors and warnings of the NumPy functions."""

    @abstractmethod
    def for_xla(self) -> tuple[str, int, bool]:
        """The family, form and adjoint flag of `bindings.xla`."""

    @abstractmethod
    def result_types(self, arguments: Tensors, dtype: DType) -> list[tuple[Shape, DType]]:
        """Of one member of each result."""


class Framework(ABC):
    #: The module of the functions that both frameworks spell alike.
    xp: Any

    @abstractmethod
    def numpy_type(self, x: Any) -> DType | None:
        """That of one of the framework's own arrays, with float32 for any narrower float. Otherwise None."""

    @abstractmethod
    def ready_type(self, arrays: Iterable[Any]) -> DType | None:
        """The BLAS type of arrays that `convert` would leave as they are, or None."""

    @abstractmethod
    def convert(self, arrays: Sequence[Any], dtype: DType) -> list[Tensor]:
        """Its own arrays or NumPy's, as its own of this type, on the device of those that have one."""

    @abstractmethod
    def detach(self, x: Tensor) -> Tensor:
        """The same value without derivatives."""

    @abstractmethod
    def moveaxis(self, x: Tensor, source: Any, destination: Any) -> Tensor:
        """NumPy's function, which PyTorch can map only under another name."""

    @abstractmethod
    def identity_like(self, x: Tensor) -> Tensor:
        """One identity matrix of the order and type of a square stack."""

    @abstractmethod
    def loop_while(self, condition: Callable[[Any], Tensor], step: Callable[[Any], Any], state: Any) -> Any:
        """For use in `Operation.evaluate`."""

    @abstractmethod
    def call(self, operation: Operation, *arguments: Tensor) -> tuple[Tensor, ...]:
        """Evaluate an operation under its own rules. There may be results beyond those that it promises."""

    @abstractmethod
    def run_compiled(self, operation: Compiled, arguments: Tensors) -> tuple[Tensor, ...]: ...

    @abstractmethod
    def vouch(
        self, trusted: Tensor, results: Tensors, arguments: Tensors, in_numpy: Callable[..., Sequence[Any]]
    ) -> tuple[Tensor, ...]:
        """Deal with the members that `Operation.evaluate` does not trust: fail them, or give each to `in_numpy`."""


def line_up(framework: Framework, arguments: Tensors, axes: Sequence[int | None]) -> list[Tensor]:
    """Put the mapped axis of each argument that has one before the leading axes of all. The others then broadcast."""
    pairs = list(zip(arguments, axes, strict=True))
    rank = max(x.ndim + (axis is None) for x, axis in pairs if x is not None)
    return [
        x if axis is None else framework.moveaxis(x, axis, 0)[(slice(None), *[None] * (rank - x.ndim))]
        for x, axis in pairs
    ]


def adjoint(x: Tensor) -> Tensor:
    return None if x is None else x.mT.conj()


def hermitian_part(x: Tensor) -> Tensor:
    half = x / 2
    return half + adjoint(half)


def total(*terms: Tensor) -> Tensor:
    """The sum of those that are not None, or None."""
    result = None
    for term in terms:
        result = term if result is None else result if term is None else result + term
    return result


def negative(x: Tensor) -> Tensor:
    return None if x is None else -x


def sandwich(left: Tensor, x: Tensor, right: Tensor) -> Tensor:
    """L X R, where None is the identity for L or R, and zero for X."""
    if x is None:
        return None
    x = x if left is None else left @ x
    return x if right is None else x @ right


def spreading_nan(framework: Framework, x: Tensor, like: Tensor) -> Tensor:
    """x, but NaN wherever `like` is. As a product, it spoils what passes through it in either mode."""
    like = framework.detach(like)
    return x * framework.xp.where(framework.xp.isnan(like), like, 1)


def inner(x: Tensor, y: Tensor) -> Tensor:
    """Σ xᵢⱼ yᵢⱼ for each member, as a 1×1 matrix."""
    return (x * y).sum((-2, -1))[..., None, None]
