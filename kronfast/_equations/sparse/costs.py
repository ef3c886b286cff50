"""What the parts of a low-rank iteration take, in nanoseconds of one core of an AMD Zen 5. Only their ratios matter.

They are fitted to meshes of 1,000 to 250,000 points, within a factor of two. A clock would make results irreproducible.
"""

from math import ceil
from typing import NamedTuple

#: Later ones would come from a residual that is out of date. From two to four is as good.
_MOST_SHIFTS_AT_ONCE = 3


class Costs(NamedTuple):
    #: Choosing a shift and factoring for it, and one step with it. Each is for a real shift, then for a complex one.
    shift: tuple[float, float]
    step: tuple[float, float]
    #: How many shifts to take from one choice, so that choosing costs less than factoring.
    shifts_at_once: int


def iteration_costs(
    order: int, factor_entries: int, ritz_values: int, solved: int, added: int, columns: int, is_real: bool
) -> Costs:
    """For steps that solve for some columns, and add some to the `columns` that Z has."""
    choice = 5e5 + ritz_values * (15 * order + ritz_values * (0.3 * order + 10 * ritz_values))
    factorization = factor_entries * (15 + 0.45 * factor_entries / order)
    solves = solved * (1.1 * factor_entries + 15 * order)
    compression = added * columns * (0.15 * order + 0.3 * columns)
    step = 1e5 + solves + compression
    at_once = min(ceil(1.5 * choice / factorization), _MOST_SHIFTS_AT_ONCE)
    choice /= at_once
    if not is_real:
        return Costs((choice + factorization,) * 2, (step,) * 2, at_once)
    return Costs((choice + factorization, choice + 1.8 * factorization), (step, 2 * step), at_once)


def projection_cost(order: int, dimension: int, is_riccati: bool) -> float:
    return 3e6 + dimension**2 * (0.4 * order + (4 if is_riccati else 1) * dimension)
