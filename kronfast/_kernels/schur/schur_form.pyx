"""The Schur form A = U T Uᴴ, by our own QR iteration where that is faster than LAPACK's, which remains its fallback."""

from kronfast._kernels.base.lapack cimport blocked_work, hseqr
from kronfast._kernels.base.scalars cimport complex_scalar, scalar
from kronfast._kernels.base.team cimport LowerBlas
from kronfast._kernels.schur.deflation cimport iterate_with_early_deflation
from kronfast._kernels.schur.hessenberg cimport hessenberg_form
from kronfast._kernels.schur.qr_iteration cimport hessenberg_qr

cdef enum:
    # Against hseqr, a whole solve takes 0.5 of the time at order 140, 0.9 at 1000 and 1.3 at 1600.
    LARGEST_OWN_REAL = 1200
    # For complex data it takes 0.55 at this order.
    LARGEST_OWN_COMPLEX = 150
    # From here the window of early deflation has its 16 rows.
    SMALLEST_EARLY_DEFLATION = 130
    # From order 260 to 1000, a second thread takes 10 to 25% off a whole solve.
    SMALLEST_THREADED_ITERATION = 250


cdef bint schur_form(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, bint lapack_only, LowerBlas lower_blas,
                     scalar *work) noexcept nogil:
    """Replace A by T, and return whether that converged. `work` holds n² + 2n + blocked_work(n) entries."""
    cdef bint done = False, threaded
    hessenberg_form(n, a, u, ld, lapack_only, work)
    if scalar in complex_scalar:
        done = not lapack_only and n <= LARGEST_OWN_COMPLEX and hessenberg_qr(n, a, ld, u, ld, 0, n - 1)
    elif not lapack_only and n < SMALLEST_EARLY_DEFLATION:
        done = hessenberg_qr(n, a, ld, u, ld, 0, n - 1)
    elif not lapack_only and n <= LARGEST_OWN_REAL:
        threaded = n >= SMALLEST_THREADED_ITERATION and lower_blas != NULL and lower_blas(True)
        done = iterate_with_early_deflation(n, a, u, ld, 1 + threaded, work)
        if threaded:
            lower_blas(False)
    return done or hseqr(n, a, ld, work, u, ld, work + 2 * n, blocked_work(n)) == 0
