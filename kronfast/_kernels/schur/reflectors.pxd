# The reflectors of a double-shift sweep: I − τ v vᵀ with v = (1, v₁, v₂), stored as (τ, v₁, v₂), each one place on
# from the last. `ends` says that the last of them has only two entries.

from kronfast._kernels.base.scalars cimport real_scalar
from kronfast._kernels.base.simd cimport Vector, load_strided, minus_scaled, plus_scaled, store_strided, vector_width

cdef enum:
    # Independent chains of updates, which hide the latency of each. Three vectors for each fill the registers.
    CHAINS = 4


cdef inline void reflect_three(Py_ssize_t count, real_scalar *x, Py_ssize_t within, Py_ssize_t between,
                               const real_scalar *reflector) noexcept nogil:
    """Reflect `count` triples, which start `between` apart and have their entries `within` apart."""
    cdef real_scalar tau = reflector[0], v1 = reflector[1], v2 = reflector[2], total
    for _ in range(count):
        total = x[0] + v1 * x[within] + v2 * x[2 * within]
        x[0], x[within], x[2 * within] = (
            x[0] - tau * total, x[within] - tau * v1 * total, x[2 * within] - tau * v2 * total)
        x += between


cdef inline void reflect_two(Py_ssize_t count, real_scalar *x, Py_ssize_t within, Py_ssize_t between,
                             const real_scalar *reflector) noexcept nogil:
    cdef real_scalar tau = reflector[0], v1 = reflector[1], total
    for _ in range(count):
        total = x[0] + v1 * x[within]
        x[0], x[within] = x[0] - tau * total, x[within] - tau * v1 * total
        x += between


cdef inline void reflect_strip(Py_ssize_t chains, Py_ssize_t count, bint ends, const real_scalar *reflector,
                               real_scalar *x, Py_ssize_t within, Py_ssize_t between) noexcept nogil:
    """Apply all to `chains` vectors of lines. Two entries of each stay in registers, so each is loaded once."""
    cdef Vector first[CHAINS]
    cdef Vector second[CHAINS]
    cdef Vector third, total
    cdef Py_ssize_t step = vector_width(x) * between, c
    cdef real_scalar tau, v1, v2
    for c in range(chains):
        first[c], second[c] = load_strided(x + c * step, between), load_strided(x + within + c * step, between)
    for _ in range(count - ends):
        tau, v1, v2 = reflector[0], reflector[1], reflector[2]
        for c in range(chains):
            third = load_strided(x + 2 * within + c * step, between)
            total = plus_scaled(plus_scaled(first[c], v2, third), v1, second[c])
            store_strided(x + c * step, between, minus_scaled(first[c], tau, total))
            first[c], second[c] = minus_scaled(second[c], tau * v1, total), minus_scaled(third, tau * v2, total)
        x, reflector = x + within, reflector + 3
    if ends:
        for c in range(chains):
            total = plus_scaled(first[c], reflector[1], second[c])
            first[c] = minus_scaled(first[c], reflector[0], total)
            second[c] = minus_scaled(second[c], reflector[0] * reflector[1], total)
    for c in range(chains):
        store_strided(x + c * step, between, first[c])
        store_strided(x + within + c * step, between, second[c])


cdef inline void reflect_lines(Py_ssize_t lines, Py_ssize_t count, bint ends, const real_scalar *reflector,
                               real_scalar *x, Py_ssize_t within, Py_ssize_t between) noexcept nogil:
    """The same as reflect_strip, one number at a time."""
    cdef real_scalar first[CHAINS]
    cdef real_scalar second[CHAINS]
    cdef real_scalar third, total, tau, v1, v2
    cdef Py_ssize_t c
    for c in range(lines):
        first[c], second[c] = x[c * between], x[within + c * between]
    for _ in range(count - ends):
        tau, v1, v2 = reflector[0], reflector[1], reflector[2]
        for c in range(lines):
            third = x[2 * within + c * between]
            total = first[c] + v2 * third + v1 * second[c]
            x[c * between] = first[c] - tau * total
            first[c], second[c] = second[c] - tau * v1 * total, third - tau * v2 * total
        x, reflector = x + within, reflector + 3
    for c in range(lines):
        x[c * between], x[within + c * between] = first[c], second[c]
    if ends:
        reflect_two(lines, x, within, between, reflector)


cdef inline void reflect_all(Py_ssize_t count, bint ends, const real_scalar *reflectors, Py_ssize_t lines,
                             real_scalar *x, Py_ssize_t within, Py_ssize_t between) noexcept nogil:
    """Apply all to rows or columns that start `between` apart, and have their entries `within` apart."""
    cdef Py_ssize_t width = vector_width(x), i = 0
    while between == 1 and i + CHAINS * width <= lines:
        reflect_strip(CHAINS, count, ends, reflectors, x + i, within, 1)
        i += CHAINS * width
    while i + 2 * width <= lines:
        reflect_strip(2, count, ends, reflectors, x + i * between, within, between)
        i += 2 * width
    if i + width <= lines:
        reflect_strip(1, count, ends, reflectors, x + i * between, within, between)
        i += width
    while i + 2 <= lines:
        reflect_lines(2, count, ends, reflectors, x + i * between, within, between)
        i += 2
    if i < lines:
        reflect_lines(1, count, ends, reflectors, x + i * between, within, between)
