"""The Schur form A = U T Uᴴ, by our own QR iteration where that is faster than LAPACK's, which remains its fallback.

Large real matrices get the aggressive early deflation of Braman, Byers and Mathias (2002), without its reordering.
"""

from libc.math cimport fabs, sqrt

from kronfast._kernels.core cimport column_major
from kronfast._kernels.dense cimport load, multiply, set_identity, set_zero
from kronfast._kernels.hessenberg cimport hessenberg_form
from kronfast._kernels.lapack cimport blocked_work, hseqr
from kronfast._kernels.qr_iteration cimport Shifts, double_shift_sweep, hessenberg_qr, window_start
from kronfast._kernels.scalars cimport complex_scalar, epsilon, kind_of, real_scalar, scalar, smallest_normal

cdef enum:
    # Against hseqr, a whole solve takes 0.4 of the time at order 130 and 0.8 to 1 at 1000; complex, 0.55 at 150.
    LARGEST_OWN_REAL = 1200
    LARGEST_OWN_COMPLEX = 150
    # Early deflation looks at a window of an eighth of the order, which needs 16 rows to find much.
    SMALLEST_EARLY_DEFLATION = 130
    WIDEST_WINDOW = 80
    # Rounds without a deflation after which the plain iteration, with its exceptional shifts, takes the block.
    MOST_IDLE_ROUNDS = 8


cdef Py_ssize_t count_undeflated(Py_ssize_t size, const real_scalar *t, const real_scalar *v, Py_ssize_t ld,
                                 double coupling) noexcept nogil:
    """How many rows are left when the blocks at the end of T whose part of the spike is negligible are dropped."""
    cdef double eps = epsilon(kind_of(t)), scale, spike
    cdef const real_scalar *corner
    cdef bint pair
    while size:
        corner = t + (size - 1) * (ld + 1)
        pair = size > 1 and corner[-ld] != 0
        scale, spike = fabs(corner[0]), fabs(v[(size - 1) * ld])
        if pair:
            scale += sqrt(fabs(corner[-ld])) * sqrt(fabs((corner - 1)[0]))
            spike = max(spike, fabs(v[(size - 2) * ld]))
        if fabs(coupling) * spike > max(eps * (scale if scale else fabs(coupling)), smallest_normal(kind_of(t)) / eps):
            break
        size -= 1 + pair
    return size


cdef Py_ssize_t collect_shifts(Py_ssize_t size, const real_scalar *t, Py_ssize_t ld, Shifts *shifts) noexcept nogil:
    """Pair the eigenvalues of T from its end, where they are nearest convergence. Return the number of pairs."""
    cdef Py_ssize_t count = 0, wanted = size // 3 + 1
    cdef const real_scalar *corner
    cdef double single = 0
    cdef bint waiting = False
    while size and count < wanted:
        corner = t + (size - 1) * (ld + 1)
        if size > 1 and corner[-ld] != 0:
            shifts[count] = Shifts(corner[0], corner[0], -<double>corner[-ld] * (corner - 1)[0])
            count, size = count + 1, size - 1
        elif waiting:
            shifts[count], waiting = Shifts(single, corner[0], 0), False
            count += 1
        else:
            single, waiting = corner[0], True
        size -= 1
    return count


cdef void times_window(Py_ssize_t rows, Py_ssize_t size, real_scalar *x, Py_ssize_t ldx, const real_scalar *v,
                       Py_ssize_t ldv, real_scalar *work) noexcept nogil:
    """X = X V."""
    load(column_major(x, kind_of(x), rows, size, ldx), work, rows, 0)
    multiply(c'N', c'N', rows, size, size, 1, work, rows, v, ldv, 0, x, ldx)


cdef void window_times(Py_ssize_t size, Py_ssize_t cols, const real_scalar *v, Py_ssize_t ldv, real_scalar *x,
                       Py_ssize_t ldx, real_scalar *work) noexcept nogil:
    """X = Vᵀ X."""
    load(column_major(x, kind_of(x), size, cols, ldx), work, size, 0)
    multiply(c'T', c'N', size, cols, size, 1, v, ldv, work, size, 0, x, ldx)


cdef Py_ssize_t deflate_early(Py_ssize_t n, real_scalar *h, real_scalar *z, Py_ssize_t ld, Py_ssize_t last,
                              Py_ssize_t size, Shifts *shifts, Py_ssize_t *count, real_scalar *work) noexcept nogil:
    """Find the Schur form of the `size` rows that end at `last`, and return how many of them have converged."""
    cdef Py_ssize_t top = last - size + 1, step = size + 1, kept, i
    cdef real_scalar *bordered = work  # T with the spike in front of it, under a row of zeros
    cdef real_scalar *t = bordered + step + 1
    cdef real_scalar *v = work + step * step
    cdef real_scalar *q = v + step * step
    cdef real_scalar *spare = q + step * step
    cdef real_scalar coupling = h[top + (top - 1) * ld]
    set_zero(step, step, bordered, step)
    load(column_major(h + top + top * ld, kind_of(h), size, size, ld), t, step, 0)
    set_identity(size, v, step)
    count[0] = 0
    if not hessenberg_qr(size, t, step, v, step, 0, size - 1):
        return 0
    kept = count_undeflated(size, t, v, step, coupling)
    count[0] = collect_shifts(kept, t, step, shifts)
    if kept == size:
        return 0
    for i in range(kept):
        bordered[1 + i] = coupling * v[i * step]
    hessenberg_form(kept + 1, bordered, q, step, False, spare)
    window_times(kept, size - kept, q + step + 1, step, t + kept * step, step, spare)
    times_window(size, kept, v, step, q + step + 1, step, spare)
    load(column_major(bordered + 1, kind_of(h), size, step, step), h + top + (top - 1) * ld, ld, 0)
    times_window(top, size, h + top * ld, ld, v, step, spare)
    window_times(size, n - last - 1, v, step, h + top + (last + 1) * ld, ld, spare)
    times_window(n, size, z + top * ld, ld, v, step, spare)
    return size - kept


cdef bint iterate_with_early_deflation(Py_ssize_t n, real_scalar *h, real_scalar *z, Py_ssize_t ld,
                                       real_scalar *work) noexcept nogil:
    cdef Shifts shifts[WIDEST_WINDOW]
    cdef Py_ssize_t last = n - 1, first, size, deflated, count = 0, idle = 0
    while last > 0:
        first = window_start(h, ld, last)
        size = min(n // 8, WIDEST_WINDOW)
        if last - first < 2 * size or idle == MOST_IDLE_ROUNDS:
            if not hessenberg_qr(n, h, ld, z, ld, first, last):
                return False
            last, idle = first - 1, 0
            continue
        deflated = deflate_early(n, h, z, ld, last, size, shifts, &count, work)
        last, idle = last - deflated, 0 if deflated else idle + 1
        if 6 * deflated < size:  # after a good yield, another look is cheaper than a sweep
            double_shift_sweep(n, h, ld, z, ld, first, last, count, shifts)
    return True


cdef bint schur_form(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, bint lapack_only, scalar *work) noexcept nogil:
    """Replace A by T, and return whether that converged. `work` holds n² + 2n + blocked_work(n) entries."""
    cdef bint done = False
    hessenberg_form(n, a, u, ld, lapack_only, work)
    if scalar in complex_scalar:
        done = not lapack_only and n <= LARGEST_OWN_COMPLEX and hessenberg_qr(n, a, ld, u, ld, 0, n - 1)
    elif not lapack_only and n < SMALLEST_EARLY_DEFLATION:
        done = hessenberg_qr(n, a, ld, u, ld, 0, n - 1)
    elif not lapack_only and n <= LARGEST_OWN_REAL:
        done = iterate_with_early_deflation(n, a, u, ld, work)
    return done or hseqr(n, a, ld, work, u, ld, work + 2 * n, blocked_work(n)) == 0
