"""The Hessenberg form A = U H Uᴴ, by Householder's reflectors."""

from libc.math cimport sqrt

from kronfast._kernels.base.core cimport column_major
from kronfast._kernels.base.dense cimport clear_below, load, set_identity
from kronfast._kernels.base.lapack cimport blocked_work, gehrd, unghr
from kronfast._kernels.base.scalars cimport (
    abs2, conj, epsilon, is_complex, kind_of, modulus, scalar, smallest_normal, times,
)
from kronfast._kernels.base.simd cimport (
    Vector, load_vector, minus_scaled, plus_scaled, scaled, store_vector, times_each, vector_width,
)

cdef enum:
    # Up to these orders gehrd and orghr are unblocked, and their calls to BLAS short. Complex sums are not vectorized.
    LARGEST_OWN_REAL = 96
    LARGEST_OWN_COMPLEX = 24


cdef inline void reflect_trailing(Py_ssize_t size, Py_ssize_t cols, const scalar *v, double tau, scalar *a,
                                  Py_ssize_t ld) noexcept nogil:
    """A = (I − τ v vᴴ) A."""
    cdef Py_ssize_t width = vector_width(a), whole = size // width * width, i
    cdef scalar lanes[8]
    cdef scalar total, one = 1
    cdef Vector totals
    for _ in range(cols):
        total, i = 0, 0
        if whole and not is_complex(kind_of(a)):
            totals = times_each(load_vector(v), load_vector(a), a)
            for i in range(1, size // width):
                totals = plus_scaled(totals, one, times_each(load_vector(v + i * width), load_vector(a + i * width), a))
            store_vector(lanes, totals)
            for i in range(width // 2):
                total += lanes[i] + lanes[i + width // 2]
            i = whole
        for i in range(i, size):
            total = total + conj(v[i]) * a[i]
        total = times(total, tau)
        for i in range(size // width):
            store_vector(a + i * width, minus_scaled(load_vector(a + i * width), total, load_vector(v + i * width)))
        for i in range(whole, size):
            a[i] = a[i] - total * v[i]
        a += ld


cdef inline void reflect_leading(Py_ssize_t rows, Py_ssize_t size, const scalar *v, double tau, scalar *a,
                                 Py_ssize_t ld) noexcept nogil:
    """A = A (I − τ v vᴴ)."""
    cdef Py_ssize_t width = vector_width(a), i = 0, j
    cdef Vector totals, others
    cdef scalar total
    while i + 2 * width <= rows:  # two chains hide the latency of each
        totals, others = scaled(v[0], load_vector(a + i)), scaled(v[0], load_vector(a + i + width))
        for j in range(1, size):
            totals = plus_scaled(totals, v[j], load_vector(a + i + j * ld))
            others = plus_scaled(others, v[j], load_vector(a + i + width + j * ld))
        for j in range(size):
            total = times(conj(v[j]), tau)
            store_vector(a + i + j * ld, minus_scaled(load_vector(a + i + j * ld), total, totals))
            store_vector(a + i + width + j * ld, minus_scaled(load_vector(a + i + width + j * ld), total, others))
        i += 2 * width
    if i + width <= rows:
        totals = scaled(v[0], load_vector(a + i))
        for j in range(1, size):
            totals = plus_scaled(totals, v[j], load_vector(a + i + j * ld))
        for j in range(size):
            store_vector(a + i + j * ld, minus_scaled(load_vector(a + i + j * ld), times(conj(v[j]), tau), totals))
        i += width
    for i in range(i, rows):
        total = 0
        for j in range(size):
            total = total + a[i + j * ld] * v[j]
        for j in range(size):
            a[i + j * ld] = a[i + j * ld] - total * times(conj(v[j]), tau)


cdef void small_hessenberg(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, scalar *v) noexcept nogil:
    cdef Py_ssize_t k, i, size
    cdef scalar *column
    cdef scalar phase
    cdef double norm, head, squares
    set_identity(n, u, ld)
    for k in range(n - 2):
        size, column, squares = n - k - 1, a + k + 1 + k * ld, 0
        for i in range(1, size):
            squares += abs2(column[i])
        if squares < smallest_normal(kind_of(a)) / epsilon(kind_of(a)):  # far below eps·‖A‖ in the safe range
            continue
        head = modulus(column[0])
        norm = sqrt(squares + head * head)
        phase = 1
        if head > smallest_normal(kind_of(a)):
            phase = times(column[0], 1 / head)
        v[0] = phase
        for i in range(1, size):
            v[i] = times(column[i], 1 / (head + norm))
        column[0] = times(phase, -norm)
        reflect_trailing(size, size, v, 1 + head / norm, column + ld, ld)
        reflect_leading(n, size, v, 1 + head / norm, a + (k + 1) * ld, ld)
        reflect_leading(n, size, v, 1 + head / norm, u + (k + 1) * ld, ld)


cdef void hessenberg_form(Py_ssize_t n, scalar *a, scalar *u, Py_ssize_t ld, bint lapack_only,
                          scalar *work) noexcept nogil:
    """Replace A, in the safe range, by H. `work` holds n + blocked_work(n) entries."""
    if not lapack_only and n <= (LARGEST_OWN_COMPLEX if is_complex(kind_of(a)) else LARGEST_OWN_REAL):
        small_hessenberg(n, a, u, ld, work)
    else:
        gehrd(n, a, ld, work, work + n, blocked_work(n))
        load(column_major(a, kind_of(a), n, n, ld), u, ld, 0)
        unghr(n, u, ld, work, work + n, blocked_work(n))
    clear_below(n, a, ld, 1)
