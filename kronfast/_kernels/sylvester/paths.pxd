# The one place where the method for a Sylvester or Lyapunov equation is chosen. benchmarks/test_paths.py measures
# each threshold. A fast path may still give up, and then the Schur path runs.

from libc.math cimport sqrt

from kronfast._kernels.base.scalars cimport Kind, epsilon, is_complex, is_single
from kronfast._kernels.schur.pencil cimport Pencil, largest_block
from kronfast._kernels.sylvester.equation cimport (
    CHOOSE, CONTINUOUS, DISCRETE, DIVIDED, DOUBLING, HESSENBERG, LANES_DIRECT, LANES_DOUBLING, PACKED, SCHUR,
    SMALL_DOUBLING, Factors, Path, Problem, has_quotients, larger_order,
)
from kronfast._kernels.sylvester.packed cimport LARGEST_PACKED

cdef enum:
    # From this order, doubling outlines the spectrum first and runs on BLAS. That takes up to 1.3 times as long as
    # small_doubling at order 80, but its failures cost 2 to 10% of a Schur form, where the other's can cost 25%.
    SMALLEST_DOUBLING = 80
    # Where small_doubling leads by more, it serves while its powers fit the level-2 cache.
    LARGEST_SMALL = 128
    # In the lanes a member takes 0.4 of its time alone at order 4, 0.85 at 24, and as long at 32.
    LARGEST_INTERLEAVED = 24
    # Up to this order the lanes are as fast as substitution, even where a diagonal coefficient is stiff.
    LARGEST_ALWAYS_INTERLEAVED = 6
    # In the lanes, a linear system with this many real or complex unknowns is as fast as doubling at its best,
    MOST_UNKNOWNS_FIRST = 10
    # and one with this many takes as long for all lanes as a Schur form does for one. The second is for complex data.
    MOST_UNKNOWNS = 28
    MOST_COMPLEX_UNKNOWNS = 16
    # A stage of small_doubling costs 2.6 products, and twice that in an equation that is bounded and refined. The Schur
    # path costs about 500/√n, so √n times the stages may be at most the budget. Twenty reach a spectral radius of
    # 0.99998, or rates that are 100,000 apart, and eleven a radius of 0.99.
    STAGE_BUDGET = 88
    MOST_STAGES = 20
    FEWEST_STAGES = 11
    # The same for n times the stages, against a Schur form that is there already.
    SHARED_STAGE_BUDGET = 150
    MOST_SHARED_STAGES = 12
    # From this order a Hermitian matrix is diagonalized faster than a stiff one is doubled.
    SMALLEST_DIAGONALIZED_FIRST = 52
    # A stage of a Cholesky factor costs 6 products. At these orders, eleven take as long as Hammarling's method.
    LARGEST_SMALL_FACTOR = 64
    LARGEST_COMPLEX_FACTOR = 32
    # A factor cannot be refined, and Cayley's transform costs a slow mode as many bits as it needs stages beyond six.
    MOST_FACTOR_STAGES = 10
    # A Schur form that this many members share is cheaper than doubling for each of them. The lanes share their
    # inverse too, and up to the second order are faster even so.
    FEWEST_SHARERS = 4
    LARGEST_SHARED = 16
    # At m = 400 and n = m/8, Hessenberg-Schur takes 0.4 of the Schur path's time, which is about doubling's.
    NARROW_RATIO = 8
    SMALLEST_HESSENBERG = 16
    # A Hessenberg form costs as much as six real LU factorizations, and a conjugate pair shares one.
    MOST_LU_SHIFTS = 3
    SMALLEST_LU_ORDER = 100
    # From this order a Schur form takes 0.1 ms, which repays waking a helper for the other side.
    SMALLEST_THREADED_SCHUR = 33
    # With its check, dividing a pencil takes 0.9 of the time of the QZ path at order 3, 0.5 at 8 and 0.15 at 200.
    SMALLEST_DIVIDED = 4
    # Each right side then costs two or three times as much, which for this many outweighs the reduction.
    MOST_DIVIDED_SHARERS = 32
    # From order 100 to 1000 the Schur path costs 8 to 10 stages of doubling on BLAS, and with division two more.
    # Cayley's transform takes two of them.
    MOST_DOUBLINGS = 10
    DIVISION_STAGES = 2
    TRANSFORM_STAGES = 2
    # With a gradient to follow, doubling twice is level with one Schur form at 8 stages for order 200, and 6 for 800.
    SAVED_STAGES = 3


cdef inline bint falls_into_blocks(const Pencil *side) noexcept nogil:
    """Whether they are so small that their Schur forms are cheaper than any other way."""
    return 2 * largest_block(side) <= side.n


cdef inline bint takes_lu(Kind kind, Py_ssize_t large, Py_ssize_t narrow) noexcept nogil:
    """Whether the narrow path factors the large side for each shift, which it does in double precision."""
    return not is_single(kind) and narrow <= MOST_LU_SHIFTS and large >= SMALLEST_LU_ORDER


cdef inline bint may_take(const Problem *problem, Path path) noexcept nogil:
    """Whether the shape of X suits DOUBLING or HESSENBERG, or a test forces that path."""
    if problem.path != CHOOSE:
        return problem.path == path
    if larger_order(problem) >= max(NARROW_RATIO * min(problem.m, problem.n), SMALLEST_HESSENBERG):
        return path == HESSENBERG
    return path == DOUBLING and larger_order(problem) >= SMALLEST_DOUBLING


cdef inline int most_doublings(const Problem *problem, bint continuous) noexcept nogil:
    """The stages that doubling on BLAS may promise."""
    return (MOST_DOUBLINGS + DIVISION_STAGES * problem.generalized - TRANSFORM_STAGES * continuous
            - SAVED_STAGES * problem.saved)


cdef inline bint may_divide(const Factors *factors) noexcept nogil:
    """Whether prepared pencils are worth dividing, or a test forces a path that needs it."""
    cdef const Problem *problem = &factors.problem
    if not (problem.generalized and problem.divides):
        return False
    if problem.path != CHOOSE:
        return problem.path == DIVIDED or problem.path == DOUBLING
    return max(largest_block(&factors.sides[0]), largest_block(&factors.sides[factors.right])) >= SMALLEST_DIVIDED


cdef inline double most_growth(const Problem *problem) noexcept nogil:
    """The largest condition of a divisor. That of the equation is seldom below n/4 times it: see trusted_condition."""
    return sqrt(1 / (4 * epsilon(problem.kind) * max(larger_order(problem), 1)))


cdef inline bint can_pack(const Problem *problem) noexcept nogil:
    """Whether a Hermitian solution would be real and symmetric."""
    return problem.m == problem.n and not is_complex(problem.kind)


cdef inline Py_ssize_t unknowns_of(const Problem *problem, bint packed) noexcept nogil:
    return problem.n * (problem.n + 1) // 2 if packed else problem.m * problem.n


cdef inline bint may_solve_directly(const Problem *problem, bint packed) noexcept nogil:
    """Whether the lanes may invert the whole operator, which says nothing of stability."""
    if problem.require_stable or problem.path == LANES_DOUBLING:
        return False
    return unknowns_of(problem, packed) <= (MOST_COMPLEX_UNKNOWNS if is_complex(problem.kind) else MOST_UNKNOWNS)


cdef inline bint solves_directly_first(const Problem *problem, bint packed) noexcept nogil:
    return may_solve_directly(problem, packed) and (
        problem.path == LANES_DIRECT or unknowns_of(problem, packed) <= MOST_UNKNOWNS_FIRST)


cdef inline Py_ssize_t largest_small(const Problem *problem) noexcept nogil:
    if not problem.root:
        return LARGEST_SMALL
    return LARGEST_COMPLEX_FACTOR if is_complex(problem.kind) else LARGEST_SMALL_FACTOR


cdef inline bint fits_small(const Problem *problem) noexcept nogil:
    """Whether small_doubling can take the problem, at once or as a second opinion."""
    cdef Py_ssize_t order = larger_order(problem)
    if order > largest_small(problem):
        return False
    if problem.path != CHOOSE:
        return problem.path == SMALL_DOUBLING
    # Only small_doubling proves stability, and only its bound on the condition is sharp enough for single precision.
    # A real discrete equation takes it 0.6 of the time, since there is no shift to choose.
    return order > 1 and (order < SMALLEST_DOUBLING or problem.require_stable or is_single(problem.kind)
                          or (problem.form == DISCRETE and not is_complex(problem.kind)))


cdef inline bint is_small(const Problem *problem) noexcept nogil:
    """Whether small_doubling suits one equation at once, or a test forces it."""
    if not fits_small(problem) or problem.shared:
        return False
    if problem.path != CHOOSE or problem.require_stable:
        return True
    return not (may_take(problem, HESSENBERG)
                or (problem.lyapunov and not problem.generalized and can_pack(problem) and problem.n <= LARGEST_PACKED))


cdef inline int most_stages(const Problem *problem) noexcept nogil:
    """How long small_doubling may go on."""
    cdef Py_ssize_t order = max(larger_order(problem), 1)
    if problem.root:
        return MOST_FACTOR_STAGES if problem.form == CONTINUOUS else FEWEST_STAGES
    if problem.shared:
        return <int>min(SHARED_STAGE_BUDGET // order, MOST_SHARED_STAGES)
    return max(min(<int>(STAGE_BUDGET / sqrt(<double>order)), MOST_STAGES), FEWEST_STAGES)


cdef inline bint fills_lanes(Py_ssize_t order, Py_ssize_t members, Py_ssize_t width) noexcept nogil:
    """Whether there are enough members. Alone, one takes about 1 + width/order times as long as in full lanes."""
    return members > 1 and min(members, width) * (order + width) >= width * order


cdef inline bint suits_lanes(const Problem *problem, Py_ssize_t members, Py_ssize_t width) noexcept nogil:
    """Whether a batch goes `width` members at a time."""
    cdef Py_ssize_t order = larger_order(problem)
    if order > LARGEST_INTERLEAVED:
        return False
    if problem.path != CHOOSE:
        return problem.path == LANES_DOUBLING or problem.path == LANES_DIRECT
    if (problem.root and order == 1) or (problem.shared and order > LARGEST_SHARED):
        return False
    return fills_lanes(order, members, width)


cdef inline Path choose_path(const Factors *factors, bint hermitian, bint large_is_hermitian) noexcept nogil:
    """The path for prepared sides and one right side. `hermitian` says that the solution is."""
    cdef const Problem *problem = &factors.problem
    cdef const Pencil *large = &factors.sides[problem.n > problem.m]
    cdef Path forced = problem.path
    cdef bint packable = hermitian and not is_complex(problem.kind) and 2 <= problem.n <= LARGEST_PACKED
    if problem.require_stable or problem.reused:
        return SCHUR
    if problem.generalized:
        if not has_quotients(factors) or factors.sides[0].congruence or factors.sides[factors.right].congruence:
            return SCHUR
        if forced == CHOOSE and falls_into_blocks(large):
            return SCHUR
        return DOUBLING if may_take(problem, DOUBLING) else SCHUR
    if forced != CHOOSE:
        if forced == DOUBLING or (forced == PACKED and packable) or (forced == HESSENBERG and factors.right):
            return forced
        return SCHUR
    if falls_into_blocks(large):
        return SCHUR
    if packable:
        return PACKED
    if may_take(problem, HESSENBERG):
        return HESSENBERG
    return DOUBLING if may_take(problem, DOUBLING) and not large_is_hermitian else SCHUR
