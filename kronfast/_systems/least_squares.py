"""The choice among the direct and Krylov methods for AᵢXBᵢ = Fᵢ."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from kronfast._common import errors
from kronfast._common.dense import epsilon, frobenius
from kronfast._common.results import IterationResult
from kronfast._common.types import Array
from kronfast._kernels.systems_binding import LinearSystem
from kronfast._systems import iteration
from kronfast._systems.iteration import Options, Unknowns


def solve(
    system: LinearSystem, method: str, x0: Array | None, unknowns: Unknowns, options: Options, to_rounding: bool
) -> IterationResult:
    system.measure()
    system.precondition()
    norms = iteration.run(system, 0, x0, unknowns, options, "krylov")
    if options.rtol and system.status != errors.OK:
        iteration.warn_stopped_short(system, norms, options.rtol, "krylov")
    return iteration.conclude(system.iterate(), norms, unknowns, system.status == errors.OK, "krylov")
