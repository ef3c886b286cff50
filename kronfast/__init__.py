"""Fast, careful solvers for linear problems with Kronecker structure."""

from kronfast._common.errors import ConvergenceWarning, SingularEquationError
from kronfast._common.results import IterationResult, StepSizes
from kronfast._config import __version__, get_include, show_config
from kronfast._kronecker.products import khatri_rao, kron, kron_matmul
from kronfast._kronecker.solve import solve_axb, solve_hadamard, solve_kron, solve_kron_triangular
from kronfast._kronecker.vectorization import perfect_shuffle, selection_matrix, unvec, vec, vecd
from kronfast._systems.axb import axb_step_sizes, solve_axb_system
from kronfast._equations.factorizations import factor_lyapunov, factor_sylvester
from kronfast._equations.lyapunov import (
    lyapunov_cholesky,
    lyapunov_stability,
    solve_continuous_lyapunov,
    solve_discrete_lyapunov,
)
from kronfast._equations.sylvester import solve_discrete_sylvester, solve_generalized_sylvester, solve_sylvester
