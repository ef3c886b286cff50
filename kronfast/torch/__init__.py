"""The solvers in PyTorch, with derivatives of any order, under `torch.func` and `torch.compile`.

The arguments are tensors or NumPy's arrays. Errors and warnings are those of the NumPy functions. Forward mode inside
forward mode raises. The work is done on the processor, and the result returns to the device of the arguments.
"""

from collections.abc import Sequence

from kronfast._derivatives import equations, solvers
from kronfast._derivatives.operations import Tensor
from kronfast.torch._framework import TORCH
from kronfast.torch._lone import solve_equation as _solve_equation
from kronfast.torch._modes import outside_graphs, uncompiled

__all__ = [
    "slogdet_kron",
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
    "solve_discrete_sylvester",
    "solve_generalized_sylvester",
    "solve_kron",
    "solve_sylvester",
]


@uncompiled
def solve_sylvester(a: Tensor, b: Tensor, q: Tensor) -> Tensor:
    """Solve ``A X + X B = Q``, as `kronfast.solve_sylvester` does.

    Examples
    --------
    >>> a = torch.tensor(1.0, requires_grad=True)
    >>> kronfast.torch.solve_sylvester(a, 3.0, 8.0).sum().backward()
    >>> round(float(a.grad), 4)  # x = 8/(a + 3)
    -0.5
    """
    return _solve_equation(equations.SYLVESTER, a=a, b=b, q=q)


@uncompiled
def solve_discrete_sylvester(a: Tensor, b: Tensor, q: Tensor) -> Tensor:
    """Solve ``A X B − X + Q = 0``, as `kronfast.solve_discrete_sylvester` does.

    Examples
    --------
    >>> a = torch.tensor(1.0, requires_grad=True)
    >>> kronfast.torch.solve_discrete_sylvester(a, 0.5, 1.0).sum().backward()
    >>> round(float(a.grad), 4)  # x = 1/(1 − a/2)
    2.0
    """
    return _solve_equation(equations.DISCRETE_SYLVESTER, a=a, b=b, q=q)


@uncompiled
def solve_generalized_sylvester(a: Tensor, b: Tensor, c: Tensor, d: Tensor, q: Tensor) -> Tensor:
    """Solve ``A X B + C X D = Q``, as `kronfast.solve_generalized_sylvester` does.

    Examples
    --------
    >>> a = torch.tensor(1.0, requires_grad=True)
    >>> kronfast.torch.solve_generalized_sylvester(a, 1.0, 1.0, 1.0, 8.0).sum().backward()
    >>> round(float(a.grad), 4)  # x = 8/(a + 1)
    -2.0
    """
    return _solve_equation(equations.GENERALIZED_SYLVESTER, a=a, b=b, c=c, d=d, q=q)


@uncompiled
def solve_continuous_lyapunov(a: Tensor, q: Tensor, *, e: Tensor = None) -> Tensor:
    """Solve ``A X Eᴴ + E X Aᴴ = Q``, as `kronfast.solve_continuous_lyapunov` does.

    Examples
    --------
    >>> a = torch.tensor(-0.5, requires_grad=True)
    >>> kronfast.torch.solve_continuous_lyapunov(a, -1.0).sum().backward()
    >>> round(float(a.grad), 4)  # x = −1/(2a)
    2.0
    """
    return _solve_equation(equations.LYAPUNOV, a=a, q=q, e=e)


@uncompiled
def solve_discrete_lyapunov(a: Tensor, q: Tensor, *, e: Tensor = None) -> Tensor:
    """Solve ``A X Aᴴ − E X Eᴴ + Q = 0``, as `kronfast.solve_discrete_lyapunov` does.

    Examples
    --------
    >>> a = torch.tensor(0.5, requires_grad=True)
    >>> kronfast.torch.solve_discrete_lyapunov(a, 9.0).sum().backward()
    >>> round(float(a.grad), 4)  # x = 9/(1 − a²)
    16.0
    """
    return _solve_equation(equations.DISCRETE_LYAPUNOV, a=a, q=q, e=e)


@outside_graphs
def solve_continuous_are(a: Tensor, b: Tensor, q: Tensor, r: Tensor, e: Tensor = None, s: Tensor = None) -> Tensor:
    """Solve the equation of `kronfast.solve_continuous_are`, for the Hermitian parts of Q and R.

    Examples
    --------
    >>> a = torch.tensor(3.0, requires_grad=True)
    >>> kronfast.torch.solve_continuous_are(a, 1.0, 16.0, 1.0).sum().backward()
    >>> round(float(a.grad), 4)  # x = a + √(a² + 16)
    1.6
    """
    return solvers.solve_riccati(TORCH, discrete=False, a=a, b=b, q=q, r=r, e=e, s=s)


@outside_graphs
def solve_discrete_are(a: Tensor, b: Tensor, q: Tensor, r: Tensor, e: Tensor = None, s: Tensor = None) -> Tensor:
    """Solve the equation of `kronfast.solve_discrete_are`, for the Hermitian parts of Q and R.

    Examples
    --------
    >>> a = torch.tensor(2.0, requires_grad=True)
    >>> kronfast.torch.solve_discrete_are(a, 1.0, 0.0, 1.0).sum().backward()
    >>> round(float(a.grad), 4)  # x = a² − 1
    4.0
    """
    return solvers.solve_riccati(TORCH, discrete=True, a=a, b=b, q=q, r=r, e=e, s=s)


@outside_graphs
def solve_kron(factors: Sequence[Tensor], b: Tensor, *, shift: Tensor = 0) -> Tensor:
    """Solve ``(A₁ ⊗ … ⊗ A_d + shift·I) x = b``, for the factors and right sides of `kronfast.solve_kron`.

    Any shift but a plain zero needs Hermitian factors.

    Examples
    --------
    >>> a = torch.tensor(1.0, requires_grad=True)
    >>> kronfast.torch.solve_kron([a, 2.0], 8.0, shift=2).backward()
    >>> round(float(a.grad), 4)  # x = 8/(2a + 2)
    -1.0
    """
    return solvers.solve_kron(TORCH, factors, b, shift)


@outside_graphs
def slogdet_kron(factors: Sequence[Tensor], *, shift: Tensor = 0) -> tuple[Tensor, Tensor]:
    """Return the sign and the logarithm of the absolute determinant of ``A₁ ⊗ … ⊗ A_d + shift·I``.

    Any shift but a plain zero needs Hermitian factors, and then a third derivative raises.

    Examples
    --------
    >>> a = torch.tensor(1.0, requires_grad=True)
    >>> kronfast.torch.slogdet_kron([a, np.eye(3)], shift=1)[1].backward()
    >>> round(float(a.grad), 4)  # 3 log(a + 1)
    1.5
    """
    return solvers.slogdet_kron(TORCH, factors, shift)
