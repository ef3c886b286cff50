cimport cython

from kronfast._kernels.sylvester.equation cimport Factors


@cython.final
cdef class Factorization:
    cdef Factors factors
    cdef object coefficients, owner
    cdef Factorization undivided  # kept from the first time that a right side needs the QZ forms
    cdef readonly bint stable
