"""What the processor can run."""

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__)
    #define KF_HAS_AVX2_AND_FMA (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #else
    #define KF_HAS_AVX2_AND_FMA 0
    #endif
    """
    const bint KF_HAS_AVX2_AND_FMA


def has_avx2_and_fma():
    return KF_HAS_AVX2_AND_FMA
