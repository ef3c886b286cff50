"""The Sylvester and Lyapunov exports of cython_api, for any type. The public declarations document them."""

from kronfast._kernels.base.core cimport (
    BAD_ARGUMENT, NO_MEMORY, OK, Arena, View, adjoint_of, column_major, counting_arena,
)
from kronfast._kernels.base.scalars cimport Kind, is_complex
from kronfast._kernels.capi.arguments cimport close_workspace, is_addressable, is_matrix, is_size, open_workspace
from kronfast._kernels.sylvester.cholesky cimport solve_cholesky
from kronfast._kernels.sylvester.driver cimport Solver, carve_solver, make_problem, narrow_to_real, solve
from kronfast._kernels.sylvester.equation cimport CONTINUOUS, DISCRETE, GENERALIZED, Form, Problem


cdef inline bint are_sizes(Py_ssize_t m, Py_ssize_t n, Py_ssize_t inputs) noexcept nogil:
    cdef double order = max(m, n)
    return is_size(m) and is_size(n) and is_size(max(inputs, 0)) and is_addressable(order * max(order, inputs))


cdef size_t work_bytes(Kind kind, Py_ssize_t m, Py_ssize_t n, bint lyapunov, bint generalized,
                       Py_ssize_t inputs) noexcept nogil:
    cdef Arena arena = counting_arena()
    cdef Solver solver
    cdef View left = column_major(NULL, kind, m, m, m)
    cdef Problem problem = make_problem(CONTINUOUS, left, left, left, left)
    if not are_sizes(m, n, inputs):
        return 0
    problem.pencils[1][0].rows, problem.lyapunov, problem.generalized = n, lyapunov, generalized
    carve_solver(&solver, &arena, &problem, inputs)
    return arena.used


cdef int run(Problem *problem, Py_ssize_t inputs, View q, View x, void *work) noexcept nogil:
    cdef Arena arena = counting_arena()
    cdef Solver solver
    if x.rows == 0 or x.cols == 0:
        return OK
    if inputs < 0:
        narrow_to_real(problem)
    carve_solver(&solver, &arena, problem, inputs)
    if not open_workspace(&arena, work, arena.used):
        return NO_MEMORY
    carve_solver(&solver, &arena, problem, inputs)
    if inputs < 0:
        return close_workspace(&arena, work, solve(&solver, False, q, x))
    return close_workspace(&arena, work, solve_cholesky(&solver, False, q, x))


cdef int solve_sylvester(Form form, Kind kind, Py_ssize_t m, Py_ssize_t n, const void *a, Py_ssize_t lda,
                         const void *b, Py_ssize_t ldb, const void *c, Py_ssize_t ldc, const void *d, Py_ssize_t ldd,
                         void *q, Py_ssize_t ldq, void *work) noexcept nogil:
    if not (are_sizes(m, n, 0) and is_matrix(a, m, m, lda) and is_matrix(b, n, n, ldb) and is_matrix(q, m, n, ldq)):
        return BAD_ARGUMENT
    cdef Problem problem = make_problem(
        form, column_major(a, kind, m, m, lda), column_major(c, kind, m, m, ldc),
        adjoint_of(column_major(b, kind, n, n, ldb)), adjoint_of(column_major(d, kind, n, n, ldd)))
    return run(&problem, -1, column_major(q, kind, m, n, ldq), column_major(q, kind, m, n, ldq), work)


cdef int solve_lyapunov(Form form, Kind kind, char trans, Py_ssize_t n, const void *a, Py_ssize_t lda, const void *e,
                        Py_ssize_t lde, Py_ssize_t inputs, const void *q, Py_ssize_t ldq, void *x, Py_ssize_t ldx,
                        void *work) noexcept nogil:
    """With `inputs` columns q is B and x the Cholesky factor. With −1 they are Q and X."""
    cdef Py_ssize_t cols = n if inputs < 0 else inputs
    if not (trans in b"NCH" or (trans == c'T' and not is_complex(kind))):
        return BAD_ARGUMENT
    if not (are_sizes(n, n, inputs) and is_matrix(a, n, n, lda) and (e == NULL or is_matrix(e, n, n, lde))
            and is_matrix(q, n, cols, ldq) and is_matrix(x, n, n, ldx)):
        return BAD_ARGUMENT
    cdef View first = column_major(a, kind, n, n, lda), second = column_major(e, kind, n, n, lde if e != NULL else n)
    cdef View nothing = column_major(NULL, kind, n, n, n)
    if trans != c'N':
        first, second = adjoint_of(first), adjoint_of(second)
    cdef Problem problem = make_problem(form, first, second, nothing, nothing)
    problem.require_stable = inputs >= 0
    return run(&problem, inputs, column_major(q, kind, n, cols, ldq), column_major(x, kind, n, n, ldx), work)


cdef size_t sylvester_work(Kind kind, Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    return work_bytes(kind, m, n, False, False, -1)


cdef int sylvester(Kind kind, Py_ssize_t m, Py_ssize_t n, const void *a, Py_ssize_t lda, const void *b, Py_ssize_t ldb,
                   void *q, Py_ssize_t ldq, void *work) noexcept nogil:
    return solve_sylvester(CONTINUOUS, kind, m, n, a, lda, b, ldb, NULL, m, NULL, n, q, ldq, work)


cdef int discrete_sylvester(Kind kind, Py_ssize_t m, Py_ssize_t n, const void *a, Py_ssize_t lda, const void *b,
                            Py_ssize_t ldb, void *q, Py_ssize_t ldq, void *work) noexcept nogil:
    return solve_sylvester(DISCRETE, kind, m, n, a, lda, b, ldb, NULL, m, NULL, n, q, ldq, work)


cdef size_t generalized_sylvester_work(Kind kind, Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    return work_bytes(kind, m, n, False, True, -1)


cdef int generalized_sylvester(Kind kind, Py_ssize_t m, Py_ssize_t n, const void *a, Py_ssize_t lda, const void *b,
                               Py_ssize_t ldb, const void *c, Py_ssize_t ldc, const void *d, Py_ssize_t ldd, void *q,
                               Py_ssize_t ldq, void *work) noexcept nogil:
    if not (is_matrix(c, m, m, ldc) and is_matrix(d, n, n, ldd)):
        return BAD_ARGUMENT
    return solve_sylvester(GENERALIZED, kind, m, n, a, lda, b, ldb, c, ldc, d, ldd, q, ldq, work)


cdef size_t lyapunov_work(Kind kind, Py_ssize_t n) noexcept nogil:
    return work_bytes(kind, n, n, True, True, -1)


cdef int lyapunov(Kind kind, char trans, Py_ssize_t n, const void *a, Py_ssize_t lda, const void *e, Py_ssize_t lde,
                  void *q, Py_ssize_t ldq, void *work) noexcept nogil:
    return solve_lyapunov(CONTINUOUS, kind, trans, n, a, lda, e, lde, -1, q, ldq, q, ldq, work)


cdef int discrete_lyapunov(Kind kind, char trans, Py_ssize_t n, const void *a, Py_ssize_t lda, const void *e,
                           Py_ssize_t lde, void *q, Py_ssize_t ldq, void *work) noexcept nogil:
    return solve_lyapunov(DISCRETE, kind, trans, n, a, lda, e, lde, -1, q, ldq, q, ldq, work)


cdef size_t lyapunov_cholesky_work(Kind kind, Py_ssize_t n, Py_ssize_t p) noexcept nogil:
    return work_bytes(kind, n, n, True, True, p) if p >= 0 else 0


cdef int lyapunov_cholesky(Kind kind, char trans, bint discrete, Py_ssize_t n, Py_ssize_t p, const void *a,
                           Py_ssize_t lda, const void *e, Py_ssize_t lde, const void *b, Py_ssize_t ldb, void *low,
                           Py_ssize_t ldl, void *work) noexcept nogil:
    if p < 0:
        return BAD_ARGUMENT
    return solve_lyapunov(DISCRETE if discrete else CONTINUOUS, kind, trans, n, a, lda, e, lde, p, b, ldb, low, ldl,
                          work)
