"""A process that cannot start another thread, for want of memory for its stack, does all the work itself."""

import os
import resource
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import kronfast as kf

threadpool_limits(2)
a = np.random.default_rng(0).standard_normal((2000, 5, 5)) - 9 * np.eye(5)
with threadpool_limits(1):
    expected = kf.solve_continuous_lyapunov(a, a)
threads, before = len(os.listdir("/proc/self/task")), resource.getrlimit(resource.RLIMIT_AS)
in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 4 * 2**20, before[1]))
alone = kf.solve_continuous_lyapunov(a, a)
resource.setrlimit(resource.RLIMIT_AS, before)
assert len(os.listdir("/proc/self/task")) == threads
helped = kf.solve_continuous_lyapunov(a, a)
assert len(os.listdir("/proc/self/task")) == threads + 1
assert np.array_equal(alone, expected)
assert np.array_equal(helped, expected)
print("ok")
