"""Many calling threads, forks in the middle of their calls, and Ctrl-C in the middle of the main thread's.

    stress.py steady|changing fork|none SECONDS

With a steady BLAS limit every result must have the same bits, and the limit must end as it began. With one that keeps
changing, results must agree to rounding. Nothing may hang.
"""

import faulthandler
import os
import random
import signal
import sys
import threading
import time
import warnings
from collections import Counter

import numpy as np
from threadpoolctl import ThreadpoolController

import kronfast as kf

LIMIT, CALLERS, PATIENCE = 3, 5, 60
steady, forking, seconds = sys.argv[1] == "steady", sys.argv[2] == "fork", float(sys.argv[3])
warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
faulthandler.dump_traceback_later(seconds + 2 * PATIENCE, exit=True)
blas = ThreadpoolController().select(user_api="blas")
blas.limit(limits=LIMIT)

rng = np.random.default_rng(0)
a, b, q = (rng.standard_normal((140, 140)) / 12 - 2 * np.eye(140) for _ in range(3))
stack, light = rng.standard_normal((600, 6, 6)) - 9 * np.eye(6), a - a.T + b / 20
factored = kf.factor_lyapunov(a)
CALLS = [
    lambda: kf.solve_sylvester(a, b, q),
    lambda: kf.solve_sylvester(light, light.T + b / 50, q),
    lambda: kf.solve_continuous_lyapunov(stack, stack),
    lambda: factored.solve([q, a, b]),
    lambda: kf.solve_kron([a, b], q),
    lambda: kf.kron(a[:35, :35], b[:35, :35]),
    lambda: kf.lstsq_kron([np.vstack([a, b]), b], np.vstack([q, q])).x,
    lambda: kf.solve_axb_system([(a, b, q), (b, a, q)], method="lsi", mu=1, rtol=0, maxiter=3).x,
]
EXPECTED = [call() for call in CALLS]
counts, faults, stopping = Counter(), [], threading.Event()


def limit_is_as_it_was():
    return {library.num_threads for library in blas.lib_controllers} == {LIMIT}


def is_right(index):
    x, expected = CALLS[index](), EXPECTED[index]
    return np.array_equal(x, expected) if steady else np.abs(x - expected).max() <= 1e-11 * np.abs(expected).max()


def call_at_random(chooser):
    if not is_right(index := chooser.randrange(len(CALLS))):
        faults.append(f"call {index} changed its result")


def keep_calling(seed):
    chooser = random.Random(seed)
    while not stopping.is_set():
        call_at_random(chooser)
        counts["calls"] += 1
        # Pauses make the number of callers vary, so that there are times with helpers and times without.
        time.sleep(chooser.choice([0, 0.05, 0.1]))


def fork_and_solve(chooser):
    child = os.fork()
    if child == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(PATIENCE)
            was_restored = limit_is_as_it_was()
            os._exit(not (is_right(chooser.randrange(len(CALLS))) and (was_restored or not steady)))
        finally:
            os._exit(2)
    if status := os.waitpid(child, 0)[1]:
        faults.append(f"a child ended with status {status}")
    counts["forks"] += 1


def interrupt_a_call(chooser):
    try:
        signal.setitimer(signal.ITIMER_REAL, chooser.uniform(1e-4, 0.02))
        while True:
            call_at_random(chooser)
    except KeyboardInterrupt:
        counts["interruptions"] += 1


threading.excepthook = lambda details: faults.append(repr(details.exc_value))
signal.signal(signal.SIGALRM, signal.default_int_handler)
callers = [threading.Thread(target=keep_calling, args=(seed,)) for seed in range(CALLERS)]
for caller in callers:
    caller.start()
main_chooser, end = random.Random(-1), time.monotonic() + seconds
while time.monotonic() < end or counts["calls"] < 4 * CALLERS:
    interrupt_a_call(main_chooser)
    if forking:
        fork_and_solve(main_chooser)
    if not steady:
        blas.limit(limits=main_chooser.randint(1, 4))
stopping.set()
for caller in callers:
    caller.join()
assert not faults, faults
assert limit_is_as_it_was() or not steady
print(counts, file=sys.stderr)
print("ok")
