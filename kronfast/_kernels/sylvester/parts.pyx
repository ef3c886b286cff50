"""The symmetry of a complex right side of a real equation, whose two parts are solved apart."""

from libc.math cimport fabs, sqrt

from kronfast._kernels.base.dense cimport largest
from kronfast._kernels.base.scalars cimport epsilon, is_single, real_scalar
from kronfast._kernels.base.units cimport ROUNDING_ULPS, is_hermitian
from kronfast._kernels.base.views cimport View, part_of


cdef inline real_scalar *entry(const real_scalar *like, View a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return <real_scalar *>(a.data + i * a.row_stride + j * a.col_stride)


cdef bint has_skew_imaginary_part(View q, const real_scalar *like) noexcept nogil:
    """Whether the symmetric part of Im Q is only the rounding of its skew part, and not a complex step."""
    cdef View parts = part_of(q, True)
    cdef double limit = sqrt(epsilon(q.kind)) * largest(parts)
    cdef Py_ssize_t i, j
    for j in range(q.cols):
        for i in range(j + 1):
            if fabs(<double>entry(like, parts, i, j)[0] + entry(like, parts, j, i)[0]) > limit:
                return False
    return True


cdef void make_skew_as(View x, const real_scalar *like) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef real_scalar value
    for j in range(x.cols):
        for i in range(j + 1):
            value = entry(like, x, i, j)[0] / 2 - entry(like, x, j, i)[0] / 2
            entry(like, x, j, i)[0] = -value
            entry(like, x, i, j)[0] = value


cdef bint has_hermitian_parts(View q) noexcept nogil:
    """Whether a finite Q is Hermitian to rounding, in a way that takes nothing from a small imaginary part."""
    if q.rows != q.cols or not is_hermitian(q, ROUNDING_ULPS):
        return False
    if is_single(q.kind):
        return has_skew_imaginary_part(q, <float *>NULL)
    return has_skew_imaginary_part(q, <double *>NULL)


cdef void make_skew(View x) noexcept nogil:
    """X = (X − Xᵀ)/2, for a real X."""
    if is_single(x.kind):
        make_skew_as(x, <float *>NULL)
    else:
        make_skew_as(x, <double *>NULL)
