"""Operations as one `autograd.Function`, whose compiled work is done on NumPy's views of the tensors."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial, wraps
from itertools import zip_longest
from typing import Any, ParamSpec, TypeVar

import numpy as np

from kronfast._common.batches import RAISE, report_problems
from kronfast._common.errors import warnings_sent_to
from kronfast._common.extras import import_extra
from kronfast._common.types import DType
from kronfast._derivatives.operations import Compiled, Framework, Operation, Tensor, Tensors

torch = import_extra("torch", "torch")

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_TORCH_TYPES = {np.dtype(name): getattr(torch, name) for name in ("float32", "float64", "complex64", "complex128")}
_NUMPY_TYPES = {theirs: ours for ours, theirs in _TORCH_TYPES.items()}


def outside_graphs(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Keep `torch.compile` from tracing a function, and `torch.autocast` from narrowing its products."""

    @wraps(function)
    def in_full_precision(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with _without_autocast("cpu"), _without_autocast("cuda"):
            return function(*arguments, **keywords)

    return torch.compiler.disable(in_full_precision)


def _without_autocast(device: str) -> AbstractContextManager[Any]:
    return torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else nullcontext()


def _device_of(arrays: Sequence[Any]) -> Any:
    devices = [x.device for x in arrays if isinstance(x, torch.Tensor)]
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))


class Torch(Framework):
    xp = torch

    def numpy_type(self, x: Any) -> DType | None:
        if not isinstance(x, torch.Tensor):
            return None
        if x.dtype in _NUMPY_TYPES:
            return _NUMPY_TYPES[x.dtype]
        return np.dtype(np.complex64 if x.is_complex() else np.float32 if x.is_floating_point() else np.int64)

    def convert(self, arrays: Sequence[Any], dtype: DType) -> list[Tensor]:
        """NumPy's are copied, since nothing would notice a change to them before the backward pass."""
        tensors = [x if isinstance(x, torch.Tensor) else torch.from_numpy(np.array(x, dtype)) for x in arrays]
        device = _device_of(tensors)
        return [(x if x.layout == torch.strided else x.to_dense()).to(device, _TORCH_TYPES[dtype]) for x in tensors]

    def detach(self, x: Tensor) -> Tensor:
        return x.detach()

    def identity_like(self, x: Tensor) -> Tensor:
        return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)

    def loop_while(self, condition: Callable[[Any], Tensor], step: Callable[[Any], Any], state: Any) -> Any:
        while condition(state):
            state = step(state)
        return state

    def call(self, operation: Operation, *arguments: Tensor) -> tuple[Tensor, ...]:
        is_recorded = torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in arguments)
        return Apply.apply(operation.saving() if is_recorded else operation, *arguments)

    def run_compiled(self, operation: Compiled, arguments: Tensors) -> tuple[Tensor, ...]:
        results = operation.in_numpy([None if x is None else x.numpy(force=True) for x in arguments])
        return tuple(torch.from_numpy(x).to(arguments[0].device) for x in results)

    def solve_linearly(self, solve: Any, right_side: Tensor, coefficients: Tensors, saved: Tensors) -> Tensor:
        return Apply.apply(solve, right_side, *coefficients, *saved)[0]

    def vouch(
        self, trusted: Tensor, results: Tensors, arguments: Tensors, in_numpy: Callable[..., Sequence[Any]]
    ) -> tuple[Tensor, ...]:
        if trusted.all():
            return tuple(results)
        batch, problems = tuple(results[0].shape[:-2]), {}
        stacks = [x.expand(*batch, -1, -1).numpy(force=True) for x in arguments]
        mended = [x.expand(*batch, -1, -1).numpy(force=True).copy() for x in results]
        for member in np.flatnonzero(~trusted.expand(*batch, 1, 1).numpy(force=True)).tolist():
            index = np.unravel_index(member, batch)
            try:
                with warnings_sent_to(partial(problems.__setitem__, member)):
                    for stack, value in zip(mended, in_numpy(*(x[index] for x in stacks)), strict=True):
                        stack[index] = value
            except (ValueError, np.linalg.LinAlgError) as error:
                problems[member] = error
        report_problems(problems, batch, RAISE)
        return tuple(torch.from_numpy(x).to(trusted.device) for x in mended)


TORCH = Torch()


def _require_one_forward_level() -> None:
    """PyTorch runs `jvp` with forward mode off, so an outer level would take it for a constant."""
    levels = torch._C._functorch.get_interpreter_stack() or []
    if sum(level.key() == torch._C._functorch.TransformType.Jvp for level in levels) > 1:
        raise NotImplementedError(
            "PyTorch cannot nest forward mode through kronfast's solvers; take the inner derivative in reverse mode, "
            "as torch.func.hessian does"
        )


class Apply(torch.autograd.Function):
    @staticmethod
    def forward(operation: Operation, *arguments: Tensor) -> tuple[Tensor, ...]:
        return operation.evaluate(TORCH, arguments)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], results: Tensors) -> None:
        context.operation, *arguments = inputs
        context.argument_count = len(arguments)
        context.mark_non_differentiable(*results[1:])
        context.set_materialize_grads(False)
        context.save_for_backward(*arguments, *results)
        context.save_for_forward(*arguments, *results)

    @staticmethod
    @outside_graphs
    def backward(context: Any, cotangent: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        count, saved, wanted = context.argument_count, context.saved_tensors, context.needs_input_grad[1:]
        found = []
        if cotangent is not None:
            found = context.operation.cotangents(TORCH, saved[:count], saved[count:], cotangent, wanted)
        return None, *(x if is_wanted else None for x, is_wanted in zip_longest(found, wanted))

    @staticmethod
    @outside_graphs
    def jvp(context: Any, _: None, *tangents: Tensor) -> tuple[Tensor, ...]:
        _require_one_forward_level()
        count, saved = context.argument_count, context.saved_tensors
        tangent = context.operation.tangent(TORCH, saved[:count], saved[count:], tangents)
        return tangent, *[None] * (len(saved) - count - 1)

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], operation: Operation, *arguments: Tensor) -> tuple[Tensors, int]:
        """The mapped axis goes before all leading axes, and the arguments that lack it broadcast."""
        rank = max(x.ndim + (axis is None) for x, axis in zip(arguments, axes[1:], strict=True) if x is not None)
        stacks = [
            x if axis is None else x.movedim(axis, 0)[(slice(None), *[None] * (rank - x.ndim))]
            for x, axis in zip(arguments, axes[1:], strict=True)
        ]
        return TORCH.call(operation, *stacks), 0
