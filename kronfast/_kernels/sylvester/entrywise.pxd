from libc.math cimport sqrt

from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.scalars cimport epsilon, scalar
from kronfast._kernels.base.units cimport tolerated_grading
from kronfast._kernels.sylvester.equation cimport HARMLESS_GROWTH, Factors, Problem, growth_of

# The largest share that an entry of the residual has of the terms that make it up.
cdef struct EntryErrors:
    double enveloped    # with the envelope of Y in those terms
    double strict       # with Y itself where it is patchy, and else the same
    bint right_in_norm  # only a solution from divided pencils can fail to be


cdef inline double target_error(const Factors *factors) noexcept nogil:
    """What refinement aims for: half of what is promised in norm."""
    cdef double order = max(factors.sides[0].n, factors.sides[factors.right].n)
    return max(5, 1.5 * sqrt(order)) * epsilon(factors.problem.kind)


cdef inline double tolerated_error(const Factors *factors) noexcept nogil:
    """What stands without refinement, since a solution that is not graded enough to be checked may have it too."""
    return max(tolerated_grading(factors.problem.kind) * epsilon(factors.problem.kind), target_error(factors))


cdef inline double unrefined_error(const Factors *factors) noexcept nogil:
    """What stands as it is. A QZ form seldom uses up the tolerance, and a division that costs digits may not either."""
    return target_error(factors) if growth_of(factors) > HARMLESS_GROWTH else tolerated_error(factors)


cdef double block_spread(const Factors *factors, int k, const double *sizes) noexcept nogil
cdef bint may_hide_errors(const Factors *factors, bint by_blocks, bint hermitian, const scalar *y,
                          Arena work) noexcept nogil
cdef double find_depth(Py_ssize_t n, const double *right_side_sizes) noexcept nogil
cdef size_t entrywise_bytes(const Problem *problem) noexcept nogil
cdef EntryErrors measure_entries(const Factors *factors, bint adjoint, bint hermitian, bint strictly, const scalar *y,
                                 scalar *residual, Arena work) noexcept nogil
cdef void subtract_operator(const Factors *factors, bint hermitian, const scalar *y, scalar *residual,
                            Arena work) noexcept nogil
