from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport LaneSet
from kronfast._kernels.base.scalars cimport Kind
from kronfast._kernels.base.simd cimport MOST_LANES
from kronfast._kernels.base.small_matrices cimport Small
from kronfast._kernels.base.views cimport View
from kronfast._kernels.sylvester.equation cimport Path, Problem
from kronfast._kernels.sylvester.small_doubling cimport Stages
from kronfast._kernels.sylvester.small_equation cimport SmallEquation

# Where the matrices of each lane start. They are laid out as those of the problem, and as the views of Q and X.
cdef struct Members:
    char *coefficients[2][MOST_LANES]
    char *q[MOST_LANES]
    char *x[MOST_LANES]

# What it has loaded and inverted lasts until the coefficients change, so a batch that shares them pays once.
cdef struct SmallSolver:
    const Problem *problem
    SmallEquation equation
    char *sources[2][MOST_LANES]  # of the coefficients that are loaded
    LaneSet in_range              # the lanes in which those can be worked with
    Path path                     # by which the operator was inverted, and CHOOSE before that
    bint packed
    Stages stages                 # for SMALL_DOUBLING
    Small inverse                 # for DIRECT
    LaneSet solvable              # the lanes in which the inverse is known and trusted
    Small right_side
    Arena for_inverse, work       # the second is what the inverse has left of the first

cdef Py_ssize_t members_at_once(Kind kind) noexcept nogil
cdef size_t small_bytes(const Problem *problem, bint interleaved) noexcept nogil
cdef void carve_small(SmallSolver *solver, void *memory, size_t size, const Problem *problem,
                      bint interleaved) noexcept nogil
cdef LaneSet solve_small(SmallSolver *solver, const Members *members, bint known_hermitian, View q,
                         View x) noexcept nogil
