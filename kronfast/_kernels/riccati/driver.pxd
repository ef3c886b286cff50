from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport LaneSet
from kronfast._kernels.base.statuses cimport Status
from kronfast._kernels.riccati.equation cimport Path, Riccati, Scaled, Solution, Verdict

cdef enum:
    WHOLE = -1

# One thread's state, for equations of one shape.
cdef struct RiccatiSolver:
    Scaled *members   # one for each lane, or just one
    Arena work
    Path forced, path
    Verdict verdict   # on the last equation that was solved by itself
    int *labels       # of its blocks, where it needed them
    int blamed        # the label of the block that the verdict is on, or WHOLE

cdef Py_ssize_t lanes_for(const Riccati *given, Py_ssize_t count, Path forced) noexcept nogil
cdef void carve_riccati_solver(RiccatiSolver *solver, Arena *arena, const Riccati *given,
                               Py_ssize_t width) noexcept nogil
cdef Status solve_riccati(RiccatiSolver *solver, const Riccati *given, const Solution *wanted) noexcept nogil
cdef LaneSet solve_in_lanes(RiccatiSolver *solver, Py_ssize_t count, const Riccati *given,
                            const Solution *wanted) noexcept nogil
