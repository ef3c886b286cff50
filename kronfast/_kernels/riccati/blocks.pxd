from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.riccati.equation cimport Riccati, Solution

# The states and inputs of one block, and a copy of their equation with room for its solution.
cdef struct Block:
    int *states
    int *inputs
    Riccati equation
    Solution solution

cdef bint label_blocks(const Riccati *given, int *labels) noexcept nogil
cdef size_t block_bytes(const Riccati *given) noexcept nogil
cdef Block extract_block(const Riccati *given, const int *labels, int label, Arena *arena) noexcept nogil
cdef void clear_solution(const Solution *wanted) noexcept nogil
cdef void insert_solution(const Block *block, const Solution *wanted) noexcept nogil
