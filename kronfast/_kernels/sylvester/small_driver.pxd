from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport LaneSet, lanes
from kronfast._kernels.base.scalars cimport Kind
from kronfast._kernels.base.simd cimport MOST_LANES
from kronfast._kernels.base.small_matrices cimport Small
from kronfast._kernels.base.views cimport View
from kronfast._kernels.sylvester.equation cimport Problem
from kronfast._kernels.sylvester.small_doubling cimport Stages
from kronfast._kernels.sylvester.small_equation cimport Members, SmallEquation

# A form of the operator's inverse.
cdef enum Inverse:
    BY_STAGES
    WHOLE_MATRIX
    PACKED_MATRIX  # for symmetric right sides only

cdef enum:
    INVERSES = PACKED_MATRIX + 1

# What it has loaded and inverted lasts until the coefficients change, so a batch that shares them pays once.
cdef struct SmallSolver:
    const Problem *problem
    SmallEquation equation
    char *sources[2][2][MOST_LANES]  # of the matrices that are loaded
    LaneSet in_range                 # the lanes in which those can be worked with
    bint known[INVERSES]
    LaneSet solvable[INVERSES]       # the lanes in which a known inverse is trusted
    Stages stages
    Small matrices[INVERSES]
    Small right_side
    LaneSet by_stages                # of the lanes that were last written
    Arena for_inverses, work         # the second is what the known inverses have left of the first

cdef Py_ssize_t members_at_once(Kind kind) noexcept nogil
cdef size_t small_bytes(const Problem *problem, bint interleaved) noexcept nogil
cdef void carve_small(SmallSolver *solver, void *memory, size_t size, const Problem *problem,
                      bint interleaved) noexcept nogil
cdef LaneSet solve_small(SmallSolver *solver, const Members *members, LaneSet known_hermitian, View q,
                         View x) noexcept nogil
cdef bint has_solvable_lanes(SmallSolver *solver, const Members *members) noexcept nogil
cdef void meet_coefficients(SmallSolver *solver, const Members *members, const lanes *like) noexcept nogil
cdef LaneSet find_inverse(SmallSolver *solver, Inverse inverse, const lanes *like) noexcept nogil
