"""Systems on the observed cells of a grid: (K + shift·I)[mask, mask] x = b[mask], for Hermitian factors.

The inverse G of the whole grid's matrix preconditions an iteration. It is the inverse that is wanted but for a term
of the rank of the missing cells, G[:, m] G[m, m]⁻¹ G[m, :], so taking that away leaves a step or two. Few observed
cells are solved for directly. Steps cannot be foreseen, so the iteration runs until it has cost what the cheaper of
those two ways would, and then gives way to it.

That preconditioner suits holes, but not scattered cells. Of a matrix and its inverse, one is usually local, as a
Laplacian or the inverse of a covariance is, and a local matrix is well conditioned on scattered cells. So there CG
first runs on K[mask, mask] or on G[m, m] as it stands.
"""

from collections.abc import Callable
from functools import reduce
from math import inf, prod

import numpy as np
from numpy.linalg import LinAlgError
from scipy.sparse.linalg import LinearOperator, cg, gmres

from kronfast._common import errors
from kronfast._common.caching import cached_property
from kronfast._common.dense import epsilon, frobenius, normalized
from kronfast._common.diagonals import diagonal_of
from kronfast._common.errors import ConvergenceWarning
from kronfast._common.refinement import is_even
from kronfast._common.scaling import magnitudes, power_of, times_powers
from kronfast._common.types import Array
from kronfast._kernels.bindings.constants import OK, ROUNDING_ULPS, UNSTRUCTURED, condition_limit
from kronfast._kronecker import factorization
from kronfast._kronecker.orthogonal import connected_groups
from kronfast._kronecker.products import apply_to_columns
from kronfast._kronecker.ranges import Powers, columns_in_range, grid_powers, room_below, scaled_back, top_powers
from kronfast._operators.kept import Kept
from kronfast._operators.masks import rim_share
from kronfast._operators.shifted import ShiftedSystem
from kronfast._systems.iteration import default_rtol

_SUBJECT = "the system of the observed cells"
#: Costs are in the operations of a large product: of one pass over an entry, and of a few lines of Python.
_PASS, _CALL = 32, 1e6
#: An easy iteration takes this many steps, so a direct way that costs less is taken at once.
_FEWEST_STEPS = 8
#: A direct way may form a matrix of this many entries, or of as many as the grid has.
_LARGEST_MATRIX = 2**22
#: In exact arithmetic the steps are at most as many as the missing cells. Rounding may take this many times that.
_STEPS_PER_CELL = 10
_MOST_STEPS = 5000
_RESTART = 30
#: A round that leaves more than this share of the residual has stalled.
_STALLED = 0.99
#: Cells are scattered if this share of them border on the other kind. With twelve kernels and stencils on 120² cells,
#: scattered ones took up to 200 times less work without the preconditioner, and holes up to 200 times more.
_SCATTERED = 1 / 3
#: Nine in ten of those that gained needed fewer steps than this.
_MOST_BARE_STEPS = 500
#: A shorter axis tends to number outputs, which are no neighbours.
_SHORTEST_AXIS = 8

Linear = Callable[[Array], Array]
#: From a residual, the share of it that may stay and the most steps, to a correction.
Way = Callable[[Array, float, int], Array]


def solve_masked(kept: Kept, b: Array, shift: complex, mask: Array) -> Array:
    """For finite columns of the operator's type that are zero on the missing cells. Some are missing, and some not."""
    if not shift and kept.equilibrated:
        even, axes = kept.equilibrated
        units = grid_powers(axes, [len(powers) for powers in axes])
        powers = room_below(top_powers(b, units), b.dtype)
        x = _MaskedSystem(even.hermitian_system, 0, mask).solve(times_powers(b, units - powers))
        return scaled_back(x, units + powers)
    if kept.formula.masses and (kept.needs_qz or not kept.hermitian_system.is_diagonal):
        raise LinAlgError("with mass, a mask needs each factor or its mass to be definite")
    return _MaskedSystem(kept.hermitian_system, shift, mask).solve(b)


def _rows_of(a: Array, index: Array) -> Array:
    """Of a matrix, or of the one that a vector stands for."""
    return a[index] if a.ndim == 2 else (index[:, None] == np.arange(len(a))) * a


def _submatrix(a: Array, index: Array) -> Array:
    return a[np.ix_(index, index)] if a.ndim == 2 else (index[:, None] == index) * a[index]


def _block_labels(a: Array, mass: Array) -> Array:
    """For each line along an axis, the number of its independent block."""
    full, labels = [x != 0 for x in (a, mass) if x.ndim == 2], np.arange(len(a))
    if any(x[0, 1:].all() or x.diagonal(1).all() for x in full):
        return 0 * labels
    if full:
        for label, (rows, _) in enumerate(connected_groups(full[0] | full[-1] | np.eye(len(a), dtype=bool))):
            labels[rows] = label
    return labels


def _as_operator(function: Linear, like: Array) -> LinearOperator:
    return LinearOperator((len(like), len(like)), function, dtype=like.dtype)


class _MaskedSystem:
    """At the size of `ShiftedSystem.scaled`, and on whole grids that are zero on the missing cells."""

    def __init__(self, system: ShiftedSystem, shift: complex, mask: Array) -> None:
        self._system, self._mask, self._dtype = system, mask, system.dtype
        self._orders = [len(basis) for basis in system.bases]
        self._weight, self._shift, self._exponent = system.scaled(shift)
        self._observed = int(np.count_nonzero(mask))
        self._missing = len(mask) - self._observed
        self._rtol = default_rtol(self._dtype)
        #: G[m, m], once it has been formed.
        self._of_missing: factorization.Factored | None = None
        self._steps = 0
        self._bare_way_failed = False

    def solve(self, b: Array) -> Array:
        b, powers = self._with_even_blocks(*columns_in_range(b))
        by_missing, by_observed = self._cost_by_missing(), self._cost_by_observed(b.shape[1])
        affordable = min(by_missing, by_observed) / (self._cost_of_step() * b.shape[1])
        most = min(_STEPS_PER_CELL * (min(self._missing, self._observed) + _FEWEST_STEPS), _MOST_STEPS)
        x, unsolved = np.zeros_like(b), list(range(b.shape[1]))
        if affordable >= _FEWEST_STEPS:
            unsolved = self._iterate_on_columns(b, x, unsolved, int(min(affordable, most)), give_up=affordable < inf)
        if unsolved and by_observed < inf and (by_observed <= by_missing or not self._is_surely_regular):
            return scaled_back(self._by_observed(b), powers - self._exponent)
        if unsolved and by_missing < inf:
            self._of_missing, self._bare_way_failed = self._factor_missing(), True
            unsolved = self._iterate_on_columns(b, x, unsolved, most, give_up=False)
        if unsolved:
            self._warn_of_stop(b[:, unsolved[0]], x[:, unsolved[0]])
        elif not self._is_surely_regular:
            self._probe(most)
        return scaled_back(x, powers - self._exponent)

    def _with_even_blocks(self, b: Array, powers: Powers) -> tuple[Array, Powers]:
        """The iteration stops by a norm, so independent blocks get right sides of one size."""
        factors, masses, _ = self._system.formula
        labels = list(map(_block_labels, factors, masses or factors))
        counts = [int(x.max()) + 1 for x in labels]
        if prod(counts) == 1:
            return b, powers
        blocks, tops = np.ravel_multi_index(np.ix_(*labels), counts).ravel(), np.zeros((prod(counts), b.shape[1]))
        sizes = magnitudes(b if self._units is None else b * self._units[:, None])
        np.maximum.at(tops, blocks, sizes.astype(float))
        if all(map(is_even, tops.T)):
            return b, powers
        lifts = (power_of(tops.max(0)) - power_of(tops))[blocks]
        return times_powers(b, lifts), powers - lifts

    def _cost_of_step(self) -> float:
        each = sum(2 * len(basis) if basis.ndim == 2 else 0 for basis in self._system.bases)
        return 3 * _CALL + len(self._mask) * (3 * each + 16 * _PASS)

    def _fits(self, cells: int) -> bool:
        return cells**2 <= max(_LARGEST_MATRIX, len(self._mask))

    def _cost_by_observed(self, columns: int) -> float:
        cells, passes = self._observed, 2 * len(self._orders) * len(self._system.formula.terms())
        return cells**2 * (cells + 2 * columns + passes * _PASS) if self._fits(cells) else inf

    def _cost_by_missing(self) -> float:
        if not self._fits(self._missing):
            return inf
        lines = min(len(lines) for lines, _ in self._missing_lines)
        each = _CALL + len(self._mask) * (2 * lines + _PASS)
        return self._missing * each + self._missing**3 + 2 * self._cost_of_step()

    def _by_observed(self, b: Array) -> Array:
        cells = np.unravel_index(np.flatnonzero(self._mask), self._orders)
        terms = (reduce(np.multiply, map(_submatrix, term, cells)) for term in self._system.formula.terms())
        matrix: Array = self._weight * reduce(np.add, terms)
        matrix[np.diag_indices(len(matrix))] += self._shift
        factored, x = factorization.factor([matrix], [UNSTRUCTURED]), np.zeros_like(b)
        x[self._mask] = factorization.solve_with(factored, b[self._mask], b.shape[1], False, names=(_SUBJECT, "b"))
        return x

    @cached_property
    def _spectrum(self) -> tuple[Array, bool, bool]:
        """The eigenvalues of G, whether the whole is semidefinite, and whether it is singular to working precision.

        The observed cells' system may be regular where the whole is not, so G then has the least sound pivot instead.
        """
        pivots = self._weight * self._system.values.diagonal() + self._shift
        lost = np.abs(pivots) <= (self._weight * self._system.sizes.diagonal() + abs(self._shift)) / self._limit
        sound = pivots[~lost] if not lost.all() else np.ones(1)
        pivots[lost] = sound[np.argmin(np.abs(sound))]
        is_semidefinite = not self._shift.imag and bool((sound.real > 0).all() or (sound.real < 0).all())
        with np.errstate(over="ignore"):
            return (1 / pivots).astype(self._dtype), is_semidefinite, bool(lost.any())

    @property
    def _limit(self) -> float:
        return condition_limit(self._dtype)

    @property
    def _is_surely_regular(self) -> bool:
        """A principal part of a definite matrix is no worse conditioned than the whole."""
        return self._spectrum[1] and not self._spectrum[2]

    def _by_whole_grid(self, r: Array) -> Array:
        y = apply_to_columns(self._system.inverses, r[:, None])
        y *= self._spectrum[0][:, None]
        return apply_to_columns(self._system.bases, y)[:, 0]

    @cached_property
    def _missing_lines(self) -> list[tuple[Array, Array]]:
        """For each axis, the lines that hold missing cells, and which of them each cell is on."""
        cells = np.unravel_index(np.flatnonzero(~self._mask), self._orders)
        return [np.unique(index, return_inverse=True) for index in cells]

    def _factor_missing(self) -> factorization.Factored:
        """Form G[m, m], a column at a time and on those lines alone."""
        lines, places = zip(*self._missing_lines, strict=True)
        lefts = list(map(_rows_of, self._system.bases, lines))
        rights = [_rows_of(inverse.T, index) for inverse, index in zip(self._system.inverses, lines, strict=True)]
        small, gains = np.empty((self._missing,) * 2, self._dtype), self._spectrum[0][:, None]
        cells = np.ravel_multi_index(places, list(map(len, lines)))
        for j, cell in enumerate(zip(*places, strict=True)):
            factors = [left * right[line] for left, right, line in zip(lefts, rights, cell, strict=True)]
            small[:, j] = apply_to_columns(factors, gains)[cells, 0]
        return factorization.factor([small], [UNSTRUCTURED])

    def _precondition(self, r: Array) -> Array:
        """G r, and with G[m, m] less the response to those forces on the missing cells that bring it to zero there."""
        x = self._by_whole_grid(r)
        if self._of_missing is not None and self._of_missing.status >= OK:
            forces, load = np.zeros(self._missing, r.dtype), np.zeros_like(r)
            self._of_missing.solve(x[~self._mask], forces, 1)
            load[~self._mask] = forces
            x -= self._by_whole_grid(load)
        return x

    @cached_property
    def _units(self) -> Array | None:
        """What brings the diagonal to size one, where it is uneven."""
        sizes = self._weight * self._system.formula.map(lambda x: np.abs(diagonal_of(x))).diagonal() + abs(self._shift)
        return None if is_even(sizes) else np.where(sizes, sizes, sizes.max()) ** -0.5

    def _multiply(self, x: Array) -> Array:
        y = self._system.multiply(self._weight, self._shift, x[:, None])[:, 0]
        y *= self._mask
        return y

    def _norms(self, r: Array) -> Array:
        """In the caller's units, and in those in which every equation counts alike."""
        plain = frobenius(r)
        return np.array([plain, plain if self._units is None else frobenius(r * self._units)])

    def _rounding(self, x: Array) -> Array:
        """The norms that eps makes of the terms in K x."""
        terms = self._system.multiply_magnitudes(self._weight, self._shift, np.abs(x)[:, None])[:, 0]
        return epsilon(self._dtype) * self._norms(terms * self._mask)

    def _iterate_on_columns(self, b: Array, x: Array, columns: list[int], most: int, give_up: bool) -> list[int]:
        """Return the columns that are not solved. With `give_up`, none is begun after the first of those."""
        unsolved: list[int] = []
        for j in columns:
            if (unsolved and give_up) or not self._iterate(np.ascontiguousarray(b[:, j]), x[:, j], most):
                unsolved.append(j)
        return unsolved

    def _iterate(self, b: Array, x: Array, most: int) -> bool:
        """Improve x in place, in rounds that each start from the true residual. Return whether it is solved."""
        if not b.any():
            return True
        wanted, self._steps = self._rtol * self._norms(b), 0
        r = b - self._multiply(x) if x.any() else b
        excess = float((self._norms(r) / wanted).max())
        with np.errstate(all="ignore"):
            while excess > 1 and self._steps < most:
                way = self._next_way()
                better = x + self._correction(way, r, min(max(1 / excess, self._rtol), 0.2) / 2, most - self._steps)
                residual = b - self._multiply(better)
                last, excess = excess, float((self._norms(residual) / wanted).max())
                if excess < last:
                    x[...], r = better, residual
                if excess > 1 and (self._norms(r) <= self._rounding(x)).all():
                    break
                if not excess < _STALLED * last:
                    if way == self._by_preconditioned_steps:
                        break
                    self._bare_way_failed, excess = True, float(np.fmin(excess, last))
            return excess <= 1 or bool((self._norms(r) <= wanted + ROUNDING_ULPS * self._rounding(x)).all())

    def _correction(self, way: Way, r: Array, rtol: float, most: int) -> Array:
        """One round. The ways work in even units, in which every equation counts alike."""
        right, exponent = normalized(self._times_units(r))
        return times_powers(self._times_units(way(right, rtol, most)), exponent)

    def _times_units(self, y: Array) -> Array:
        return y if self._units is None else y * self._units

    def _even_product(self, y: Array) -> Array:
        self._steps += 1
        return self._times_units(self._multiply(self._times_units(y)))

    def _even_inverse(self, y: Array) -> Array:
        return self._precondition(y) if self._units is None else self._precondition(y / self._units) / self._units

    def _by_preconditioned_steps(self, r: Array, rtol: float, most: int) -> Array:
        """CG, or one cycle of GMRES."""

        def precondition(y: Array) -> Array:
            z = self._even_inverse(y)
            z *= self._mask
            return z

        if self._spectrum[1]:
            return cg(_as_operator(self._even_product, r), r, rtol=rtol, maxiter=most, M=_as_operator(precondition, r))[
                0
            ]
        preconditioned = _as_operator(lambda y: self._even_product(precondition(y)), r)
        return precondition(gmres(preconditioned, r, rtol=rtol, restart=min(_RESTART, most), maxiter=1)[0])

    @cached_property
    def _is_inverse_local(self) -> bool:
        """Whether G has the flatter spectrum, by the ratio of the mean to the largest."""
        gains = np.abs(self._spectrum[0]).astype(float)
        return bool((gains / gains.max()).mean() > (gains.min() / gains).mean())

    @cached_property
    def _is_scattered(self) -> bool:
        cells = (~self._mask if self._is_inverse_local else self._mask).reshape(self._orders)
        axes = [axis for axis, x in enumerate(self._system.bases) if x.ndim == 2 and len(x) >= _SHORTEST_AXIS]
        return rim_share(cells, axes) >= _SCATTERED

    def _next_way(self) -> Way:
        if self._bare_way_failed or not (self._is_surely_regular and self._is_scattered):
            return self._by_preconditioned_steps
        return self._by_steps_on_missing if self._is_inverse_local else self._by_steps_on_observed

    def _bare_cg(self, multiply: Linear, r: Array, target: float, most: int) -> Array:
        y, failed = cg(_as_operator(multiply, r), r, rtol=0, atol=target, maxiter=min(most, _MOST_BARE_STEPS))
        self._bare_way_failed = bool(failed)
        return y

    def _by_steps_on_observed(self, r: Array, rtol: float, most: int) -> Array:
        return self._bare_cg(self._even_product, r, rtol * frobenius(r), most)

    def _by_steps_on_missing(self, r: Array, rtol: float, most: int) -> Array:
        """Find the forces that bring G r to zero on the missing cells. What is left there, K turns into a residual."""
        missing, load = np.flatnonzero(~self._mask), np.zeros_like(r)

        def response(forces: Array) -> Array:
            self._steps += 1
            load[missing] = forces
            return self._even_inverse(load)[missing]

        ones = self._times_units(np.ones_like(r.real))[:, None]
        size = self._times_units(self._system.multiply_magnitudes(self._weight, self._shift, ones)[:, 0]).max()
        load[missing] = self._bare_cg(response, self._even_inverse(r)[missing], rtol * frobenius(r) / size, most)
        return self._even_inverse(r - load) * self._mask

    def _probe(self, most: int) -> None:
        """Warn of a singular system whatever the right side was, by up to two steps of inverse iteration."""
        z = np.random.default_rng(0).standard_normal(len(self._mask)).astype(self._dtype) * self._mask
        z = z if self._units is None else z / self._units
        for _ in range(2):
            x = np.zeros_like(z)
            solved = self._iterate(z, x, most)
            condition = self._rounding(x)[1] / epsilon(self._dtype) / self._norms(z)[1] if solved else inf
            if condition * self._observed**0.5 < self._limit or not solved:
                break
            z = normalized(x if self._units is None else x / self._units**2)[0]
        if not condition < self._limit:
            errors.warn(errors.ill_conditioned(_SUBJECT, condition, "add a shift, as for noise in the observations"))

    def _warn_of_stop(self, b: Array, x: Array) -> None:
        share = float((self._norms(b - self._multiply(x)) / self._norms(b)).max())
        cause = "ill-conditioned" if self._spectrum[1] else "indefinite"
        errors.warn(
            ConvergenceWarning(
                f"the masked solve stopped short, with a relative residual of {share:.2g} and not {self._rtol:.2g}; "
                f"the system is {cause}, and a larger shift would help"
            )
        )
