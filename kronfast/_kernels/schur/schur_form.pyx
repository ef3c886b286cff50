"""The Schur form A = U T Uᴴ, by our own QR iteration where that is faster than LAPACK's, which remains its fallback."""

from kronfast._kernels.base.arenas cimport Arena, room_for_entries, take_entries
from kronfast._kernels.base.lapack cimport blocked_work, hseqr
from kronfast._kernels.base.scalars cimport Kind, is_complex, kind_of, real_scalar, scalar
from kronfast._kernels.base.team cimport team_size
from kronfast._kernels.schur.deflation cimport deflation_bytes, iterate_with_early_deflation
from kronfast._kernels.schur.hessenberg cimport hessenberg_bytes, hessenberg_form
from kronfast._kernels.schur.pencil cimport BY_EARLY_DEFLATION, BY_HSEQR, BY_QR_ITERATION, FAILED, Method
from kronfast._kernels.schur.qr_iteration cimport hessenberg_qr

cdef enum:
    # Against hseqr, a whole solve on one thread takes 0.5 of the time at order 140, 0.9 at 1000 and 1.3 at 1600. With
    # a helper, which hseqr cannot use, it still takes 0.85 at 2000.
    LARGEST_OWN_REAL = 1200
    LARGEST_OWN_REAL_WITH_HELP = 2500
    # For complex data it takes 0.55 at this order.
    LARGEST_OWN_COMPLEX = 150
    # From here the window of early deflation has its 16 rows.
    SMALLEST_EARLY_DEFLATION = 130


cdef size_t schur_bytes(Kind kind, Py_ssize_t n) noexcept nogil:
    cdef size_t own = deflation_bytes(kind, n) if n >= SMALLEST_EARLY_DEFLATION else 0
    return max(hessenberg_bytes(kind, n), own, room_for_entries(2 * n, kind) + room_for_entries(blocked_work(n), kind))


cdef Method iterate(Py_ssize_t n, scalar *h, scalar *u, Py_ssize_t ld, Arena work) noexcept nogil:
    """Our own iteration, at the orders where it is the faster."""
    if n <= (LARGEST_OWN_COMPLEX if is_complex(kind_of(h)) else SMALLEST_EARLY_DEFLATION - 1):
        return BY_QR_ITERATION if hessenberg_qr(n, h, ld, u, ld, 0, n - 1) else FAILED
    if scalar in real_scalar:
        if (n <= (LARGEST_OWN_REAL if team_size() == 1 else LARGEST_OWN_REAL_WITH_HELP)
                and iterate_with_early_deflation(n, h, u, ld, work)):
            return BY_EARLY_DEFLATION
    return FAILED


cdef Method schur_form(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, bint lapack_only, Arena work) noexcept nogil:
    """Replace A, in the safe range, by T. Return what finished it."""
    hessenberg_form(n, a, u, ld, lapack_only, work)
    cdef Method method = FAILED if lapack_only else iterate(n, a, u, ld, work)
    if method != FAILED:
        return method
    cdef scalar *values = take_entries(&work, 2 * n, a)
    if hseqr(n, a, ld, values, u, ld, take_entries(&work, blocked_work(n), a), blocked_work(n)):
        return FAILED
    return BY_HSEQR
