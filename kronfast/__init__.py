"""Fast, careful solvers for linear problems with Kronecker structure."""

import typing as _typing
from importlib import import_module as _import_module

from kronfast._common.errors import ConvergenceWarning, SingularEquationError
from kronfast._common.results import (
    DampingPath,
    IterationResult,
    LstsqResult,
    RiccatiResult,
    StabilityResult,
    StepSizes,
)
from kronfast._config import __version__, get_include, show_config
from kronfast._equations.factorizations import factor_lyapunov, factor_sylvester
from kronfast._equations.lyapunov import (
    lyapunov_cholesky,
    lyapunov_stability,
    solve_continuous_lyapunov,
    solve_discrete_lyapunov,
    solve_lyapunov,
)
from kronfast._equations.riccati import lqr, solve_continuous_are, solve_discrete_are
from kronfast._equations.sylvester import solve_discrete_sylvester, solve_generalized_sylvester, solve_sylvester
from kronfast._kronecker.lstsq_khatri_rao import lstsq_khatri_rao
from kronfast._kronecker.lstsq_kron import lstsq_kron
from kronfast._kronecker.lstsq_pair import lstsq_pair
from kronfast._kronecker.products import khatri_rao, kron, kron_matmul
from kronfast._kronecker.solve import solve_axb, solve_hadamard, solve_kron, solve_kron_triangular
from kronfast._kronecker.vectorization import perfect_shuffle, selection_matrix, unvec, vec, vecd
from kronfast._systems.axb import axb_step_sizes, solve_axb_system
from kronfast._systems.coupled import solve_coupled
from kronfast._systems.terms import Term

if _typing.TYPE_CHECKING:
    from kronfast._equations.sparse.lowrank import lyapunov_lowrank, riccati_lowrank
    from kronfast._ode.boundary import solve_canonical_bvp
    from kronfast._ode.coupled import solve_coupled_ode, solve_pair_ode
    from kronfast._ode.nash import solve_nash_riccati_ode
    from kronfast._ode.riccati import solve_riccati_ode
    from kronfast._ode.sylvester import solve_sylvester_ode
    from kronfast._operators.khatri_rao import KhatriRao
    from kronfast._operators.kron import Kron
    from kronfast._operators.kron_sum import KronSum
    from kronfast._operators.nearest import nearest_kron
    from kronfast._operators.sum_of_krons import SumOfKrons

# These need scipy.sparse or scipy.integrate, which take longer to import than all the rest. They load on first use.
_LAZY = {
    "lyapunov_lowrank": "_equations.sparse.lowrank",
    "riccati_lowrank": "_equations.sparse.lowrank",
    "solve_canonical_bvp": "_ode.boundary",
    "solve_coupled_ode": "_ode.coupled",
    "solve_pair_ode": "_ode.coupled",
    "solve_nash_riccati_ode": "_ode.nash",
    "solve_riccati_ode": "_ode.riccati",
    "solve_sylvester_ode": "_ode.sylvester",
    "KhatriRao": "_operators.khatri_rao",
    "Kron": "_operators.kron",
    "KronSum": "_operators.kron_sum",
    "SumOfKrons": "_operators.sum_of_krons",
    "nearest_kron": "_operators.nearest",
}

__all__ = [
    "ConvergenceWarning",
    "DampingPath",
    "IterationResult",
    "KhatriRao",
    "Kron",
    "KronSum",
    "LstsqResult",
    "RiccatiResult",
    "SingularEquationError",
    "StabilityResult",
    "StepSizes",
    "SumOfKrons",
    "Term",
    "__version__",
    "axb_step_sizes",
    "factor_lyapunov",
    "factor_sylvester",
    "get_include",
    "khatri_rao",
    "kron",
    "kron_matmul",
    "lqr",
    "lstsq_khatri_rao",
    "lstsq_kron",
    "lstsq_pair",
    "lyapunov_cholesky",
    "lyapunov_lowrank",
    "lyapunov_stability",
    "nearest_kron",
    "perfect_shuffle",
    "riccati_lowrank",
    "selection_matrix",
    "show_config",
    "solve_axb",
    "solve_axb_system",
    "solve_canonical_bvp",
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_coupled",
    "solve_coupled_ode",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
    "solve_discrete_sylvester",
    "solve_generalized_sylvester",
    "solve_hadamard",
    "solve_kron",
    "solve_kron_triangular",
    "solve_lyapunov",
    "solve_nash_riccati_ode",
    "solve_pair_ode",
    "solve_riccati_ode",
    "solve_sylvester",
    "solve_sylvester_ode",
    "unvec",
    "vec",
    "vecd",
]


def __dir__() -> list[str]:
    return __all__


if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'kronfast' has no attribute {name!r}")
        globals()[name] = value = getattr(_import_module(f"kronfast.{_LAZY[name]}"), name)
        return value
