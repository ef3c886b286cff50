"""Whether the pencil of a Riccati equation is stable, in the modes that its outputs do not see too.

RADI can converge on a pencil that is not, to an X that does not stabilize. So a random column goes through plain ADI
with the same factors. Its part in an unstable mode starts at about 1, and never falls.
"""

from itertools import count
from math import inf

import numpy as np

from kronfast._equations import family
from kronfast._equations.sparse.costs import projection_cost
from kronfast._equations.sparse.equation import Equation
from kronfast._equations.sparse.iteration import Iteration
from kronfast._equations.sparse.pencil import Pencil
from kronfast._equations.sparse.stability import has_eigenvalue
from kronfast._equations.sparse.steps import Adi
from kronfast._kernels.bindings.constants import CONTINUOUS, OK

#: A probe whose norm has fallen to this shows stability, and is wrong once in a thousand.
_DECAYED = 1e-3
#: One that has not by the end gets this many shifts and steps of its own. An unstable mode that stands out from the
#: rest blows up within ten.
_MOST_SHIFTS, _MOST_STEPS = 20, 200


def start_probe(equation: Equation, pencil: Pencil) -> Iteration:
    column = np.random.default_rng(0).standard_normal((len(equation.b), 1)).astype(equation.b.dtype)
    probe = Iteration(pencil, Adi(equation, column))
    probe.goal = _DECAYED**2
    return probe


def finish_probe(probe: Iteration, allowance: float) -> None:
    """Raise if the pencil is found not to be stable. Its whole spectrum is found if that costs at most `allowance`."""
    equation = probe.state.equation
    order = len(equation.b)
    if probe.is_done():
        return
    if projection_cost(order, order, False) <= allowance:
        _require_stable_spectrum(equation)
        return
    shifts = count(1)
    probe.run(probe.steps + _MOST_STEPS, inf, lambda: next(shifts) >= _MOST_SHIFTS)
    probe.require_no_unstable_cause()


def _require_stable_spectrum(equation: Equation) -> None:
    a, e = equation.a.toarray(), equation.e.toarray()
    factored = family.factor(CONTINUOUS, (a, e, None, None))
    if factored.status >= OK and not factored.stable:
        raise has_eigenvalue(equation, max(factored.eigenvalues, key=lambda value: value.real))
