"""What the dense solvers of the family share: their forms, the way down to the driver, and their messages."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import prod
from typing import Any, Final, NamedTuple

from numpy.linalg import LinAlgError

from kronfast._common import errors
from kronfast._common.batches import broadcast, solve_members
from kronfast._common.errors import SingularEquationError
from kronfast._common.inputs import are_ready, as_stack, promote, require_shape, require_square
from kronfast._common.memory import empty, require_memory
from kronfast._common.scaling import band_powers
from kronfast._common.types import Array, DType
from kronfast._kernels.bindings.equations import Factorization, Worker, solve_standard

# The Form of _kernels/sylvester/equation.pxd.
CONTINUOUS: Final = 0
DISCRETE: Final = 1
GENERALIZED: Final = 2

# The Doubt of _kernels/sylvester/equation.pxd, beyond the condition itself.
INCONSISTENT: Final = 1
SMALL_ENTRIES: Final = 2

#: Up to this order the Python layer is a large part of a call, and solving again to explain a failure costs little.
_LARGEST_QUICK_ORDER = 32
#: Those of _kernels/sylvester/paths.pxd and _kernels/sylvester/conditioning.pxd, for the solvers that stay in Python.
PROBE_MARGIN: Final = 256
NARROW_RATIO: Final = 8

CONDITION_ADVICE: Final = "look for modes that are nearly undamped, or that nearly cancel"


class Equation(NamedTuple):
    """A form, and the arguments that are its (A, E, B, F) in the sense of the binding. "" is an absent one."""

    form: int
    roles: tuple[str, str, str, str]

    @property
    def advice(self) -> str:
        """What to use for a sparse coefficient that is too large to densify."""
        if self.roles[2]:
            return "; solve_sylvester keeps one side sparse if the other is small and dense"
        return "; lyapunov_lowrank solves large sparse Lyapunov equations"


SYLVESTER = Equation(CONTINUOUS, ("a", "", "b", ""))
DISCRETE_SYLVESTER = Equation(DISCRETE, ("a", "", "b", ""))
GENERALIZED_SYLVESTER = Equation(GENERALIZED, ("a", "c", "b", "d"))
LYAPUNOV = Equation(CONTINUOUS, ("a", "e", "", ""))
DISCRETE_LYAPUNOV = Equation(DISCRETE, ("a", "e", "", ""))


def solve_quickly(form: int, a: Any, b: Any, q: Any, on_error: str) -> Array | None:
    """The solution of one small standard equation that needs no conversion and no message, or else None."""
    right = a if b is None else b
    if not (are_ready((a, q) if b is None else (a, b, q)) and q.ndim == 2 and on_error == "raise"):
        return None
    m, n = shape = q.shape
    if not (0 < m <= _LARGEST_QUICK_ORDER and 0 < n <= _LARGEST_QUICK_ORDER):
        return None
    if a.shape != (m, m) or right.shape != (n, n):
        return None
    x = empty(shape, q.dtype)
    return None if solve_standard(form, a, b, q, x) else x


def read_arguments(equation: Equation, arguments: Mapping[str, Any]) -> tuple[dict[str, Array], int, int]:
    """Promote the arguments, of which e may be None, check the coefficients, and return the shape of X too."""
    given = {name: x for name, x in arguments.items() if x is not None or name != "e"}
    named = {name: as_stack(name, x) for name, x in zip(given, promote(given, advice=equation.advice), strict=True)}
    orders = []
    for first, second in (equation.roles[:2], equation.roles[2:]):
        if first:
            orders.append(require_square(first, named[first]))
        if second in named:
            require_shape(second, named[second], (orders[-1],) * 2, first)
    m, n = orders[0], orders[-1]
    if m and n:
        require_memory((8, max(m, n), max(m, n)), named["a"].dtype, "that is the solver's workspace" + equation.advice)
    return named, m, n


def narrowed(named: Mapping[str, Array]) -> dict[str, Array]:
    """Complex coefficients as real views if all are real. The two parts of a right side are then solved apart."""
    if any(x.dtype.kind != "c" or x.imag.any() for x in named.values()):
        return dict(named)
    return {name: x.real for name, x in named.items()}


def factor(form: int, coefficients: Sequence[Array | None]) -> Factorization:
    """Reduce (A, E, B, F). As in the driver, a Lyapunov pencil that seems not to be stable gets a second trial."""
    factored, pencil = Factorization(form, coefficients), [x for x in coefficients[:2] if x is not None]
    if factored.stable or coefficients[2] is not None or factored.status < errors.OK or band_powers(*pencil) is None:
        return factored
    levelled = Factorization(form, coefficients, levelled=True)
    return levelled if levelled.stable else factored


def solve(
    equation: Equation,
    arguments: Mapping[str, Any],
    check_finite: bool,
    on_error: str,
    *,
    require_stable: bool = False,
    root: bool = False,
    adjoint: bool = False,
    factored: Factorization | None = None,
) -> Array:
    """Solve an equation or a batch. The last argument is Q, or with `root` the B of a Cholesky factor."""
    named, m, n = read_arguments(equation, arguments)
    last = next(reversed(named))
    require_shape(last, named[last], (m, named[last].shape[-1] if root else n), "a and b" if equation.roles[2] else "a")
    if factored is not None and named["a"].dtype != factored.dtype:
        named = {name: x if name == last else x.real for name, x in named.items()}
    elif factored is None and not root:
        named |= narrowed({name: x for name, x in named.items() if name != last})
    # A side that the batch shares is factored once, unless it is so small that the other's fast path matters more.
    sides = [(equation.roles[:2], m), (equation.roles[2:], n)][: 2 if equation.roles[2] else 1]
    distinct = min(
        max(prod(named[role].shape[:-2]) for role in roles if role in named)
        for roles, order in sides
        if NARROW_RATIO * order > max(m, n) or not m * n
    )
    batch, named = broadcast(named)
    x = empty((*batch, m, n), named[last].dtype)
    order = max(m, n)
    make_worker = partial(
        Worker,
        equation.form,
        [named.get(role) for role in equation.roles],
        named[last],
        x,
        require_stable=require_stable,
        reused=prod(batch) > distinct,
        root=root,
        adjoint=adjoint,
        factored=factored,
    )
    return solve_members(
        make_worker,
        lambda worker, status, _: explain(status, worker, equation, "e" in named, x.dtype),
        named,
        x,
        seconds_each=(4 if "e" in named or "c" in named else 1) * (5e-7 + 5e-8 * order**2 + 5e-10 * order**3),
        check_finite=check_finite,
        on_error=on_error,
    )


def _number(value: complex) -> str:
    return f"{value.real + 0.0:.6g}" if value.imag == 0 else f"{value + 0:.6g}"


def explain_numerically(status: int, worker: Worker, subject: str, dtype: DType) -> Exception:
    """For the statuses that no single coefficient is the cause of."""
    if status == errors.NO_CONVERGENCE:
        return LinAlgError(f"the QR iteration found no Schur form for {subject}")
    if status == errors.NONFINITE:
        return ValueError(f"a coefficient of {subject} contains NaN or Inf")
    if status == errors.OUT_OF_RANGE:
        return errors.overflowed(dtype)
    if worker.doubt == SMALL_ENTRIES:
        return errors.small_entries_in_doubt(subject)
    return errors.ill_conditioned(
        subject, worker.condition, CONDITION_ADVICE, inconsistent=worker.doubt == INCONSISTENT
    )


def explain(status: int, worker: Worker, equation: Equation, has_e: bool, dtype: DType) -> Exception:
    left = "the pencil (a, c)" if equation.form == GENERALIZED else "the pencil (a, e)" if has_e else "a"
    if status == errors.NOT_STABLE:
        measure = "−max Re λ" if equation.form == CONTINUOUS else "1 − max |λ|"
        cause = "; an eigenvalue is infinite, because e is singular" if has_e and worker.margin == -float("inf") else ""
        level = "is at the level of rounding" if worker.margin > 0 else "is not positive"
        return LinAlgError(f"{left} is not stable: its margin {measure} = {worker.margin:.3g} {level}{cause}")
    if status != errors.SINGULAR:
        return explain_numerically(status, worker, "the equation", dtype)
    first, second = worker.eigenvalues
    if equation.roles[2]:  # the driver holds the adjoint of the right pencil
        right = "the pencil (b, d)" if equation.form == GENERALIZED else "b"
        pair = f"the eigenvalues {_number(first)} of {left} and {_number(second.conjugate())} of {right}"
    else:
        pair = f"the eigenvalue {_number(first)} of {left} and the conjugate of its eigenvalue {_number(second)}"
    relation = {CONTINUOUS: "sum to 0", DISCRETE: "have product 1", GENERALIZED: "have product −1"}[equation.form]
    if not abs(first) + abs(second) < float("inf"):
        relation = "make it singular"
    return SingularEquationError(f"the equation has no solution: {pair} {relation}")
