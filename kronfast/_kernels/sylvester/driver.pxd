from kronfast._kernels.base.core cimport Arena, Status, View
from kronfast._kernels.schur.pencil cimport Scaling
from kronfast._kernels.sylvester.equation cimport Doubt, Factors, Form, Problem, Scratch

# One thread's state. `factors` is `own`, or someone else's finished factorization, which is only read.
cdef struct Solver:
    Factors own
    const Factors *factors
    Scratch scratch
    void *root_work  # for a Cholesky factor, on top of the scratch
    void *inputs     # and its n×p matrix B, twice
    Doubt doubt      # of the last solution that came with ILL_CONDITIONED

cdef Problem make_problem(Form form, View a, View e, View b, View f) noexcept nogil
cdef void narrow_to_real(Problem *problem) noexcept nogil
cdef void carve_factors(Factors *factors, Arena *arena, const Problem *problem) noexcept nogil
cdef void carve_solver(Solver *solver, Arena *arena, const Problem *problem, Py_ssize_t inputs) noexcept nogil
cdef Status factor(Factors *factors, const Scratch *scratch, Scaling scaling) noexcept nogil
cdef void factor_again(Solver *solver, Scaling scaling) noexcept nogil
cdef Status solve(Solver *solver, bint adjoint, View q, View x) noexcept nogil
