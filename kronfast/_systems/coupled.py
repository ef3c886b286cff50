"""Any system of linear matrix equations."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronfast._common.dense import frobenius, normalized
from kronfast._common.inputs import as_sequence, is_finite, name_factors, promote_matrices, require_shape
from kronfast._common.results import IterationResult
from kronfast._common.threads import on_team
from kronfast._common.types import Array, Shape
from kronfast._kernels.bindings.constants import CONTINUOUS, DISCRETE, GENERALIZED, ILL_CONDITIONED, OK
from kronfast._kernels.bindings.equations import EquationBatch
from kronfast._kernels.bindings.kronecker import AxbBatch
from kronfast._systems import iteration
from kronfast._systems.conditioning import TRIVIAL_WORK, explicit_work
from kronfast._systems.driver import Job
from kronfast._systems.iteration import Options, Run, Scale
from kronfast._systems.least_squares import solve_by_svd
from kronfast._systems.problem import Operator, Problem, flatten, split
from kronfast._systems.terms import (
    Placed,
    Term,
    build_system,
    name_coefficients,
    place_terms,
    read_terms,
    unknown_shape,
)


@on_team
def solve_coupled(
    terms: Sequence[Sequence[Term]],
    rhs: Sequence[ArrayLike],
    *,
    x0: Sequence[ArrayLike] | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    callback: Callable[[tuple[Array, ...]], object] | None = None,
    progress: bool = False,
    check_finite: bool = True,
) -> IterationResult:
    """Solve the equations ``Σ terms[i] = rhs[i]``, in the least-squares sense where they are inconsistent.

    LSQR finds the solution nearest `x0`, and a step costs each term and its adjoint once. A single equation that is
    A X B = F, or A X B + C X D = F with one solution, goes to its direct solver instead, and a small system on
    which LSQR uses up the default `maxiter` goes to an SVD. A square system with one solution is solved to `rtol` in
    every scalar equation, whatever the units of its equations and unknowns.

    Parameters
    ----------
    terms : sequence of sequence of Term
        The terms of each equation. Their shapes fix those of the unknowns.
    rhs : sequence of array_like
        The right side of each equation.
    x0 : sequence of array_like, optional
        The first iterate of each unknown, zero by default.
    rtol, maxiter, callback, progress, check_finite
        As for `solve_axb_system`. The callback gets a tuple.

    Returns
    -------
    IterationResult
        With a tuple of the unknowns in `x`, even of one.

    Warns
    -----
    ConvergenceWarning
        If the iteration stops short.
    LinAlgWarning
        If the system is ill-conditioned to working precision, or has a solution that needs a part that was cut.

    Examples
    --------
    A X + Xᵀ = C:

    >>> terms = [[kronfast.Term(a=[[2, 0], [1, 3]]), kronfast.Term(trans="T")]]
    >>> kronfast.solve_coupled(terms, [[[3, 7], [12, 18]]]).x[0].round(8)
    array([[1., 2.],
           [3., 4.]])
    """
    rows = read_terms(terms)
    sides = name_factors(as_sequence("rhs", rhs, "matrices"), "rhs")
    starts = {} if x0 is None else name_factors(as_sequence("x0", x0, "matrices"), "x0")
    if len(sides) != len(rows):
        raise ValueError(f"rhs must have one matrix for each of the {len(rows)} lists in terms, but has {len(sides)}")
    named = promote_matrices({**name_coefficients(rows), **sides, **starts}, check_finite=check_finite)
    placed, right_sides = place_terms(rows, named), [named[name] for name in sides]
    shapes, dtype = _unknown_shapes(placed, [f.shape for f in right_sides]), right_sides[0].dtype
    if starts and len(starts) != len(shapes):
        raise ValueError(f"x0 must have one matrix for each of the {len(shapes)} unknowns, but has {len(starts)}")
    for name, shape in zip(starts, shapes, strict=False):
        require_shape(name, named[name], shape, "the terms")

    def present(x: Array) -> tuple[Array, ...]:
        return tuple(split(x, shapes))

    options = iteration.read_options(dtype, rtol, maxiter, callback, progress, present)
    problem = Problem(Operator(placed, shapes, [f.shape for f in right_sides], dtype), right_sides)
    if not check_finite and not all(map(is_finite, named.values())):
        return iteration.conclude(
            iteration.not_a_number("terms and rhs", problem.operator.cols, dtype, "krylov"), present
        )
    first = flatten([named[name] for name in starts]) if starts else None
    direct = _solve_directly(problem) if options.rtol else None
    solver = partial(_solve, patient=options.maxiter == iteration.DEFAULT_MAXITER)
    job = Job(problem, solver, first, options, "terms", to_rounding=direct is not None and direct.converged)
    return iteration.conclude(job.solve(direct), present)


def _solve(problem: Problem, x0: Array | None, options: Options, full_rank: bool, *, patient: bool) -> Run:
    """A direct solver that finds its equation nearly singular gives one solution of many, and not the least."""
    direct = _solve_directly(problem) if options.rtol else None
    if direct is not None and direct.converged and (full_rank or not direct.in_doubt):
        return direct
    operator, (f, f_exponent) = problem.operator, normalized(problem.f)
    system, exponent = build_system(operator.terms, operator.unknowns, operator.results, f)
    system.measure()
    run = iteration.run_lsqr(system, x0, Scale.of(exponent, f_exponent), options)
    is_exhausted = patient and options.rtol and not run.converged and options.maxiter >= iteration.DEFAULT_MAXITER
    if is_exhausted and (explicit := solve_by_svd(problem, x0, full_rank)) is not None:
        return explicit
    if operator.rows < operator.cols:
        is_cheap_to_judge = len(operator.terms) == 1 or explicit_work(operator) <= TRIVIAL_WORK
        return run._replace(in_doubt=run.in_doubt or is_cheap_to_judge)
    return run._replace(in_doubt=run.in_doubt or None)


def _unknown_shapes(terms: Sequence[Placed], results: Sequence[Shape]) -> list[Shape]:
    found: dict[int, tuple[Shape, str]] = {}
    for term in terms:
        shape = unknown_shape(term, results[term.equation], f"rhs[{term.equation}]")
        known, where = found.setdefault(term.unknown, (shape, term.name))
        if known != shape:
            raise ValueError(f"unknown {term.unknown} has shape {known} in {where}, but {shape} in {term.name}")
    for unknown in range(len(found)):
        if unknown not in found:
            raise ValueError(f"unknown {unknown} appears in no term, although unknown {max(found)} does")
    return [found[unknown][0] for unknown in range(len(found))]


def _solve_directly(problem: Problem) -> Run | None:
    """Solve one square equation of one or two terms. Any other system gets None."""
    terms, shapes, f = problem.operator.terms, problem.operator.unknowns, problem.sides[0]
    operations = {(term.transpose, term.conjugate and f.dtype.kind == "c") for term in terms}
    if len(problem.sides) > 1 or len(shapes) > 1 or len(terms) > 2 or len(operations) > 1 or not f.size:
        return None
    transpose, conjugate = operations.pop()
    if shapes[0] != (f.shape[::-1] if transpose else f.shape):
        return None
    x = np.empty(f.shape, f.dtype)
    identities = [np.eye(order, dtype=f.dtype) for order in f.shape]
    given: list[list[Any]] = [[term.a, term.b] for term in terms]
    filled = [[eye if y is None else y for y, eye in zip(pair, identities, strict=True)] for pair in given]
    if len(terms) == 1:
        status = AxbBatch(filled[0][0], filled[0][1], f, x).solve()
    else:
        form, coefficients = GENERALIZED, [filled[0][0], filled[1][0], filled[0][1], filled[1][1]]
        for first, second in [(0, 1), (1, 0)]:
            if given[first][1] is None and given[second][0] is None:
                form, coefficients = CONTINUOUS, [filled[first][0], None, filled[second][1], None]
            elif given[second][0] is None and given[second][1] is None:
                form, coefficients = DISCRETE, [-filled[first][0], None, filled[first][1], None]
        status = EquationBatch(form, coefficients, f, x).solve()
    if status not in (OK, ILL_CONDITIONED):
        return Run(np.zeros(f.size, f.dtype), np.full(2, frobenius(f)), False, "direct", True)
    unknown = (x.conj() if conjugate else x).ravel("C" if transpose else "F")
    norms = np.array([frobenius(f), frobenius(problem.residual(unknown))])
    return Run(unknown, norms, True, "direct", status == ILL_CONDITIONED)
