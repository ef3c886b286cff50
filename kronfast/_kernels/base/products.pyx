"""Products of dense column-major matrices: tiny ones in registers, and large ones in tiles for the team."""

from libc.math cimport sqrt

from kronfast._kernels.base.blas cimport gemm, gemv
from kronfast._kernels.base.scalars cimport (
    COMPLEX64, FLOAT32, FLOAT64, Kind, complex64, complex128, kind_of, real_scalar, scalar,
)
from kronfast._kernels.base.simd cimport (
    Vector, load_vector, plus_scaled, scaled, store_vector, vector_width, zero_vector,
)
from kronfast._kernels.base.team cimport FLOPS_PER_READ, GRAIN, run_team, seats_for, tile_start
from kronfast._kernels.base.views cimport fits_blas

cdef enum:
    # multiply_upper stops halving below this order. Against 96 that takes 5% off a Stein equation of order 500, and 32
    # gains no more.
    SMALLEST_HALVED_PRODUCT = 48

# The part of C that is wanted, or that C is a single vector.
cdef enum Shape:
    WHOLE
    UPPER_TRIANGLE
    VECTOR

# C = α op(A) op(B) + β C, in a grid of tiles.
cdef struct Product:
    Shape shape
    char transa, transb
    Py_ssize_t m, n, k, lda, ldb, ldc
    double alpha, beta
    const void *a
    const void *b
    void *c
    Kind kind
    Py_ssize_t row_tiles, col_tiles


cdef inline void multiply_block(Py_ssize_t rows, Py_ssize_t cols, Py_ssize_t k, real_scalar alpha,
                                const real_scalar *a, Py_ssize_t lda, const real_scalar *b, Py_ssize_t b_down,
                                Py_ssize_t b_across, real_scalar beta, real_scalar *c, Py_ssize_t ldc) noexcept nogil:
    """C = α A B + β C on a block of rows × cols entries, where bᵢⱼ is b[i·b_down + j·b_across].

    `rows` and `cols` are constants of at most 4 at each call, so the sums live in registers.
    """
    cdef real_scalar total[4][4]
    cdef Py_ssize_t i, j, inner
    for j in range(cols):
        for i in range(rows):
            total[j][i] = 0
    for inner in range(k):
        for j in range(cols):
            for i in range(rows):
                total[j][i] += a[i + inner * lda] * b[inner * b_down + j * b_across]
    for j in range(cols):
        if beta == 0:
            for i in range(rows):
                c[i + j * ldc] = alpha * total[j][i]
        else:
            for i in range(rows):
                c[i + j * ldc] = alpha * total[j][i] + beta * c[i + j * ldc]


cdef inline void multiply_vectors(Py_ssize_t count, Py_ssize_t cols, Py_ssize_t k, real_scalar alpha,
                                  const real_scalar *a, Py_ssize_t lda, const real_scalar *b, Py_ssize_t b_down,
                                  Py_ssize_t b_across, real_scalar beta, real_scalar *c,
                                  Py_ssize_t ldc) noexcept nogil:
    """multiply_block for `count` = 1 or 2 vectors of rows, which a compiler does not keep in registers unaided."""
    cdef Vector total[4][2]
    cdef Vector result
    cdef Py_ssize_t width = vector_width(a), i, j, inner
    for j in range(cols):
        for i in range(count):
            total[j][i] = zero_vector()
    for inner in range(k):
        for j in range(cols):
            for i in range(count):
                total[j][i] = plus_scaled(total[j][i], b[inner * b_down + j * b_across],
                                          load_vector(a + i * width + inner * lda))
    for j in range(cols):
        for i in range(count):
            result = scaled(alpha, total[j][i])
            if beta != 0:
                result = plus_scaled(result, beta, load_vector(c + i * width + j * ldc))
            store_vector(c + i * width + j * ldc, result)


cdef inline void multiply_columns(Py_ssize_t m, Py_ssize_t cols, Py_ssize_t k, real_scalar alpha,
                                  const real_scalar *a, Py_ssize_t lda, const real_scalar *b, Py_ssize_t b_down,
                                  Py_ssize_t b_across, real_scalar beta, real_scalar *c,
                                  Py_ssize_t ldc) noexcept nogil:
    """All m rows of `cols` columns of C, in the tallest blocks that fit."""
    cdef Py_ssize_t width = vector_width(a), i = 0
    while i + 2 * width <= m:
        multiply_vectors(2, cols, k, alpha, a + i, lda, b, b_down, b_across, beta, c + i, ldc)
        i += 2 * width
    if i + width <= m:
        multiply_vectors(1, cols, k, alpha, a + i, lda, b, b_down, b_across, beta, c + i, ldc)
        i += width
    while width > 4 and i + 4 <= m:
        multiply_block(4, cols, k, alpha, a + i, lda, b, b_down, b_across, beta, c + i, ldc)
        i += 4
    if i + 2 <= m:
        multiply_block(2, cols, k, alpha, a + i, lda, b, b_down, b_across, beta, c + i, ldc)
        i += 2
    if i < m:
        multiply_block(1, cols, k, alpha, a + i, lda, b, b_down, b_across, beta, c + i, ldc)


cdef void multiply_tiny(char transa, char transb, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, real_scalar alpha,
                        const real_scalar *a, Py_ssize_t lda, const real_scalar *b, Py_ssize_t ldb,
                        real_scalar beta, real_scalar *c, Py_ssize_t ldc) noexcept nogil:
    """`multiply` for real matrices with no dimension above SMALL_PRODUCT."""
    cdef real_scalar packed[SMALL_PRODUCT * SMALL_PRODUCT]
    cdef Py_ssize_t i, j, down = 1 if transb == c'N' else ldb, across = ldb if transb == c'N' else 1
    if transa != c'N':
        for i in range(m):
            for j in range(k):
                packed[i + j * m] = a[j + i * lda]
        a, lda = &packed[0], m
    j = 0
    while j + 4 <= n:
        multiply_columns(m, 4, k, alpha, a, lda, b + j * across, down, across, beta, c + j * ldc, ldc)
        j += 4
    while j < n:
        multiply_columns(m, 1, k, alpha, a, lda, b + j * across, down, across, beta, c + j * ldc, ldc)
        j += 1


cdef void multiply_in_parts(char transa, char transb, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha,
                            const scalar *a, Py_ssize_t lda, const scalar *b, Py_ssize_t ldb, double beta, scalar *c,
                            Py_ssize_t ldc) noexcept nogil:
    """`multiply` where a dimension or a leading dimension is too large for the BLAS integer.

    A dimension is halved if it is too long, or if it counts the columns of a matrix whose leading dimension is too
    large. Once such a matrix is down to one column, any valid leading dimension will do for it.
    """
    cdef bint plain_a = transa == c'N', plain_b = transb == c'N'
    cdef Py_ssize_t half
    if not fits_blas(m) or (m > 1 and not plain_a and not fits_blas(lda)):
        half = m // 2
        multiply(transa, transb, half, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
        multiply(transa, transb, m - half, n, k, alpha, a + half * (1 if plain_a else lda), lda, b, ldb, beta, c + half,
                 ldc)
    elif not fits_blas(n) or (n > 1 and not fits_blas(ldc | (ldb if plain_b else 0))):
        half = n // 2
        multiply(transa, transb, m, half, k, alpha, a, lda, b, ldb, beta, c, ldc)
        multiply(transa, transb, m, n - half, k, alpha, a, lda, b + half * (ldb if plain_b else 1), ldb, beta,
                 c + half * ldc, ldc)
    elif not fits_blas(k) or (k > 1 and not fits_blas((lda if plain_a else 0) | (0 if plain_b else ldb))):
        half = k // 2
        multiply(transa, transb, m, n, half, alpha, a, lda, b, ldb, beta, c, ldc)
        multiply(transa, transb, m, n, k - half, alpha, a + half * (lda if plain_a else 1), lda,
                 b + half * (1 if plain_b else ldb), ldb, 1, c, ldc)
    else:
        if not fits_blas(lda):
            lda = m if plain_a else k
        if not fits_blas(ldb):
            ldb = k if plain_b else n
        if not fits_blas(ldc):
            ldc = m
        multiply(transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)


cdef inline const scalar *rows_from(Py_ssize_t i, char trans, const scalar *a, Py_ssize_t lda) noexcept nogil:
    """The address of row i of op(A)."""
    return a + i * (1 if trans == c'N' else lda)


cdef inline const scalar *columns_from(Py_ssize_t j, char trans, const scalar *b, Py_ssize_t ldb) noexcept nogil:
    """The address of column j of op(B)."""
    return b + j * (ldb if trans == c'N' else 1)


cdef void multiply_block_of(const Product *job, Py_ssize_t top, Py_ssize_t bottom, Py_ssize_t left, Py_ssize_t right,
                            scalar *c) noexcept nogil:
    """Compute rows top … bottom − 1 of columns left … right − 1 of the job's C."""
    if top < bottom and left < right:
        gemm(job.transa, job.transb, bottom - top, right - left, job.k, <scalar>job.alpha,
             rows_from(top, job.transa, <const scalar *>job.a, job.lda), job.lda,
             columns_from(left, job.transb, <const scalar *>job.b, job.ldb), job.ldb, <scalar>job.beta,
             c + top + left * job.ldc, job.ldc)


cdef void multiply_tile(const Product *job, Py_ssize_t tile, scalar *c) noexcept nogil:
    cdef Py_ssize_t i = tile % job.row_tiles, j = tile // job.row_tiles
    multiply_block_of(job, tile_start(job.m, i, job.row_tiles, GRAIN), tile_start(job.m, i + 1, job.row_tiles, GRAIN),
                      tile_start(job.n, j, job.col_tiles, GRAIN), tile_start(job.n, j + 1, job.col_tiles, GRAIN), c)


cdef inline Py_ssize_t upper_tile_start(const Product *job, Py_ssize_t tile) noexcept nogil:
    """The first column of a tile. The square root gives the tiles equal areas of the upper triangle."""
    if tile == job.col_tiles:
        return job.n
    return <Py_ssize_t>(job.n * sqrt(<double>tile / job.col_tiles)) // GRAIN * GRAIN


cdef void multiply_upper_tile(const Product *job, Py_ssize_t tile, scalar *c) noexcept nogil:
    cdef Py_ssize_t left = upper_tile_start(job, tile), right = upper_tile_start(job, tile + 1)
    multiply_block_of(job, 0, left, left, right, c)
    multiply_by_halves(job.transa, job.transb, right - left, job.k, job.alpha,
                       rows_from(left, job.transa, <const scalar *>job.a, job.lda), job.lda,
                       columns_from(left, job.transb, <const scalar *>job.b, job.ldb), job.ldb, job.beta,
                       c + left * (job.ldc + 1), job.ldc)


cdef void multiply_vector_tile(const Product *job, Py_ssize_t tile, scalar *y) noexcept nogil:
    cdef Py_ssize_t top = tile_start(job.m, tile, job.row_tiles, GRAIN)
    cdef Py_ssize_t rows = tile_start(job.m, tile + 1, job.row_tiles, GRAIN) - top
    cdef bint plain = job.transa == c'N'
    gemv(job.transa, rows if plain else job.k, job.k if plain else rows, <scalar>job.alpha,
         rows_from(top, job.transa, <const scalar *>job.a, job.lda), job.lda, <const scalar *>job.b, <scalar>job.beta,
         y + top)


cdef void run_tile_as(const Product *job, Py_ssize_t tile, scalar *c) noexcept nogil:
    if job.shape == WHOLE:
        multiply_tile(job, tile, c)
    elif job.shape == UPPER_TRIANGLE:
        multiply_upper_tile(job, tile, c)
    else:
        multiply_vector_tile(job, tile, c)


cdef void run_tile(void *argument, Py_ssize_t tile, int seat) noexcept nogil:
    cdef const Product *job = <Product *>argument
    if job.kind == FLOAT32:
        run_tile_as(job, tile, <float *>job.c)
    elif job.kind == FLOAT64:
        run_tile_as(job, tile, <double *>job.c)
    elif job.kind == COMPLEX64:
        run_tile_as(job, tile, <complex64 *>job.c)
    else:
        run_tile_as(job, tile, <complex128 *>job.c)


cdef Py_ssize_t best_row_tiles(Py_ssize_t m, Py_ssize_t n, int tiles) noexcept nogil:
    """The number of rows in the best grid of `tiles` tiles on an m×n matrix C.

    BLAS packs A for each column of tiles and B for each row of them, so the squarest tiles cost the least.
    """
    cdef Py_ssize_t best = 1, rows
    for rows in range(2, tiles + 1):
        if tiles % rows == 0 and m * (tiles // rows) + n * rows < m * (tiles // best) + n * best:
            best = rows
    return best


cdef void multiply(char transa, char transb, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha, const scalar *a,
                   Py_ssize_t lda, const scalar *b, Py_ssize_t ldb, double beta, scalar *c,
                   Py_ssize_t ldc) noexcept nogil:
    """C = α op(A) op(B) + β C, as gemm, but for any dimensions, from zero to beyond the BLAS integer."""
    cdef Product job
    if m == 0 or n == 0:
        return
    if not fits_blas(m | n | k | lda | ldb | ldc):
        multiply_in_parts(transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
        return
    if scalar in real_scalar:
        if max(m, n, k) <= SMALL_PRODUCT:
            multiply_tiny(transa, transb, m, n, k, <scalar>alpha, a, lda, b, ldb, <scalar>beta, c, ldc)
            return
    cdef int seats = seats_for(product_flops(m, n, k, kind_of(c))) if max(m, n) >= 2 * GRAIN else 1
    if seats == 1:
        gemm(transa, transb, m, n, k, <scalar>alpha, a, max(lda, 1), b, max(ldb, 1), <scalar>beta, c, ldc)
        return
    cdef Py_ssize_t row_tiles = best_row_tiles(m, n, seats)
    job = Product(WHOLE, transa, transb, m, n, k, lda, ldb, ldc, alpha, beta, a, b, c, kind_of(c), row_tiles,
                  seats // row_tiles)
    run_team(run_tile, &job, seats, seats)


cdef void multiply_by_halves(char transa, char transb, Py_ssize_t n, Py_ssize_t k, double alpha, const scalar *a,
                             Py_ssize_t lda, const scalar *b, Py_ssize_t ldb, double beta, scalar *c,
                             Py_ssize_t ldc) noexcept nogil:
    """multiply_upper as two triangles and the rectangle between them."""
    if n < SMALLEST_HALVED_PRODUCT:
        multiply(transa, transb, n, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
        return
    cdef Py_ssize_t half = n // (2 * GRAIN) * GRAIN
    cdef const scalar *b_right = columns_from(half, transb, b, ldb)
    multiply_by_halves(transa, transb, half, k, alpha, a, lda, b, ldb, beta, c, ldc)
    multiply(transa, transb, half, n - half, k, alpha, a, lda, b_right, ldb, beta, c + half * ldc, ldc)
    multiply_by_halves(transa, transb, n - half, k, alpha, rows_from(half, transa, a, lda), lda, b_right, ldb, beta,
                       c + half + half * ldc, ldc)


cdef void multiply_upper(char transa, char transb, Py_ssize_t n, Py_ssize_t k, double alpha, const scalar *a,
                         Py_ssize_t lda, const scalar *b, Py_ssize_t ldb, double beta, scalar *c,
                         Py_ssize_t ldc) noexcept nogil:
    """`multiply` for only the upper triangle of an n×n matrix C. What lies below the diagonal may change too."""
    cdef Product job
    cdef int seats = seats_for(product_flops(n, n // 2, k, kind_of(c)))
    if seats == 1 or n < SMALLEST_HALVED_PRODUCT or not fits_blas(k | lda | ldb | ldc):
        multiply_by_halves(transa, transb, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
        return
    job = Product(UPPER_TRIANGLE, transa, transb, n, n, k, lda, ldb, ldc, alpha, beta, a, b, c, kind_of(c), 1, seats)
    run_team(run_tile, &job, seats, seats)


cdef void multiply_vector(char trans, Py_ssize_t m, Py_ssize_t n, double alpha, const scalar *a, Py_ssize_t lda,
                          const scalar *x, double beta, scalar *y) noexcept nogil:
    """y = α op(A) x + β y, for a nonempty m×n matrix A."""
    cdef Product job
    cdef int seats = seats_for(<double>FLOPS_PER_READ * m * n * sizeof(scalar) / sizeof(double))
    if seats == 1:
        gemv(trans, m, n, <scalar>alpha, a, lda, x, <scalar>beta, y)
        return
    if trans != c'N':
        m, n = n, m
    job = Product(VECTOR, trans, c'N', m, 1, n, lda, n, m, alpha, beta, a, x, y, kind_of(y), seats, 1)
    run_team(run_tile, &job, seats, seats)
