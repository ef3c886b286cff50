"""The QR iteration on a Hessenberg matrix: with double shifts for real data, and single ones for complex.

It keeps LAPACK's safeguards: the deflation test of Ahues and Tisseur, exceptional shifts, and 2×2 blocks with equal
diagonals. It is faster because it inlines its reflectors and applies a run of them in registers.
"""

from libc.math cimport copysign, fabs, hypot, sqrt

from kronfast._kernels.base.arenas cimport Arena, room_for, take_entries
from kronfast._kernels.base.dense cimport copy, load, set_zero
from kronfast._kernels.base.scalars cimport (
    abs1, abs2, complex_scalar, complex128, conj, epsilon, exponent_of, kind_of, real_scalar, scalar, shifted,
    smallest_normal, times,
)
from kronfast._kernels.base.simd cimport (
    VECTOR_BYTES, Vector, load_vector, minus_scaled, plus_scaled, real_scaled, store_vector, vector_width,
)
from kronfast._kernels.base.views cimport View, column_major
from kronfast._kernels.schur.reflectors cimport CHAINS, reflect_all, reflect_strip, reflect_three, reflect_two

cdef extern from "<complex.h>" nogil:
    complex128 csqrt(complex128 x)

cdef enum:
    # Sweeps without a deflation before an exceptional shift, and before LAPACK takes over.
    EXCEPTIONAL_PERIOD = 10
    MOST_SWEEPS = 60
    # Reflectors that are gathered before they are applied away from the diagonal.
    CHUNK = 20
    # The least distance at which two bulges do not meet.
    BULGE_SPACING = 4


cdef Py_ssize_t window_start(scalar *h, Py_ssize_t ld, Py_ssize_t last) noexcept nogil:
    """The first row of the unreduced block that ends at `last`. The negligible entry before it is set to zero."""
    cdef double eps = epsilon(kind_of(h)), tiny = smallest_normal(kind_of(h)) / eps
    cdef double below, above, near, gap, corner, size
    cdef Py_ssize_t k
    cdef scalar *d
    for k in range(last, 0, -1):
        d = h + k + k * ld
        below, near = abs1(d[-ld]), abs1(d[0]) + abs1(d[-ld - 1])
        if below > tiny:
            if near == 0:
                near = (abs1(d[-2 * ld - 1]) if k > 1 else 0) + (abs1(d[1]) if k < last else 0)
            if below > eps * near:
                continue
            above, corner, gap = abs1((d - 1)[0]), abs1(d[0]), abs1(<scalar>(d[-ld - 1] - d[0]))
            size = max(below, above) + max(corner, gap)
            if min(below, above) * (max(below, above) / size) > max(
                    tiny, eps * min(corner, gap) * (max(corner, gap) / size)):
                continue
        d[-ld] = 0
        return k
    return 0


cdef inline void rotate(Py_ssize_t count, scalar *x, scalar *y, Py_ssize_t step, double cosine,
                        scalar sine) noexcept nogil:
    """(x, y) = (c x + s y, c y − conj(s) x)."""
    cdef Py_ssize_t i
    for i in range(count):
        x[i * step], y[i * step] = (times(x[i * step], cosine) + sine * y[i * step],
                                    times(y[i * step], cosine) - conj(sine) * x[i * step])


cdef void standardize(Py_ssize_t n, real_scalar *h, Py_ssize_t ld, real_scalar *z, Py_ssize_t ldz,
                      Py_ssize_t k) noexcept nogil:
    """Rotate the 2×2 block at k to a triangle, or to equal diagonals with off-diagonals of opposite sign."""
    cdef real_scalar *block = h + k + k * ld
    cdef double size, p, b, c, discriminant, radius, cosine, sine
    while block[1] != 0 and not (block[0] == block[ld + 1] and block[ld] != 0 and (block[1] < 0) != (block[ld] < 0)):
        p, b, c = 0.5 * (<double>block[0] - block[ld + 1]), block[ld], block[1]
        size = 1 / max(fabs(p), fabs(b), fabs(c), 1e-300)
        p, b, c = p * size, b * size, c * size
        discriminant = p * p + b * c
        if discriminant >= 0:  # the first column becomes an eigenvector
            p += copysign(sqrt(discriminant), p)
            radius = hypot(p, c)
            cosine, sine = p / radius, c / radius
        else:
            radius = hypot(b + c, 2 * p)
            cosine, sine = 1, 0
            if radius > 0:
                cosine = sqrt(0.5 * (1 + fabs(b + c) / radius))
                sine = -p / (radius * cosine) * copysign(1, b + c)
        rotate(n - k, block, block + 1, ld, cosine, <real_scalar>sine)
        rotate(k + 2, h + k * ld, h + (k + 1) * ld, 1, cosine, <real_scalar>sine)
        rotate(n, z + k * ldz, z + (k + 1) * ldz, 1, cosine, <real_scalar>sine)
        if discriminant >= 0:
            block[1] = 0
        else:
            block[0] = block[ld + 1] = 0.5 * (block[0] + block[ld + 1])


cdef inline Shifts corner_shifts(const real_scalar *h, Py_ssize_t ld, Py_ssize_t first, Py_ssize_t last,
                                 int sweeps) noexcept nogil:
    """The eigenvalues of the window's last 2×2 block, or now and then a pair that breaks a cycle."""
    cdef const real_scalar *top = h + first + first * ld
    cdef const real_scalar *end = h + last + last * ld
    cdef double a = end[-ld - 1], d = end[0], product = <double>(end - 1)[0] * end[-ld], size, p, squared_imag
    if sweeps % EXCEPTIONAL_PERIOD == 0:
        if sweeps % (2 * EXCEPTIONAL_PERIOD):
            size, a = fabs(top[1]) + fabs(top[ld + 2]), top[0]
        else:
            size, a = fabs(end[-ld]) + fabs(end[-2 * ld - 1]), end[0]
        a = d = a + 0.75 * size
        product = -0.4375 * size * size
    p = 0.5 * (a - d)
    squared_imag = -(p * p + product)
    if squared_imag < 0:  # two real shifts: take the one nearer the corner twice
        p, squared_imag = p - copysign(sqrt(-squared_imag), p), 0
    return Shifts(d + p, d + p, squared_imag)


cdef inline void first_column(const real_scalar *top, Py_ssize_t ld, Shifts shifts, double *v) noexcept nogil:
    """A multiple of (H − σ₁)(H − σ₂) e₁."""
    cdef double a = top[0] - shifts.first, b = top[0] - shifts.second
    cdef double size = 1 / (fabs(a) + fabs(top[1]) + sqrt(shifts.squared_imag) + 1e-300)
    v[0] = top[1] * size * top[ld] + a * size * b + shifts.squared_imag * size
    v[1] = top[1] * size * (a + (top[ld + 1] - shifts.second))
    v[2] = top[1] * size * top[ld + 2]


cdef inline double make_reflector(double x, double y, double z, real_scalar *reflector) noexcept nogil:
    """(τ, v₁, v₂) with (I − τ v vᵀ)(x, y, z) = (β, 0, 0) and v = (1, v₁, v₂). Return β."""
    cdef double squares = x * x + y * y + z * z, beta
    cdef int exponent = 0
    if y == 0 and z == 0:
        reflector[0] = reflector[1] = reflector[2] = 0
        return x
    if squares < 1e-280:
        exponent = exponent_of(fabs(x) + fabs(y) + fabs(z))
        x, y, z = shifted(x, -exponent), shifted(y, -exponent), shifted(z, -exponent)
        squares = x * x + y * y + z * z
    beta = -copysign(sqrt(squares), x)
    reflector[0], reflector[1], reflector[2] = 1 - x / beta, y / (x - beta), z / (x - beta)
    return shifted(beta, exponent) if exponent else beta


cdef inline void reflect_corner(real_scalar *corner, Py_ssize_t ld, bint has_row_below, const real_scalar *reflector,
                                double *bulge) noexcept nogil:
    """Reflect a 3×3 diagonal block from both sides, and the row below it from the right. Return the next bulge.

    The next reflector waits for this alone, so it is done in registers.
    """
    cdef double block[3][4]
    cdef double own[3]
    cdef Py_ssize_t i, j
    for j in range(3):
        own[j] = reflector[j]
        for i in range(3):
            block[j][i] = corner[i + j * ld]
        block[j][3] = corner[3 + j * ld] if has_row_below and j == 2 else 0
    reflect_three(3, &block[0][0], 1, 4, own)
    reflect_three(4, &block[0][0], 4, 1, own)
    for j in range(3):
        bulge[j] = block[0][j + 1]
        for i in range(3):
            corner[i + j * ld] = <real_scalar>block[j][i]
        if has_row_below:
            corner[3 + j * ld] = <real_scalar>block[j][3]


cdef void chase(Py_ssize_t n, real_scalar *h, Py_ssize_t ld, Py_ssize_t first, Py_ssize_t last, Shifts shifts,
                Py_ssize_t start, Py_ssize_t stop, real_scalar *reflectors) noexcept nogil:
    """Move one bulge from `start` to `stop`. Only the neighbourhood of the diagonal is kept current on the way."""
    cdef real_scalar *reflector
    cdef real_scalar *corner = h + start + start * ld
    cdef double bulge[3]
    cdef double beta
    cdef Py_ssize_t reach = min(stop + 2, last + 1), k
    if start == first:
        first_column(corner, ld, shifts, bulge)
    else:
        bulge[0], bulge[1], bulge[2] = corner[-ld], corner[1 - ld], corner[2 - ld] if start + 1 < last else 0
    for k in range(start, stop):
        reflector, corner = reflectors + 3 * (k - start), h + k + k * ld
        beta = make_reflector(bulge[0], bulge[1], bulge[2], reflector)
        if k > first:
            corner[-ld], corner[1 - ld] = beta, 0
            if k + 1 < last:
                corner[2 - ld] = 0
        if k + 1 < last:
            reflect_corner(corner, ld, k + 2 < last, reflector, bulge)
            reflect_three(reach - k - 3, corner + 3 * ld, 1, ld, reflector)
            reflect_three(k - start, h + start + k * ld, ld, 1, reflector)
        else:
            reflect_two(reach - k, corner, 1, ld, reflector)
            reflect_two(last + 1 - start, h + start + k * ld, ld, 1, reflector)
    reflect_all(stop - start, stop == last, reflectors, n - reach, h + start + reach * ld, 1, ld)
    reflect_all(stop - start, stop == last, reflectors, start, h + start * ld, ld, 1)


cdef void double_shift_sweep(Py_ssize_t n, real_scalar *h, Py_ssize_t ld, real_scalar *z, Py_ssize_t ldz,
                             Py_ssize_t first, Py_ssize_t last, Shifts shifts) noexcept nogil:
    cdef real_scalar reflectors[3 * CHUNK]
    cdef Py_ssize_t start = first, stop
    while start < last:
        stop = min(start + CHUNK, last)
        chase(n, h, ld, first, last, shifts, start, stop, reflectors)
        reflect_all(stop - start, stop == last, reflectors, n, z + start * ldz, ldz, 1)
        start = stop


cdef void record_sweep(real_scalar *h, Py_ssize_t ld, Py_ssize_t first, Py_ssize_t last, Py_ssize_t count,
                       const Shifts *shifts, real_scalar *record) noexcept nogil:
    """Chase `count` bulges through H up to column `last`, and keep the last − first reflectors of each in turn.

    Each bulge follows the one before closely, and finds its columns still in cache.
    """
    cdef Py_ssize_t lead = first, start, stop, i
    while lead - BULGE_SPACING * (count - 1) < last:
        for i in range(count):
            start, stop = max(lead - BULGE_SPACING * i, first), min(lead - BULGE_SPACING * i + CHUNK, last)
            if start < stop:
                chase(last + 1, h, ld, first, last, shifts[i], start, stop,
                      record + 3 * (i * (last - first) + start - first))
        lead += CHUNK


cdef size_t replay_bytes(Py_ssize_t cols) noexcept nogil:
    return room_for(CHAINS * VECTOR_BYTES * cols)


cdef void replay_sweep(View x, Py_ssize_t count, const real_scalar *record, Arena work) noexcept nogil:
    """Apply recorded reflectors to the columns of X, in strips of rows that stay in cache for all of them."""
    cdef Py_ssize_t height = CHAINS * vector_width(record), left = x.rows, i
    cdef real_scalar *strip = take_entries(&work, height * x.cols, record)
    while left > 0:
        x.rows = min(height, left)
        if x.rows < height:
            set_zero(height, x.cols, strip, height)
        load(x, strip, height, 0)
        for i in range(count):
            reflect_strip(CHAINS, x.cols - 1, True, record + 3 * i * (x.cols - 1), strip, height, 1)
        copy(column_major(strip, x.kind, x.rows, x.cols, height), x, 0)
        x.data, left = x.data + x.rows * x.row_stride, left - x.rows


cdef inline void rotate_columns(Py_ssize_t rows, complex_scalar *x, complex_scalar *y, double cosine,
                                complex_scalar sine) noexcept nogil:
    cdef Py_ssize_t width = vector_width(x), i = 0
    cdef Vector left, right
    while i + width <= rows:
        left, right = load_vector(x + i), load_vector(y + i)
        store_vector(x + i, plus_scaled(real_scaled(cosine, left, x), sine, right))
        store_vector(y + i, minus_scaled(real_scaled(cosine, right, x), conj(sine), left))
        i += width
    rotate(rows - i, x + i, y + i, 1, cosine, sine)


cdef void single_shift_sweep(Py_ssize_t n, complex_scalar *h, Py_ssize_t ld, complex_scalar *z, Py_ssize_t ldz,
                             Py_ssize_t first, Py_ssize_t last, int sweeps) noexcept nogil:
    cdef complex_scalar *end = h + last + last * ld
    cdef complex128 shift = end[0], p = 0.5 * (<complex128>end[-ld - 1] - shift), root, x, y
    cdef complex128 product = <complex128>(end - 1)[0] * <complex128>end[-ld]
    cdef complex_scalar sine
    cdef double head, norm, cosine
    cdef Py_ssize_t k
    cdef int exponent
    if sweeps % (2 * EXCEPTIONAL_PERIOD) == 0:
        shift = shift + 0.75 * abs1(end[-ld])
    elif sweeps % EXCEPTIONAL_PERIOD == 0:
        shift = h[first + first * ld] + 0.75 * abs1(h[first + 1 + first * ld])
    elif product != 0:  # Wilkinson's: the eigenvalue of the last 2×2 block that is nearer its corner
        root = csqrt(p * p + product)
        shift = shift - product / (p + root if p.real * root.real + p.imag * root.imag >= 0 else p - root)
    for k in range(first, last):
        if k == first:
            x, y = h[k + k * ld] - shift, h[k + 1 + k * ld]
        else:
            x, y = h[k + (k - 1) * ld], h[k + 1 + (k - 1) * ld]
        if abs1(x) + abs1(y) < 1e-100:
            exponent = exponent_of(abs1(x) + abs1(y))
            x, y = shifted(x, -exponent), shifted(y, -exponent)
        head, norm = sqrt(abs2(x)), sqrt(abs2(x) + abs2(y))
        if head < 1e-150:
            cosine, sine = 0, 1
        else:
            cosine, sine = head / norm, <complex_scalar>times(x * conj(y), 1 / (head * norm))
        if k > first:
            rotate(1, h + k + (k - 1) * ld, h + k + 1 + (k - 1) * ld, ld, cosine, sine)
            h[k + 1 + (k - 1) * ld] = 0
        rotate(n - k, h + k + k * ld, h + k + 1 + k * ld, ld, cosine, sine)
        rotate_columns(min(k + 3, last + 1), h + k * ld, h + (k + 1) * ld, cosine, conj(sine))
        rotate_columns(n, z + k * ldz, z + (k + 1) * ldz, cosine, conj(sine))


cdef bint hessenberg_qr(Py_ssize_t n, scalar *h, Py_ssize_t ldh, scalar *z, Py_ssize_t ldz, Py_ssize_t top,
                        Py_ssize_t last) noexcept nogil:
    """Reduce rows top … last of a Hessenberg matrix in the safe range. Return False where that stalls."""
    cdef Py_ssize_t first
    cdef int sweeps = 0
    while last > top:
        first = window_start(h, ldh, last)
        if first == last:
            last, sweeps = last - 1, 0
            continue
        sweeps += 1
        if sweeps > MOST_SWEEPS:
            return False
        if scalar in complex_scalar:
            single_shift_sweep(n, h, ldh, z, ldz, first, last, sweeps)
        elif first == last - 1:
            standardize(n, h, ldh, z, ldz, first)
            last, sweeps = last - 2, 0
        else:
            double_shift_sweep(n, h, ldh, z, ldz, first, last, corner_shifts(h, ldh, first, last, sweeps))
    return True


cdef double read_eigenvalues(Py_ssize_t n, const scalar *t, complex128 *values, Py_ssize_t step) noexcept nogil:
    """The eigenvalues of a Schur form. Return what its 2×2 blocks add to the squared departure from normality."""
    cdef Py_ssize_t i
    cdef double below, above, departure = 0
    for i in range(n):
        values[i * step] = t[i + i * n]
        if i and t[i + (i - 1) * n] != 0:
            below, above = abs1(t[i + (i - 1) * n]), abs1(t[i - 1 + i * n])
            values[(i - 1) * step].imag = sqrt(below) * sqrt(above)
            values[i * step] = conj(values[(i - 1) * step])
            departure += (below - above) ** 2
    return departure
