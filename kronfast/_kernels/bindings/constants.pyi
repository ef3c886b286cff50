from kronfast._common.types import DType

OK: int
ILL_CONDITIONED: int
SINGULAR: int
OUT_OF_RANGE: int
NONFINITE: int
NO_CONVERGENCE: int
NOT_STABLE: int
BAD_ARGUMENT: int
NOT_POSITIVE: int
DIVERGED: int

QR_BLOCK: int

ROUNDING_ULPS: int
COMPUTED_SKEW_ULPS: int
MOST_SETBACKS: int
PATCHY_FRACTION: float
SHALLOWEST_DEPTH: float

UNSTRUCTURED: int
POSITIVE_DEFINITE: int
LOWER: int
UPPER: int
UNIT_LOWER: int
UNIT_UPPER: int

MERGED_SIDE: int
MERGED_DIAGONAL: int

SCREENING_STEPS: int
SCREENING_MARGIN: int
MOST_POWER_STEPS: int
SETTLED_GAIN: float

CONTINUOUS: int
DISCRETE: int
GENERALIZED: int
INCONSISTENT: int
SMALL_ENTRIES: int

PROBE_MARGIN: int

NARROW_RATIO: int

STRUCTURES: dict[str, int]

def condition_limit(dtype: DType) -> float: ...
def tolerated_grading(dtype: DType) -> float: ...
def promised_ulps(order: int) -> float: ...
