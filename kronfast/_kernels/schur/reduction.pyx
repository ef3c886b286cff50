"""One side of an equation, from the caller's matrices to Schur or QZ form."""

from blas_integer cimport blas_int
from libc.math cimport isfinite, sqrt
from libc.string cimport memcpy

from kronfast._kernels.base.core cimport (
    NONFINITE, NO_CONVERGENCE, OK, Arena, Status, View, column_major, fits_blas, take,
)
from kronfast._kernels.base.dense cimport (
    add_adjoint, combine, copy, largest, largest_of, load, multiply, one_norm, set_identity, set_zero, shift_all,
    skew_norm, sum_of_squares,
)
from kronfast._kernels.base.lapack cimport blocked_work, gges, heevd
from kronfast._kernels.base.scalars cimport (
    Kind, abs1, complex128, complex_scalar, conj, epsilon, excess_exponent, is_single, item_size, kind_of, scalar,
)
from kronfast._kernels.base.team cimport LowerBlas
from kronfast._kernels.base.units cimport ROUNDING_ULPS, is_hermitian
from kronfast._kernels.schur.balancing cimport balance_matrix, balance_pencil, impose_units, level_bands, order_blocks
from kronfast._kernels.schur.pencil cimport BY_COLUMNS, BY_ROWS, LEVELLED, UNSCALED, Scaling, Side
from kronfast._kernels.schur.qr_iteration cimport read_eigenvalues
from kronfast._kernels.schur.schur_form cimport schur_form

cdef enum:
    # Up to order 25 LAPACK's Hermitian eigensolver is only a QR iteration, with more overhead than ours.
    SMALLEST_HEEVD = 32
    # Unpolished, a continuous equation reached 1.2 times its promised residual at order 3, but only 0.42 at order 9.
    LARGEST_POLISHED = 8
    # Taking a coefficient for Hermitian may change its norm by this many eps, which the promised residual allows.
    DISCARDED_ULPS = 4


cdef void carve_side(Side *side, Arena *arena, Kind kind, Py_ssize_t n, bint generalized) noexcept nogil:
    cdef size_t square = n * n * item_size(kind)
    side.n, side.reduced = n, False
    side.t[0], side.t[1] = take(arena, square), NULL
    side.u = side.z = take(arena, square)
    if generalized:
        side.t[1], side.z = take(arena, square), take(arena, square)
    side.order = <int *>take(arena, n * sizeof(int))
    side.rows = <int *>take(arena, n * sizeof(int))
    side.cols = <int *>take(arena, n * sizeof(int))
    side.block_ends = <int *>take(arena, n * sizeof(int))
    side.eigenvalues = <complex128 *>take(arena, 2 * n * sizeof(complex128))


cdef size_t reduction_bytes(Kind kind, Py_ssize_t n) noexcept nogil:
    """The work of prepare_side and reduce_side. The Hermitian eigensolver needs the most."""
    return (2 * n * n + 8 * n + blocked_work(n)) * item_size(kind) + 16 * (n + 1) * sizeof(double)


cdef void rescale(Side *side, int k, scalar *a, double top, bint fully) noexcept nogil:
    """Bring a matrix into the safe range, by an even power so that a square root of it is exact too.

    Before balancing, a large one is lowered only enough that sums cannot overflow, which spares its small entries.
    """
    cdef int exponent = excess_exponent(top, kind_of(a))
    if exponent > 0 and not fully:
        exponent = max(exponent - (96 if is_single(kind_of(a)) else 900), 0)
    exponent = exponent // 2 * 2
    shift_all(side.n * side.n, a, a, -exponent)
    side.exponent[k] += exponent


cdef void permute(Side *side, scalar *work) noexcept nogil:
    cdef Py_ssize_t n = side.n, i, j
    cdef scalar *a
    cdef int *exponents
    cdef int k
    for k in range(2):
        a, exponents = <scalar *>side.t[k], side.cols if k else side.rows
        memcpy(work, exponents, n * sizeof(int))
        for i in range(n):
            exponents[i] = (<int *>work)[side.order[i]]
        if a != NULL:
            memcpy(work, a, n * n * sizeof(scalar))
            for j in range(n):
                for i in range(n):
                    a[i + j * n] = work[side.order[i] + side.order[j] * n]


cdef Status prepare_side(Side *side, const View *pencil, Scaling scaling, scalar *work) noexcept nogil:
    """Copy, balance, scale and permute. That leaves the form of Side with U = Z = I and T not yet triangular."""
    cdef Py_ssize_t n = side.n, i
    cdef scalar *a = <scalar *>side.t[0]
    cdef scalar *e = <scalar *>side.t[1]
    cdef double top
    cdef bint out_of_range = False
    cdef int k, count = 1 if e == NULL else 2
    side.reduced = side.has_basis = side.balanced = side.permuted = False
    side.exponent[0], side.exponent[1], side.norm[1] = 0, 0, 1
    for k in range(count):
        load(pencil[k], <scalar *>side.t[k], n, 0)
        top = largest_of(n * n, <scalar *>side.t[k])
        if not isfinite(top):
            return NONFINITE
        if excess_exponent(top, kind_of(a)):
            rescale(side, k, <scalar *>side.t[k], top, False)
            out_of_range = True
    if scaling == UNSCALED:
        for i in range(n):
            side.rows[i] = side.cols[i] = 0
    elif scaling == BY_ROWS or scaling == BY_COLUMNS:
        impose_units(n, a, e, side.rows, side.cols, scaling == BY_ROWS)
        side.balanced = True
    elif e == NULL:
        side.balanced = balance_matrix(n, a, side.rows, side.cols, <double *>work)
    else:
        side.balanced = balance_pencil(n, a, e, side.rows, side.cols, <double *>work)
    side.levelled = scaling == LEVELLED and level_bands(n, a, e, side.rows, side.cols, <double *>work)
    side.balanced |= side.levelled
    for k in range(count):
        if out_of_range or side.balanced:
            rescale(side, k, <scalar *>side.t[k], largest_of(n * n, <scalar *>side.t[k]), True)
        side.norm[k] = one_norm(n, n, <scalar *>side.t[k], n)
    side.blocks = order_blocks(n, a, e, side.order, side.block_ends, <int *>work)
    for i in range(n if side.blocks > 1 else 0):
        side.permuted |= side.order[i] != i
    if side.blocks == 1:
        for i in range(n):
            side.order[i] = <int>i
    if side.permuted:
        permute(side, work)
    return OK


cdef bint is_hermitian_coefficient(Py_ssize_t n, const scalar *a) noexcept nogil:
    """Whether the Hermitian part can stand for a matrix in the safe range."""
    return is_hermitian(column_major(a, kind_of(a), n, n, n), ROUNDING_ULPS) and (
        skew_norm(n, a) <= DISCARDED_ULPS * epsilon(kind_of(a)) * sqrt(sum_of_squares(n * n, a)))


cdef bint diagonalize(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, scalar *work) noexcept nogil:
    """The Schur form of a Hermitian block, whose compact copy is in `work`. Where LAPACK fails, A is unchanged."""
    cdef Py_ssize_t integers = 5 * n + 4, entries = 2 * n * n + blocked_work(n), reals = 0, i
    add_adjoint(n, work, n, 0.5)
    load(column_major(work, kind_of(a), n, n, n), u, ld, 0)
    cdef double *values = <double *>work
    cdef blas_int *iwork = <blas_int *>(values + n + n % 2)
    cdef scalar *rest = <scalar *>(<double *>iwork + integers + n % 2)
    if scalar in complex_scalar:
        entries, reals = entries - n * n, 2 * n * n + 5 * n + 1
    if heevd(n, u, ld, values, rest, entries, rest + entries, reals, iwork, integers):
        return False
    set_zero(n, n, a, ld)
    for i in range(n):
        a[i + i * ld] = <scalar>((<float *>values)[i] if is_single(kind_of(a)) else values[i])
    return True


cdef void rotate_coupling(const Side *side, Py_ssize_t start, Py_ssize_t stop, scalar *t, scalar *work) noexcept nogil:
    """Apply a diagonal block's bases to what lies above it and to its right."""
    cdef Py_ssize_t n = side.n, size = stop - start, after = n - stop, corner = start * (n + 1)
    t += corner
    if start:
        load(column_major(t - start, kind_of(t), start, size, n), work, start, 0)
        multiply(c'N', c'N', start, size, size, 1, work, start, <scalar *>side.z + corner, n, 0, t - start, n)
    if after:
        load(column_major(t + size * n, kind_of(t), size, after, n), work, size, 0)
        multiply(c'C', c'N', size, after, size, 1, <scalar *>side.u + corner, n, work, size, 0, t + size * n, n)


cdef bint reduce_block(Side *side, Py_ssize_t start, Py_ssize_t stop, bint lapack_only, LowerBlas lower_blas,
                       scalar *work) noexcept nogil:
    cdef Py_ssize_t n = side.n, size = stop - start
    cdef scalar *t = <scalar *>side.t[0] + start * (n + 1)
    cdef scalar *u = <scalar *>side.u + start * (n + 1)
    cdef View block = column_major(t, kind_of(t), size, size, n)
    # The QR iteration needs the safe range, which a slow block beside a fast one may be far below.
    cdef int exponent = excess_exponent(largest(block), block.kind) if size < n else 0
    cdef bint done = False
    if exponent:
        copy(block, block, -exponent)
    if size >= SMALLEST_HEEVD and fits_blas(3 * size * size):
        load(block, work, size, 0)
        done = is_hermitian_coefficient(size, work) and diagonalize(size, t, u, n, work)
    if not (done or schur_form(size, t, u, n, lapack_only, lower_blas, work)):
        return False
    if exponent:
        copy(block, block, exponent)
    rotate_coupling(side, start, stop, <scalar *>side.t[0], work)
    return True


cdef bint reduce_pencil_block(Side *side, Py_ssize_t start, Py_ssize_t stop, scalar *work) noexcept nogil:
    """The QZ form of one diagonal block, and its eigenvalues."""
    cdef Py_ssize_t n = side.n, size = stop - start, corner = start * (n + 1), i
    cdef scalar *s = <scalar *>side.t[0] + corner
    cdef scalar *t = <scalar *>side.t[1] + corner
    cdef scalar *values = work + 16 * n
    cdef complex128 *pairs = side.eigenvalues + 2 * start
    if size > 1 and gges(size, s, t, values, <scalar *>side.u + corner, <scalar *>side.z + corner, n, values + 3 * n,
                         blocked_work(n) - 19 * n, work):
        return False
    for i in range(size):
        pairs[2 * i], pairs[2 * i + 1] = s[i + i * n], t[i + i * n]
    if size == 1:
        return True
    if scalar not in complex_scalar:
        for i in range(size):
            pairs[2 * i], pairs[2 * i + 1] = values[i], values[2 * size + i]
            pairs[2 * i].imag = values[size + i]
        for i in range(size - 1):
            if s[i + 1 + i * n] != 0:
                size_pair(pairs + 2 * i, t + i + i * n, n)
    for i in range(2):
        rotate_coupling(side, start, stop, <scalar *>side.t[i], work)
    return True


cdef inline void size_pair(complex128 *pairs, const scalar *t, Py_ssize_t n) noexcept nogil:
    """Scale a 2×2 block's pairs (α, β) to β₁β₂ = |det T|, the product that any complex QZ form of it has."""
    cdef double beta = sqrt(abs1(t[0])) * sqrt(abs1(t[n + 1]))
    cdef int k
    for k in range(2):
        if pairs[2 * k + 1] != 0:
            pairs[2 * k], pairs[2 * k + 1] = pairs[2 * k] / pairs[2 * k + 1] * beta, beta


cdef double above_blocks(Py_ssize_t n, const scalar *pattern, const scalar *t, bint *any_nonzero) noexcept nogil:
    """The sum of squares above the diagonal blocks."""
    cdef Py_ssize_t j, rows
    cdef double total = 0
    for j in range(1, n):
        rows = j - (pattern[j + (j - 1) * n] != 0)
        total += sum_of_squares(rows, t + j * n)
        any_nonzero[0] = any_nonzero[0] or total != 0 or largest_of(rows, t + j * n) != 0
    return total


cdef void polish_basis(Py_ssize_t n, scalar *u, scalar *work) noexcept nogil:
    """U += U (I − UᴴU)/2. Each sweep leaves U a little less unitary, and one Newton-Schulz step takes that back."""
    cdef Py_ssize_t i
    multiply(c'C', c'N', n, n, n, -0.5, u, n, u, n, 0, work, n)
    for i in range(n):
        work[i + i * n] = work[i + i * n] + 0.5
    multiply(c'N', c'N', n, n, n, 1, u, n, work, n, 0, work + n * n, n)
    combine(n * n, 1, u, 1, work + n * n, u)


cdef Status reduce_side(Side *side, bint lapack_only, bint discrete, LowerBlas lower_blas, scalar *work) noexcept nogil:
    """Make a prepared side triangular. Each diagonal block that the permutation exposed is reduced by itself."""
    cdef Py_ssize_t n = side.n, start = 0, stop, i
    cdef const scalar *t = <scalar *>side.t[0]
    cdef bint coupled = False, done
    side.has_basis = side.blocks < n
    if side.has_basis and side.blocks > 1:
        set_identity(n, <scalar *>side.u, n)
        set_identity(n if side.z != side.u else 0, <scalar *>side.z, n)
    for i in range(side.blocks):
        stop = side.block_ends[i]
        if side.t[1] != NULL:
            done = reduce_pencil_block(side, start, stop, work)
        else:
            done = stop - start == 1 or reduce_block(side, start, stop, lapack_only, lower_blas, work)
        if not done:
            return NO_CONVERGENCE
        start = stop
    if side.t[1] != NULL:
        above_blocks(n, t, t, &coupled)
        above_blocks(n, t, <scalar *>side.t[1], &coupled)
    else:
        # The promised residual allows for the coefficients' norms, which in a small or a discrete equation can be
        # too little to cover a basis that is several eps from unitary.
        if side.has_basis and (n <= LARGEST_POLISHED or discrete):
            polish_basis(n, <scalar *>side.u, work)
        for i in range(n):
            side.eigenvalues[2 * i + 1] = 1
        side.departure = sqrt(read_eigenvalues(n, t, side.eigenvalues, 2) + above_blocks(n, t, t, &coupled))
    side.decoupled, side.reduced = not coupled, True
    return OK


cdef void conjugate_side(const Side *source, Side *target, scalar *like) noexcept nogil:
    """Reduce a prepared standard side from the reduction of its complex conjugate."""
    cdef Py_ssize_t n = source.n, i
    for i in range(n * n):
        (<scalar *>target.t[0])[i] = conj((<scalar *>source.t[0])[i])
    for i in range(n * n if source.has_basis else 0):
        (<scalar *>target.u)[i] = conj((<scalar *>source.u)[i])
    for i in range(2 * n):
        target.eigenvalues[i] = conj(source.eigenvalues[i])
    target.has_basis, target.decoupled, target.departure = source.has_basis, source.decoupled, source.departure
    target.reduced = True
