# One vector register of any of the four types, for the loops that a compiler does not keep in registers unaided.

from kronfast._kernels.base.scalars cimport complex64, real_scalar, scalar

cdef extern from * nogil:
    """
    #include <string.h>
    #ifdef __AVX__
    #define KF_VECTOR_BYTES 32
    #else
    #define KF_VECTOR_BYTES 16
    #endif
    typedef double kf_doubles __attribute__((vector_size(KF_VECTOR_BYTES)));
    typedef float kf_floats __attribute__((vector_size(KF_VECTOR_BYTES)));
    static inline kf_doubles kf_load(const void *p) { kf_doubles x; memcpy(&x, p, sizeof x); return x; }
    static inline void kf_store(void *p, kf_doubles x) { memcpy(p, &x, sizeof x); }
    #define kf_lane_d(x, i) ((x)[i])
    #define kf_lane_s(x, i) (((kf_floats)(x))[i])
    #define kf_times_d(w, x) ((w) * (x))
    #define kf_times_s(w, x) ((kf_doubles)((w) * (kf_floats)(x)))
    #define kf_each_s(x, y) ((kf_doubles)((kf_floats)(x) * (kf_floats)(y)))
    #define kf_plus_d(x, y) ((x) + (y))
    #define kf_plus_s(x, y) ((kf_doubles)((kf_floats)(x) + (kf_floats)(y)))
    #define kf_minus_d(x, y) ((x) - (y))
    #define kf_minus_s(x, y) ((kf_doubles)((kf_floats)(x) - (kf_floats)(y)))
    #if KF_VECTOR_BYTES == 32
    #define kf_gather_d(p, s) ((kf_doubles){(p)[0], (p)[s], (p)[2 * (s)], (p)[3 * (s)]})
    #define kf_gather_s(p, s) ((kf_doubles)(kf_floats){(p)[0], (p)[s], (p)[2 * (s)], (p)[3 * (s)], \\
                                                       (p)[4 * (s)], (p)[5 * (s)], (p)[6 * (s)], (p)[7 * (s)]})
    static inline kf_doubles kf_turn_d(kf_doubles x) {
        return (kf_doubles){x[1], x[0], x[3], x[2]} * (kf_doubles){-1, 1, -1, 1};
    }
    static inline kf_doubles kf_turn_s(kf_doubles y) {
        kf_floats x = (kf_floats)y, swapped = {x[1], x[0], x[3], x[2], x[5], x[4], x[7], x[6]};
        return (kf_doubles)(swapped * (kf_floats){-1, 1, -1, 1, -1, 1, -1, 1});
    }
    #else
    #define kf_gather_d(p, s) ((kf_doubles){(p)[0], (p)[s]})
    #define kf_gather_s(p, s) ((kf_doubles)(kf_floats){(p)[0], (p)[s], (p)[2 * (s)], (p)[3 * (s)]})
    static inline kf_doubles kf_turn_d(kf_doubles x) { return (kf_doubles){-x[1], x[0]}; }
    static inline kf_doubles kf_turn_s(kf_doubles y) {
        kf_floats x = (kf_floats)y;
        return (kf_doubles)((kf_floats){x[1], x[0], x[3], x[2]} * (kf_floats){-1, 1, -1, 1});
    }
    #endif
    """
    enum:
        VECTOR_BYTES "KF_VECTOR_BYTES"
    ctypedef struct Vector "kf_doubles":
        pass
    Vector load_vector "kf_load"(const void *source)
    void store_vector "kf_store"(void *target, Vector x)
    Vector kf_gather_d(const double *source, Py_ssize_t stride)
    Vector kf_gather_s(const float *source, Py_ssize_t stride)
    double kf_lane_d(Vector x, Py_ssize_t i)
    float kf_lane_s(Vector x, Py_ssize_t i)
    Vector kf_times_d(double w, Vector x)
    Vector kf_times_s(float w, Vector x)
    Vector kf_each_d "kf_times_d"(Vector x, Vector y)
    Vector kf_each_s(Vector x, Vector y)
    Vector kf_plus_d(Vector x, Vector y)
    Vector kf_plus_s(Vector x, Vector y)
    Vector kf_minus_d(Vector x, Vector y)
    Vector kf_minus_s(Vector x, Vector y)
    Vector kf_turn_d(Vector x)  # complex entries times i
    Vector kf_turn_s(Vector x)


cdef inline Py_ssize_t vector_width(const scalar *x) noexcept nogil:
    return VECTOR_BYTES // sizeof(scalar)


cdef inline Vector load_strided(const real_scalar *x, Py_ssize_t stride) noexcept nogil:
    if stride == 1:
        return load_vector(x)
    if real_scalar is float:
        return kf_gather_s(x, stride)
    else:
        return kf_gather_d(x, stride)


cdef inline void store_strided(real_scalar *x, Py_ssize_t stride, Vector value) noexcept nogil:
    cdef Py_ssize_t i
    if stride == 1:
        store_vector(x, value)
        return
    for i in range(vector_width(x)):
        if real_scalar is float:
            x[i * stride] = kf_lane_s(value, i)
        else:
            x[i * stride] = kf_lane_d(value, i)


cdef inline Vector scaled(scalar w, Vector x) noexcept nogil:
    """w·x."""
    if scalar is float:
        return kf_times_s(w, x)
    elif scalar is double:
        return kf_times_d(w, x)
    elif scalar is complex64:
        return kf_plus_s(kf_times_s(w.real, x), kf_times_s(w.imag, kf_turn_s(x)))
    else:
        return kf_plus_d(kf_times_d(w.real, x), kf_times_d(w.imag, kf_turn_d(x)))


cdef inline Vector plus_scaled(Vector total, scalar w, Vector x) noexcept nogil:
    """total + w·x."""
    if scalar is float:
        return kf_plus_s(total, kf_times_s(w, x))
    elif scalar is double:
        return kf_plus_d(total, kf_times_d(w, x))
    elif scalar is complex64:
        return kf_plus_s(kf_plus_s(total, kf_times_s(w.real, x)), kf_times_s(w.imag, kf_turn_s(x)))
    else:
        return kf_plus_d(kf_plus_d(total, kf_times_d(w.real, x)), kf_times_d(w.imag, kf_turn_d(x)))


cdef inline Vector minus_scaled(Vector total, scalar w, Vector x) noexcept nogil:
    """total − w·x."""
    if scalar is float:
        return kf_minus_s(total, kf_times_s(w, x))
    elif scalar is double:
        return kf_minus_d(total, kf_times_d(w, x))
    elif scalar is complex64:
        return kf_minus_s(kf_minus_s(total, kf_times_s(w.real, x)), kf_times_s(w.imag, kf_turn_s(x)))
    else:
        return kf_minus_d(kf_minus_d(total, kf_times_d(w.real, x)), kf_times_d(w.imag, kf_turn_d(x)))


cdef inline Vector times_each(Vector x, Vector y, const scalar *like) noexcept nogil:
    """The products of the real numbers in x and y, in the precision of `like`."""
    if scalar is float or scalar is complex64:
        return kf_each_s(x, y)
    else:
        return kf_each_d(x, y)


cdef inline Vector real_scaled(double w, Vector x, const scalar *like) noexcept nogil:
    """w·x for a real w, where x holds entries of the type of `like`."""
    if scalar is float or scalar is complex64:
        return kf_times_s(<float>w, x)
    else:
        return kf_times_d(w, x)
