# The one place where the method for a Sylvester or Lyapunov equation is chosen. benchmarks/test_paths.py measures
# each threshold. A fast path may still give up, and then the Schur path runs.

from kronfast._kernels.base.scalars cimport Kind, is_complex, is_single
from kronfast._kernels.schur.pencil cimport Pencil
from kronfast._kernels.sylvester.equation cimport (
    CHOOSE, DIRECT, DOUBLING, HESSENBERG, PACKED, SCHUR, SMALL_DOUBLING, Factors, Path, Problem, larger_order,
)
from kronfast._kernels.sylvester.packed cimport LARGEST_PACKED

cdef enum:
    # Doubling passes our own Schur form at about order 30, but a failed attempt adds 12 to 19% at 64, and 2% at 130.
    SMALLEST_DOUBLING = 80
    # At m = 400 and n = m/8, Hessenberg-Schur takes 0.4 of the Schur path's time, which is about doubling's.
    NARROW_RATIO = 8
    SMALLEST_HESSENBERG = 16
    # A Hessenberg form costs as much as six real LU factorizations, and a conjugate pair shares one.
    MOST_LU_SHIFTS = 3
    SMALLEST_LU_ORDER = 100
    # From this order a Schur form takes 0.1 ms, which repays waking a helper for the other side.
    SMALLEST_THREADED_SCHUR = 33
    LARGEST_SMALL = 128
    LARGEST_INTERLEAVED = 32
    MOST_UNKNOWNS = 10


cdef inline Py_ssize_t largest_block(const Pencil *side) noexcept nogil:
    cdef Py_ssize_t size = side.block_ends[0], i
    for i in range(1, side.blocks):
        size = max(size, side.block_ends[i] - side.block_ends[i - 1])
    return size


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


cdef inline bint can_pack(const Problem *problem) noexcept nogil:
    """Whether a Hermitian solution would be real and symmetric."""
    return problem.m == problem.n and not is_complex(problem.kind)


cdef inline Path small_path(const Problem *problem, bint packed) noexcept nogil:
    """How a small problem's operator is inverted. Only doubling proves stability."""
    cdef Py_ssize_t unknowns = problem.n * (problem.n + 1) // 2 if packed else problem.m * problem.n
    if unknowns > MOST_UNKNOWNS or problem.require_stable or problem.path == SMALL_DOUBLING:
        return SMALL_DOUBLING
    return DIRECT


cdef inline bint is_small(const Problem *problem) noexcept nogil:
    """Whether `small_driver` is tried first."""
    if problem.generalized or larger_order(problem) > LARGEST_SMALL:
        return False
    if problem.path != CHOOSE:
        return problem.path == SMALL_DOUBLING or problem.path == DIRECT
    return not may_take(problem, HESSENBERG)


cdef inline Path choose_path(const Factors *factors, bint hermitian, bint large_is_hermitian) noexcept nogil:
    """The path for prepared sides and one right side. `hermitian` says that the solution is."""
    cdef const Problem *problem = &factors.problem
    cdef const Pencil *large = &factors.sides[problem.n > problem.m]
    cdef Path forced = problem.path
    cdef bint packable = hermitian and not is_complex(problem.kind) and 2 <= problem.n <= LARGEST_PACKED
    if problem.generalized or problem.require_stable or problem.reused:
        return SCHUR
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
