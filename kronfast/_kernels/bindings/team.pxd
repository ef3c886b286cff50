# For Numba, which needs their addresses.
cdef bint open_for(double entries) noexcept nogil
cdef void close_if(bint opened) noexcept nogil
