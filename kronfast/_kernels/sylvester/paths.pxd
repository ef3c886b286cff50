# The one place where the method for a Sylvester or Lyapunov equation is chosen. benchmarks/test_paths.py measures
# each threshold. A fast path may still give up, and then the Schur path runs.

from kronfast._kernels.base.scalars cimport Kind, is_complex, is_single
from kronfast._kernels.schur.pencil cimport Side
from kronfast._kernels.sylvester.equation cimport CHOOSE, DOUBLING, HESSENBERG, PACKED, SCHUR, Factors, Path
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
    # From this order a Schur form takes 0.2 ms, which repays starting a thread and lowering BLAS.
    SMALLEST_THREADED_SCHUR = 40


cdef inline Py_ssize_t largest_block(const Side *side) noexcept nogil:
    cdef Py_ssize_t size = side.block_ends[0], i
    for i in range(1, side.blocks):
        size = max(size, side.block_ends[i] - side.block_ends[i - 1])
    return size


cdef inline bint takes_lu(Kind kind, Py_ssize_t large, Py_ssize_t narrow) noexcept nogil:
    """Whether the narrow path factors the large side for each shift, which it does in double precision."""
    return not is_single(kind) and narrow <= MOST_LU_SHIFTS and large >= SMALLEST_LU_ORDER


cdef inline Path choose_path(const Factors *factors, bint hermitian, bint large_is_hermitian) noexcept nogil:
    """The path for prepared sides and one right side. `hermitian` says that the solution is."""
    cdef const Side *large = &factors.sides[factors.right if factors.sides[factors.right].n > factors.sides[0].n else 0]
    cdef Py_ssize_t narrow = min(factors.sides[0].n, factors.sides[factors.right].n)
    cdef Path forced = factors.problem.path
    cdef bint packable = hermitian and not is_complex(factors.problem.kind) and 2 <= narrow <= LARGEST_PACKED
    if factors.problem.generalized or factors.problem.require_stable or factors.problem.reused:
        return SCHUR
    if forced != CHOOSE:
        if forced == DOUBLING or (forced == PACKED and packable) or (forced == HESSENBERG and factors.right):
            return forced
        return SCHUR
    # The Schur form of a matrix that falls into small blocks is cheaper than any other way.
    if 2 * largest_block(large) <= large.n:
        return SCHUR
    if packable:
        return PACKED
    if large.n >= max(NARROW_RATIO * narrow, SMALLEST_HESSENBERG):
        return HESSENBERG
    return DOUBLING if large.n >= SMALLEST_DOUBLING and not large_is_hermitian else SCHUR
