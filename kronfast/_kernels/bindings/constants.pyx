"""The kernels' statuses, options and thresholds that Python needs too. Each is explained where it is defined."""

from kronfast._kernels.base cimport lapack, scalars, statuses, units
from kronfast._kernels.kronecker cimport factor_condition, factoring, modes
from kronfast._kernels.sylvester cimport conditioning, equation, paths
from kronfast._kernels.systems cimport structures

OK = <int>statuses.OK
ILL_CONDITIONED = <int>statuses.ILL_CONDITIONED
SINGULAR = <int>statuses.SINGULAR
OUT_OF_RANGE = <int>statuses.OUT_OF_RANGE
NONFINITE = <int>statuses.NONFINITE
NO_CONVERGENCE = <int>statuses.NO_CONVERGENCE
NOT_STABLE = <int>statuses.NOT_STABLE
BAD_ARGUMENT = <int>statuses.BAD_ARGUMENT
NOT_POSITIVE = <int>statuses.NOT_POSITIVE
DIVERGED = <int>statuses.DIVERGED

QR_BLOCK = <int>lapack.QR_BLOCK

ROUNDING_ULPS = <int>units.ROUNDING_ULPS
COMPUTED_SKEW_ULPS = <int>units.COMPUTED_SKEW_ULPS
MOST_SETBACKS = <int>units.MOST_SETBACKS
PATCHY_FRACTION = units.PATCHY_FRACTION
SHALLOWEST_DEPTH = units.SHALLOWEST_DEPTH

UNSTRUCTURED = <int>factoring.UNSTRUCTURED
POSITIVE_DEFINITE = <int>factoring.POSITIVE_DEFINITE
LOWER = <int>factoring.LOWER
UPPER = <int>factoring.UPPER
UNIT_LOWER = <int>factoring.UNIT_LOWER
UNIT_UPPER = <int>factoring.UNIT_UPPER

MERGED_SIDE = <int>modes.MERGED_SIDE
MERGED_DIAGONAL = <int>modes.MERGED_DIAGONAL

SCREENING_STEPS = <int>factor_condition.SCREENING_STEPS
SCREENING_MARGIN = <int>factor_condition.SCREENING_MARGIN
MOST_POWER_STEPS = <int>factor_condition.MOST_POWER_STEPS
SETTLED_GAIN = factor_condition.SETTLED_GAIN

CONTINUOUS = <int>equation.CONTINUOUS
DISCRETE = <int>equation.DISCRETE
GENERALIZED = <int>equation.GENERALIZED
INCONSISTENT = <int>equation.INCONSISTENT
SMALL_ENTRIES = <int>equation.SMALL_ENTRIES

PROBE_MARGIN = <int>conditioning.PROBE_MARGIN

NARROW_RATIO = <int>paths.NARROW_RATIO

STRUCTURES = {
    "symmetric": <int>structures.SYMMETRIC,
    "hermitian": <int>structures.HERMITIAN,
    "skew": <int>structures.SKEW,
    "centrosymmetric": <int>structures.CENTROSYMMETRIC,
    "bisymmetric": <int>structures.BISYMMETRIC,
}


cdef scalars.Kind precision_of(dtype) except *:
    return scalars.FLOAT32 if dtype.char in "fF" else scalars.FLOAT64


def condition_limit(dtype):
    return scalars.condition_limit(precision_of(dtype))


def tolerated_grading(dtype):
    return units.tolerated_grading(precision_of(dtype))


def promised_ulps(Py_ssize_t order):
    return equation.promised_ulps(order)
