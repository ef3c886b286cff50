"""Matrices that have low rank to rounding: a Hermitian right side as ±ZZᴴ, and the range of a power."""

from libc.math cimport fabs, log, sqrt
from libc.string cimport memcpy

from kronfast._kernels.base.arenas cimport Arena, room_for_doubles, room_for_entries, take_doubles, take_entries
from kronfast._kernels.base.dense cimport combine, euclidean_norm, set_identity, set_probe, set_zero
from kronfast._kernels.base.factorizations cimport apply_reflectors, factor_qr
from kronfast._kernels.base.lapack cimport QR_BLOCK
from kronfast._kernels.base.products cimport multiply, multiply_upper, multiply_vector
from kronfast._kernels.base.scalars cimport Kind, abs1, abs2, conj, epsilon, kind_of, real_part, scalar, times

cdef enum:
    # What is left of entry (i, j) counts as rounding below √|qᵢᵢ qⱼⱼ|·eps times this plus the rank.
    ROUNDING_FLOOR = 16
    # After this many columns, their yield shows whether the rank can be low enough.
    TRIAL_COLUMNS = 4
    # A range is first sampled by this many vectors, and has been found once the last few add only rounding to it.
    FIRST_SAMPLES = 16
    IDLE_SAMPLES = 3
    # That is eps times this in a matrix of size one. A power has about a quarter of it from its own product.
    RANGE_ULPS = 32


cdef size_t low_rank_bytes(Kind kind, Py_ssize_t n) noexcept nogil:
    """For either routine, where `most` is at most n/4 and n at least 80."""
    return 2 * room_for_doubles(n) + room_for_entries(n, kind) + room_for_entries(n * n, kind)


cdef bint is_all_of(Py_ssize_t n, const scalar *q, Py_ssize_t rank, const scalar *z, double sign, const double *roots,
                    double tolerance, Arena work) noexcept nogil:
    """The diagonal alone would miss an indefinite rest."""
    cdef scalar *rest = <scalar *>memcpy(take_entries(&work, n * n, q), q, n * n * sizeof(scalar))
    cdef Py_ssize_t misses = 0, i, j
    cdef double limit
    multiply_upper(c'N', c'C', n, rank, -sign, z, n, z, n, 1, rest, n)
    for j in range(n):
        limit = tolerance * roots[j]
        for i in range(j + 1):
            misses += not abs1(rest[i + j * n]) <= limit * roots[i]
    return misses == 0


cdef Py_ssize_t factor_low_rank(Py_ssize_t n, const scalar *q, Py_ssize_t most, scalar *z, double *sign,
                                Arena work) noexcept nogil:
    """Return the columns of Z with Q = sign·ZZᴴ to rounding in each entry, or 0 where that takes more than `most`.

    This is Cholesky's method, with pivots that no units change.
    """
    cdef double *roots = take_doubles(&work, n)
    cdef double *shares = take_doubles(&work, n)  # of each diagonal entry, that Z does not have yet
    cdef scalar *row = take_entries(&work, n, q)
    cdef scalar *column
    cdef double lowest = 0, highest = 0, whole = 0, left, tolerance
    cdef Py_ssize_t rank, pivot, i
    for i in range(n):
        lowest, highest = min(lowest, real_part(q[i + i * n])), max(highest, real_part(q[i + i * n]))
        roots[i] = sqrt(fabs(real_part(q[i + i * n])))
        shares[i] = roots[i] > 0
        whole += shares[i]
    if (lowest < 0) == (highest > 0):
        return 0
    sign[0] = 1 if highest > 0 else -1
    for rank in range(most + 1):
        pivot, left, tolerance = 0, 0, (ROUNDING_FLOOR + rank) * epsilon(kind_of(q))
        for i in range(n):
            pivot, left = i if shares[i] > shares[pivot] else pivot, left + shares[i]
        if shares[pivot] <= tolerance:
            return rank if is_all_of(n, q, rank, z, sign[0], roots, 2 * tolerance, work) else 0
        # On average each of r columns takes 1/r of the whole, and the first ones more.
        if rank == most or (rank >= TRIAL_COLUMNS and (whole - left) * most < 0.75 * rank * whole):
            break
        column = z + rank * n
        combine(n, sign[0], q + pivot * n, 0, q, column)
        for i in range(rank):
            row[i] = conj(z[pivot + i * n])
        if rank:
            multiply_vector(c'N', n, rank, -1, z, n, row, 1, column)
        if not real_part(column[pivot]) > 0:
            break
        combine(n, 1 / sqrt(real_part(column[pivot])), column, 0, column, column)
        for i in range(n):
            shares[i] -= abs2(times(column[i], 1 / roots[i])) if roots[i] else 0
        shares[pivot] = 0
    return 0


cdef Py_ssize_t sample_range(Py_ssize_t n, const scalar *a, Py_ssize_t samples, double tolerance, scalar *basis,
                             Arena work) noexcept nogil:
    """Write a basis from this many pseudo-random images, and return its size if they were enough.

    Otherwise return the size that their decay suggests, which is more than `samples`. What an image adds to those
    before it has the size of what they leave of A, in the Frobenius norm.
    """
    cdef scalar *images = take_entries(&work, n * samples, a)
    cdef scalar *t = take_entries(&work, QR_BLOCK * samples, a)
    cdef Py_ssize_t i
    cdef double left = 0
    set_probe(n * samples, basis)
    multiply(c'N', c'N', n, samples, n, 1, a, n, basis, n, 0, images, n)
    factor_qr(n, samples, images, n, t, work)
    for i in range(samples - IDLE_SAMPLES, samples):
        left = max(left, abs1(images[i + i * n]))
    if not left <= tolerance:
        left = log(tolerance / abs1(images[0])) / log(left / abs1(images[0]))
        return <Py_ssize_t>(samples * left) + FIRST_SAMPLES // 2 if 1 <= left < n else n
    set_zero(n, samples, basis, n)
    set_identity(samples, basis, n)
    apply_reflectors(c'L', c'N', n, samples, samples, images, n, t, basis, n, work)
    return samples


cdef Py_ssize_t find_range(Py_ssize_t n, const scalar *a, Py_ssize_t most, scalar *basis, Arena work) noexcept nogil:
    """Return the columns of an orthonormal U with A = UUᴴA to rounding, or 0 where that takes more than `most`."""
    cdef double tolerance = RANGE_ULPS * epsilon(kind_of(a)) * max(euclidean_norm(n * n, a), 1)
    cdef Py_ssize_t samples = FIRST_SAMPLES, needed
    while samples <= most:
        needed = sample_range(n, a, samples, tolerance, basis, work)
        if needed == samples:
            return samples
        samples = needed
    return 0
