"""The real QR iteration with the aggressive early deflation of Braman, Byers and Mathias (2002), without reordering.

A round works only on the columns of H that have not converged, and records what it did. Z and the other columns
follow one round behind, as a second tile for the team.
"""

from libc.math cimport fabs, sqrt

from kronfast._kernels.base.arenas cimport (
    Arena, check_fences, counting_arena, room_for_entries, take, take_arena, take_entries,
)
from kronfast._kernels.base.dense cimport load, set_identity, set_zero
from kronfast._kernels.base.products cimport multiply
from kronfast._kernels.base.scalars cimport Kind, epsilon, is_single, item_size, kind_of, real_scalar, smallest_normal
from kronfast._kernels.base.team cimport run_team
from kronfast._kernels.base.views cimport column_major, transposed
from kronfast._kernels.schur.hessenberg cimport hessenberg_bytes, hessenberg_form
from kronfast._kernels.schur.qr_iteration cimport (
    Shifts, hessenberg_qr, record_sweep, replay_bytes, replay_sweep, window_start,
)

cdef enum:
    WIDEST_WINDOW = 80
    # Rounds without a deflation after which the plain iteration, with its exceptional shifts, takes the block.
    MOST_IDLE_ROUNDS = 8
    # The tiles of a round. The caller takes the first.
    LEADING = 0
    FOLLOWING = 1

# A round on rows first … last. Where any converged, V has turned the window at their end. A sweep followed on the rest.
cdef struct Round:
    Py_ssize_t first, last, converged, bulges
    void *v
    void *reflectors

cdef struct Iteration:
    bint single
    Py_ssize_t n, ld, window
    void *h
    void *z
    Arena work[2]  # of the two tiles
    Round current, previous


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


cdef inline Py_ssize_t most_bulges(Py_ssize_t size) noexcept nogil:
    """The shifts are two thirds of a window's eigenvalues."""
    return size // 3 + 1


cdef Py_ssize_t collect_shifts(Py_ssize_t size, const real_scalar *t, Py_ssize_t ld, Shifts *shifts) noexcept nogil:
    """Pair the eigenvalues of T from its end, where they are nearest convergence. Return the number of pairs."""
    cdef Py_ssize_t count = 0, wanted = most_bulges(size)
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
                       Py_ssize_t ldv, Arena work) noexcept nogil:
    """X = X V."""
    cdef real_scalar *old = take_entries(&work, rows * size, x)
    load(column_major(x, kind_of(x), rows, size, ldx), old, rows, 0)
    multiply(c'N', c'N', rows, size, size, 1, old, rows, v, ldv, 0, x, ldx)


cdef void window_times(Py_ssize_t size, Py_ssize_t cols, const real_scalar *v, Py_ssize_t ldv, real_scalar *x,
                       Py_ssize_t ldx, Arena work) noexcept nogil:
    """X = Vᵀ X."""
    cdef real_scalar *old = take_entries(&work, size * cols, x)
    load(column_major(x, kind_of(x), size, cols, ldx), old, size, 0)
    multiply(c'T', c'N', size, cols, size, 1, v, ldv, old, size, 0, x, ldx)


cdef Py_ssize_t deflate_early(real_scalar *h, Py_ssize_t ld, Py_ssize_t last, Py_ssize_t size, real_scalar *v,
                              Shifts *shifts, Py_ssize_t *count, Arena work) noexcept nogil:
    """Find the Schur form of the `size` rows that end at `last`, and return how many of them have converged."""
    cdef Py_ssize_t top = last - size + 1, step = size + 1, kept, i
    cdef real_scalar *bordered = take_entries(&work, step * step, h)  # T with the spike in front, under a row of zeros
    cdef real_scalar *t = bordered + step + 1
    cdef real_scalar *q = take_entries(&work, step * step, h)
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
    hessenberg_form(kept + 1, bordered, q, step, False, work)
    window_times(kept, size - kept, q + step + 1, step, t + kept * step, step, work)
    times_window(size, kept, v, step, q + step + 1, step, work)
    load(column_major(bordered + 1, kind_of(h), size, step, step), h + top + (top - 1) * ld, ld, 0)
    times_window(top, size, h + top * ld, ld, v, step, work)
    return size - kept


cdef void run_round(Iteration *job, real_scalar *h) noexcept nogil:
    cdef Shifts shifts[WIDEST_WINDOW]
    cdef Round *round = &job.current
    round.converged = deflate_early(h, job.ld, round.last, job.window, <real_scalar *>round.v, shifts, &round.bulges,
                                    job.work[LEADING])
    if 6 * round.converged >= job.window:  # after a good yield, another look is cheaper than a sweep
        round.bulges = 0
    record_sweep(h, job.ld, round.first, round.last - round.converged, round.bulges, shifts,
                 <real_scalar *>round.reflectors)


cdef void follow_round(Iteration *job, real_scalar *h) noexcept nogil:
    """Bring Z and the converged columns of H up to the end of the previous round."""
    cdef Round *round = &job.previous
    cdef real_scalar *z = <real_scalar *>job.z
    cdef real_scalar *v = <real_scalar *>round.v
    cdef Arena work = job.work[FOLLOWING]
    cdef Py_ssize_t n = job.n, ld = job.ld, size = job.window, end = round.last + 1, first = round.first
    if round.converged:
        window_times(size, n - end, v, size + 1, h + end - size + end * ld, ld, work)
        times_window(n, size, z + (end - size) * ld, ld, v, size + 1, work)
    if round.bulges:
        end -= round.converged
        replay_sweep(transposed(column_major(h + first + end * ld, kind_of(h), end - first, n - end, ld)),
                     round.bulges, <real_scalar *>round.reflectors, work)
        replay_sweep(column_major(z + first * ld, kind_of(h), n, end - first, ld), round.bulges,
                     <real_scalar *>round.reflectors, work)
    round.converged = round.bulges = 0


cdef void run_tile_as(Iteration *job, Py_ssize_t tile, real_scalar *h) noexcept nogil:
    if tile == LEADING:
        run_round(job, h)
    else:
        follow_round(job, h)
    check_fences(job.work[tile])


cdef void run_tile(void *argument, Py_ssize_t tile, int seat) noexcept nogil:
    cdef Iteration *job = <Iteration *>argument
    if job.single:
        run_tile_as(job, tile, <float *>job.h)
    else:
        run_tile_as(job, tile, <double *>job.h)


cdef void carve_iteration(Iteration *job, Arena *arena, Kind kind, Py_ssize_t n) noexcept nogil:
    """The window is an eighth of the order, and needs 16 rows to find much."""
    cdef Py_ssize_t window = min(n // 8, WIDEST_WINDOW), size = item_size(kind), square = (window + 1) * (window + 1)
    cdef size_t record = 3 * n * most_bulges(window) * size, turning = room_for_entries(n * window, kind)
    job.single, job.n, job.window = is_single(kind), n, window
    job.current = Round(0, 0, 0, 0, take(arena, square * size), take(arena, record))
    job.previous = Round(0, 0, 0, 0, take(arena, square * size), take(arena, record))
    job.work[LEADING] = take_arena(
        arena, 2 * room_for_entries(square, kind) + max(turning, hessenberg_bytes(kind, window + 1)))
    job.work[FOLLOWING] = take_arena(arena, max(turning, replay_bytes(n)))


cdef size_t deflation_bytes(Kind kind, Py_ssize_t n) noexcept nogil:
    cdef Iteration job
    cdef Arena arena = counting_arena()
    carve_iteration(&job, &arena, kind, n)
    return arena.used


cdef bint iterate_with_early_deflation(Py_ssize_t n, real_scalar *h, real_scalar *z, Py_ssize_t ld,
                                       Arena work) noexcept nogil:
    """Reduce a Hessenberg matrix, and return whether that converged."""
    cdef Iteration job
    carve_iteration(&job, &work, kind_of(h), n)
    job.ld, job.h, job.z = ld, h, z
    cdef Py_ssize_t window = job.window, last = n - 1, first, idle = 0
    while last > 0:
        first = window_start(h, ld, last)
        if last - first < 2 * window or idle == MOST_IDLE_ROUNDS:
            follow_round(&job, h)
            if not hessenberg_qr(n, h, ld, z, ld, first, last):
                return False
            last, idle = first - 1, 0
            continue
        job.current.first, job.current.last = first, last
        run_team(run_tile, &job, 2, 2)
        last, idle = last - job.current.converged, 0 if job.current.converged else idle + 1
        job.current, job.previous = job.previous, job.current
    return True
