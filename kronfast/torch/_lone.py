"""One Sylvester or Lyapunov equation on the processor, whose plain gradient needs no operation of PyTorch's.

At order 10 each of those costs as much as the solve, and at order 200 they wake threads that compete with ours.
"""

from typing import Any

from kronfast._derivatives import solvers
from kronfast._derivatives.equations import EquationSolve
from kronfast._derivatives.operations import Tensor
from kronfast._kernels.bindings import polynomials
from kronfast.torch._framework import TORCH, Apply, views_of
from kronfast.torch._modes import is_plain_tensor, is_transformed_or_forward, torch
from kronfast.torch._symbols import gradient_terms

#: Up to this many entries, keeping NumPy's views of the matrices saves more than `torch.utils.checkpoint` could.
_LARGEST_VIEWED = 1024


class LoneEquation(Apply):
    """The arguments are those of the `EquationSolve`, and the result is X alone."""

    @staticmethod
    def forward(context: Any, solve: EquationSolve, *arguments: Tensor) -> Tensor:
        arrays = [x if x is None else x.numpy() for x in arguments]
        solved = solve.in_numpy(arrays)
        results = [*map(torch.from_numpy, solved)]
        context.save_for_backward(*arguments, *results)
        context.operation, context.argument_count = solve, len(arguments)
        context.views = [*arrays, *solved] if solved[0].size <= _LARGEST_VIEWED else None
        return results[0]

    @staticmethod
    @torch.compiler.disable
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, ...]:
        if torch.is_grad_enabled() or is_transformed_or_forward() or not is_plain_tensor(cotangent):
            return Apply.backward(context, cotangent)
        saved = context.saved_tensors  # this raises if one has been changed in place
        _, a, e, b, f, x, *forms = context.views or views_of(saved)
        solve, wanted = context.operation, context.needs_input_grad
        (multiplier,) = solve.for_cotangents.in_numpy((cotangent.numpy(force=True), a, e, b, f, *forms))
        gradients = [None, torch.from_numpy(multiplier) if wanted[1] else None, None, None, None, None]
        for slot, terms in gradient_terms(solve, e is not None, wanted[2:]):
            gradients[2 + slot] = torch.from_numpy(polynomials.evaluate(terms, (multiplier, a, e, b, f, x)))
        return tuple(gradients)


# The wrapper that Function puts around this takes 8 µs, and only serves torch.func.
_apply_lone = super(torch.autograd.Function, LoneEquation).apply


def _are_lone(named: dict[str, Any]) -> bool:
    q = named["q"]
    for x in named.values():
        if not (is_plain_tensor(x) and x.ndim == 2 and x.is_cpu):
            return False
    return bool(q.numel()) and q.dtype is named["a"].dtype and not is_transformed_or_forward()


def solve_equation(solve: EquationSolve, **named: Any) -> Tensor:
    """Whatever PyTorch or the binding refuses here goes the general way, which converts it or explains."""
    if named.get("e", solve) is None:
        del named["e"]
    if _are_lone(named):
        try:
            operation = solve.saving() if torch.is_grad_enabled() else solve
            return _apply_lone(operation, named["q"], *map(named.get, solve.equation.roles))
        except (TypeError, ValueError, RuntimeError, MemoryError):
            pass
    return solvers.solve_equation(TORCH, solve, **named)
