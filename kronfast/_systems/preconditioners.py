"""The preconditioners of a square system: the caller's own, and those that are fitted to its terms."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import zip_longest
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from kronfast._common.decisions import is_hermitian
from kronfast._common.dense import normalized
from kronfast._common.inputs import as_array, is_finite
from kronfast._common.types import Array, DType, Shape
from kronfast._equations.factorizations import LyapunovFactorization, SylvesterFactorization
from kronfast._kernels.bindings.constants import COMPUTED_SKEW_ULPS, OK
from kronfast._kernels.bindings.equations import Factorization
from kronfast._kernels.bindings.krylov import CompiledPreconditioner
from kronfast._systems.algebra import IDENTITY, inverted, is_square, operation_of, typical_gain
from kronfast._systems.blocks import matching
from kronfast._systems.fitting import fits
from kronfast._systems.inverses import Inverse, structured_ways
from kronfast._systems.problem import Operator, Preconditioner, flatten, split
from kronfast._systems.terms import Placed
from kronfast._systems.two_terms import TwoTerms, compile_preconditioner

#: Where one side of the unknown is this many times the other, a Schur form of it costs a hundred dense steps or more.
_LOPSIDED = 50
#: Beside a term this much larger, a term is a perturbation that GMRES takes in its stride.
_COMPARABLE = 0.1
#: Weights pay where their logarithms spread over the first of these, and no second difference is above the second as a
#: share of that. They cut CG's steps from 24 to 9 for a smooth coefficient that varies sixfold.
_UNEVEN, _SMOOTH = 0.5, 0.1


class Candidate(NamedTuple):
    apply: Preconditioner
    is_hermitian: bool = False
    #: A trial of this many steps costs about what it would to build the next candidate.
    patience: int = 0


def _compile(
    operator: Operator, finish: Sequence[Placed], factored: dict[int, Factorization], weights: Array | None = None
) -> CompiledPreconditioner:
    return compile_preconditioner(operator.results, operator.unknowns, operator.dtype, finish, factored, weights)


def own_preconditioners(operator: Operator) -> Iterator[Candidate]:
    """For simplified terms, the likeliest first. Several equations each get one for the unknown that they hold most."""
    unknown_of = matching(operator)
    if unknown_of is None:
        return
    lopsidedness = max(operator.results[0]) // min(operator.results[0]) if len(unknown_of) == 1 else 0
    if lopsidedness >= _LOPSIDED:
        yield from _by_diagonal(operator, 2 * lopsidedness)
    yield from _by_unlike_terms(operator)
    blocks = [[term for term in operator.terms if (term.equation, term.unknown) == at] for at in enumerate(unknown_of)]
    chosen: list[list[Placed]] = [[] for _ in blocks]
    offers = (fits(terms, shape, operator.dtype) for terms, shape in zip(blocks, operator.results, strict=True))
    for offered in zip_longest(*offers):
        chosen = [new or old for new, old in zip(offered, chosen, strict=True)]
        yield from _by_fits(operator, chosen)
    if 0 < lopsidedness < _LOPSIDED:
        yield from _by_diagonal(operator, 0)


def _by_fits(operator: Operator, chosen: Sequence[Sequence[Placed]]) -> Iterator[Candidate]:
    finish, factored = [], {}
    for i, terms in enumerate(chosen):
        if len(terms) == 2:
            equation = TwoTerms(terms, operator.results[i], operator.dtype)
            if equation.factored is None or equation.factored.status < OK:
                return
            finish.append(equation.finish)
            factored[i] = equation.factored
        elif terms and (inversion := inverted(terms[0])).condition < inf:
            finish.append(inversion.term)
        else:
            return
    hermitian = all(
        term.equation == term.unknown
        and not any(operation_of(term))
        and all(x is None or is_hermitian(x, COMPUTED_SKEW_ULPS) for x in (term.a, term.b))
        for terms in chosen
        for term in terms
    )
    if len(chosen) == 1 and (weights := _smooth_weights(operator, chosen[0])) is not None:
        yield Candidate(_compile(operator, finish, factored, weights), hermitian)
    yield Candidate(_compile(operator, finish, factored), hermitian)


def _smooth_weights(operator: Operator, fit: Sequence[Placed]) -> Array | None:
    """The W that gives W⁻¹P W⁻¹ the diagonal of S, where that is worth having (Concus and Golub, 1973).

    For −div(c grad u) it leaves only terms of lower order between the two. Each kink in W would add one of order two.
    """
    shape, dtype = operator.results[0], operator.dtype
    ratios = (_diagonal(fit, shape, dtype) / _diagonal(operator.terms, shape, dtype)).real
    logarithms = np.log(ratios)
    spread = np.ptp(logarithms)
    kink = max(np.abs(np.diff(logarithms, 2, axis)).max(initial=0) for axis in (0, 1))
    if _UNEVEN < spread < inf and kink < _SMOOTH * spread:
        return flatten([np.sqrt(ratios)]).astype(dtype)
    return None


def _diagonal(terms: Sequence[Placed], shape: Shape, dtype: DType) -> Array:
    """What the square terms that hold X as it is put on the diagonal of S, in the shape of X."""
    total = np.zeros(shape, dtype)
    for term in terms:
        if is_square(term) and not any(operation_of(term)):
            total += (1 if term.a is None else term.a.diagonal()[:, None]) * (
                1 if term.b is None else term.b.diagonal()
            )
    return total


def _by_diagonal(operator: Operator, patience: int) -> Iterator[Candidate]:
    """Jacobi's, without its signs."""
    weights = np.abs(_diagonal(operator.terms, operator.results[0], operator.dtype)) ** -0.5
    if is_finite(weights):
        yield Candidate(_compile(operator, [IDENTITY], {}, flatten([weights]).astype(operator.dtype)), True, patience)


def _by_unlike_terms(operator: Operator) -> Iterator[Candidate]:
    """The two largest terms of one equation, if they are such as A X + XᵀB. Their solver is called through Python."""
    if len(operator.results) > 1 or len(operator.terms) <= 2:
        return
    second, first = terms = sorted(operator.terms, key=typical_gain)[-2:]
    if operation_of(first) == operation_of(second) or typical_gain(second) < _COMPARABLE * typical_gain(first):
        return
    for way in structured_ways(operator.with_terms(terms, None))[:1]:
        with suppress(LinAlgError):
            yield Candidate(partial(_on_vectors, way(), operator.results))


def _on_vectors(inverse: Inverse, shapes: Sequence[Shape], r: Array) -> Array:
    return flatten(inverse(split(r, shapes)))


def read_preconditioner(given: Any, operator: Operator) -> Preconditioner:
    """The caller's, as a map on vectors."""
    if len(operator.results) > 1 or len(operator.unknowns) > 1 or operator.rows != operator.cols:
        raise ValueError(
            f"preconditioner needs one square equation in one unknown, but terms has equations of shapes "
            f"{list(operator.results)} in unknowns of shapes {list(operator.unknowns)}"
        )
    if isinstance(given, SylvesterFactorization | LyapunovFactorization):
        return _from_factorization(given, operator)
    (result,), (unknown,), size = operator.results, operator.unknowns, operator.cols
    if on_entries := getattr(given, "matvec", None):
        if given.shape != (size, size):
            raise ValueError(f"preconditioner must have shape {(size, size)} to fit terms, but has shape {given.shape}")
        return _checked(lambda r: np.reshape(on_entries(r.ravel()), unknown), result, unknown, operator.dtype)
    if not callable(given):
        raise ValueError(
            "preconditioner must be a factorization, a LinearOperator or a function, "
            f"but is of type {type(given).__name__}"
        )
    return _checked(given, result, unknown, operator.dtype)


def _from_factorization(given: SylvesterFactorization | LyapunovFactorization, operator: Operator) -> Preconditioner:
    if not given._shape == operator.results[0] == operator.unknowns[0]:
        raise ValueError(
            f"preconditioner solves for a matrix of shape {given._shape}, but the unknown has shape "
            f"{operator.unknowns[0]} and rhs[0] has shape {operator.results[0]}"
        )
    if not given._is_real and operator.dtype.kind != "c":
        raise ValueError("preconditioner has complex coefficients, but terms and rhs are real")
    with np.errstate(over="ignore"):
        factored = given._factored_in(operator.dtype)[1]
    if factored is None:
        return lambda r: r
    if factored.status < OK:
        raise ValueError(
            f"preconditioner could not be factored; look for coefficients that are not finite in {operator.dtype}"
        )
    return _compile(operator, [IDENTITY], {0: factored})


def _checked(function: Callable[[Array], Any], result: Shape, unknown: Shape, dtype: DType) -> Preconditioner:
    """GMRES does not mind the scale of what it gets. A real equation takes the real part, as after an FFT."""
    error_state: Any = np.geterr()

    def apply(r: Array) -> Array:
        with np.errstate(**error_state):  # the caller's own, and not the solver's
            z = as_array("the result of preconditioner", function(np.ascontiguousarray(split(r, [result])[0])))
        if z.shape != unknown:
            raise ValueError(f"preconditioner must return a matrix of shape {unknown}, but returned shape {z.shape}")
        z = (z if dtype.kind == "c" else z.real).astype(np.result_type(dtype, float))
        if not is_finite(z):
            raise ValueError("preconditioner returned NaN or Inf")
        return normalized(flatten([z]))[0].astype(dtype, copy=False)

    return apply
