"""The 2-norm condition number of an equilibrated factor, by the power method on its triangles.

A 1-norm condition number is up to n times larger. Multiplied over many factors, that would make even a product of
orthogonal matrices look singular.
"""

from libc.math cimport INFINITY, isfinite, sqrt

from kronfast._kernels.base.arenas cimport (
    Arena, check_fences, room_for_doubles, room_for_entries, take_doubles, take_entries,
)
from kronfast._kernels.base.blas cimport trmv, trsv
from kronfast._kernels.base.dense cimport combine, euclidean_norm, set_probe
from kronfast._kernels.base.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, Kind, abs2, complex64, complex128, scalar, times,
)
from kronfast._kernels.kronecker.substitution cimport (
    ABSENT, BOUND, ESTIMATE, SCREEN, UNIT, Triangle, Triangles, entry_as_factored,
)

cdef enum:
    # This many sweeps remove the units of rows and columns. More would let a scaling build up along a band.
    EQUILIBRATION_SWEEPS = 2


cdef void equilibrate(const Triangles *factor, const scalar *like, double *rows, double *cols,
                      Arena work) noexcept nogil:
    """Find scalings that give the rows and columns of L U equal 2-norms. A unitary matrix needs none."""
    cdef Py_ssize_t n = factor.n, i, j
    cdef double *sums = take_doubles(&work, n)
    cdef double *squares = take_doubles(&work, n)  # of one row
    cdef double total
    for j in range(n):
        cols[j] = 1
    for _ in range(EQUILIBRATION_SWEEPS):
        for j in range(n):
            sums[j] = 0
        for i in range(n):
            total = 0
            for j in range(n):
                squares[j] = abs2(entry_as_factored(factor, i, j, like))
                total += squares[j] * cols[j]
            rows[i] = 1 / total
            for j in range(n):
                sums[j] += squares[j] * rows[i]
        for j in range(n):
            cols[j] = 1 / sums[j]
    for i in range(n):
        rows[i], cols[i] = sqrt(rows[i]), sqrt(cols[i])
    cdef double *permuted = rows if factor.pivots_first else cols
    if factor.pivots != NULL:  # from the order of A to that of L U, which is Pᵀ A or A P
        for i in range(n):
            permuted[i], permuted[factor.pivots[i] - 1] = permuted[factor.pivots[i] - 1], permuted[i]


cdef void apply_scaling(Py_ssize_t n, const double *scales, bint inverse, scalar *x) noexcept nogil:
    cdef Py_ssize_t i
    if scales != NULL:
        for i in range(n):
            x[i] = times(x[i], 1 / scales[i] if inverse else scales[i])


cdef void apply_triangle(const Triangles *factor, bint lower, bint inverse, bint adjoint, scalar *x) noexcept nogil:
    """Multiply x by Lᵀ or Uᵀ, or by its inverse or adjoint. BLAS sees a row-major triangle as its transpose."""
    cdef Triangle triangle = factor.lower if lower else factor.upper
    cdef char uplo = c'U' if lower else c'L', trans = c'C' if adjoint else c'N'
    cdef char diag = c'U' if triangle == UNIT else c'N'
    if triangle == ABSENT:
        return
    if inverse:
        trsv(uplo, trans, diag, factor.n, <const scalar *>factor.entries, x)
    else:
        trmv(uplo, trans, diag, factor.n, <const scalar *>factor.entries, factor.n, x)


cdef double power_norm(const Triangles *factor, const double *rows, const double *cols, bint inverse, int steps,
                       scalar *x) noexcept nogil:
    """A lower estimate of the 2-norm of (diag(rows) L U diag(cols))ᵀ or its inverse. Null scalings are ones."""
    cdef Py_ssize_t n = factor.n
    cdef bint adjoint, lower_first
    cdef double norm = 0, last
    cdef int step
    set_probe(n, x)
    cdef double size = euclidean_norm(n, x)
    for step in range(steps):
        combine(n, 1 / size, x, 0, x, x)
        adjoint = step % 2
        lower_first = inverse == adjoint
        apply_scaling(n, rows if lower_first else cols, inverse, x)
        apply_triangle(factor, lower_first, inverse, adjoint, x)
        apply_triangle(factor, not lower_first, inverse, adjoint, x)
        apply_scaling(n, cols if lower_first else rows, inverse, x)
        size = euclidean_norm(n, x)
        if not isfinite(size):
            return INFINITY
        last, norm = norm, max(norm, size)
        if step > SCREENING_STEPS and norm <= (1 + SETTLED_GAIN) * last:
            break
    return norm


cdef size_t sharpening_bytes(Kind kind, Py_ssize_t n) noexcept nogil:
    return room_for_entries(n, kind) + 4 * room_for_doubles(n)


cdef void sharpen_as(Triangles *factor, const scalar *entries) noexcept nogil:
    cdef Arena work = factor.work
    cdef scalar *x = take_entries(&work, factor.n, entries)
    cdef double *rows = NULL
    cdef double *cols = NULL
    cdef double margin = SCREENING_MARGIN
    cdef int steps = SCREENING_STEPS
    if factor.certainty != BOUND:
        rows, cols = take_doubles(&work, factor.n), take_doubles(&work, factor.n)
        equilibrate(factor, x, rows, cols, work)
        margin, steps = 1, MOST_POWER_STEPS
    factor.condition = min(factor.condition, margin * power_norm(factor, rows, cols, False, steps, x)
                           * power_norm(factor, rows, cols, True, steps, x))
    factor.certainty = SCREEN if factor.certainty == BOUND else ESTIMATE
    check_fences(factor.work)


cdef void sharpen_condition(Triangles *factor) noexcept nogil:
    """Improve the factor's condition number by one level of Certainty: from BOUND to SCREEN, or on to ESTIMATE."""
    if factor.matrix.kind == FLOAT32:
        sharpen_as(factor, <float *>factor.entries)
    elif factor.matrix.kind == FLOAT64:
        sharpen_as(factor, <double *>factor.entries)
    elif factor.matrix.kind == COMPLEX64:
        sharpen_as(factor, <complex64 *>factor.entries)
    else:
        sharpen_as(factor, <complex128 *>factor.entries)
