import time

import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def race(benchmark, request, library):
    """Time this library's call, in one table with the others' on the same problem, and check its result."""

    def run(expected, rtol=1e-6, **calls):
        if not calls.get(library):
            pytest.skip(f"{library} does not solve this problem")
        parameters = [
            str(getattr(x, "__name__", x)) for name, x in request.node.callspec.params.items() if name != "library"
        ]
        benchmark.group = " ".join([request.node.originalname.removeprefix("test_"), *parameters])
        time.sleep(0.15)  # lets the last library's BLAS threads stop spinning
        result = benchmark(calls[library])
        assert np.linalg.norm(np.ravel(result) - np.ravel(expected)) <= rtol * np.linalg.norm(np.ravel(expected))

    return run
