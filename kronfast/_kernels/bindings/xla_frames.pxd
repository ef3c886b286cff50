# What XLA's foreign function interface hands to a handler: the leading fields of its structures, as far as we read
# them. Declaring them here keeps JAX out of the build. tests/frameworks/test_xla.py compares them with its header.

from libc.stdint cimport int64_t, uint32_t

cdef enum:
    METADATA_EXTENSION = 1
    # The types of a buffer's entries.
    XLA_BYTE = 6
    XLA_FLOAT32 = 11
    XLA_FLOAT64 = 12
    XLA_COMPLEX64 = 15
    XLA_COMPLEX128 = 18

cdef struct Extension:
    size_t struct_size
    int type
    Extension *next

# The start of most structures.
cdef struct Header:
    size_t struct_size
    Extension *extensions

cdef struct Version:
    Header header
    int major, minor

cdef struct Metadata:
    size_t struct_size
    Version version
    uint32_t traits

# An extension that asks for the handler's metadata, and for no work.
cdef struct MetadataQuery:
    Extension extension
    Metadata *metadata

# A C-contiguous array.
cdef struct Buffer:
    Header header
    int dtype
    void *data
    int64_t rank
    int64_t *shape

cdef struct Buffers:
    Header header
    int64_t count
    int *types
    Buffer **items

cdef struct ArrayAttribute:
    int dtype
    size_t size
    void *data

cdef struct Attributes:
    Header header
    int64_t count
    int *types
    void **names
    void **items

cdef struct Frame:
    Header header
    void *api
    void *context
    int stage
    Buffers arguments, results
    Attributes attributes
