"""The team and the guard of the BLAS limit. threadpoolctl and /proc show from outside what they do."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from platforms import BLAS, needs_blas_limit, skip_if_emulated
from support import assert_close, normal, run_python, stable
from threadpoolctl import threadpool_limits

import kronfast as kf
from kronfast._common.threads import on_team
from kronfast._kernels.bindings.team import run_tasks, team_size

PATIENCE = 30
pytestmark = needs_blas_limit
process_wide = pytest.mark.skipif(
    any(info.get("threading_layer") != "pthreads" for info in BLAS.info()), reason="each thread has its own BLAS limit"
)
needs_proc = pytest.mark.skipif(not Path("/proc/self/schedstat").exists(), reason="the system does not list threads")


def limits():
    return {library.num_threads for library in BLAS.lib_controllers}


@pytest.fixture(autouse=True)
def limit_of_three():
    with threadpool_limits(3):
        yield


@contextmanager
def another_caller():
    """A thread that stays inside a call of ours for the whole block."""
    inside, done = threading.Event(), threading.Event()
    thread = threading.Thread(target=on_team(lambda: (inside.set(), done.wait(PATIENCE))))
    thread.start()
    try:
        assert inside.wait(PATIENCE)
        yield
    finally:
        done.set()
        thread.join()


def meeting(count, then=threading.get_ident):
    """Tasks that can end only if that many threads take them at once."""
    barrier = threading.Barrier(count, timeout=PATIENCE)
    return [lambda: (barrier.wait(), then())[1]] * count


def test_blas_is_serial_inside_a_call_and_the_team_has_its_threads():
    assert team_size() == 1
    assert on_team(lambda: (limits(), team_size(), on_team(team_size)(), limits()))() == ({1}, 3, 3, {1})
    assert (limits(), team_size()) == ({3}, 1)
    assert run_tasks(meeting(3, limits)) == [{1}] * 3


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_exception_restores_the_limit(error):
    def fail():
        raise error

    for call in (on_team(fail), partial(run_tasks, meeting(3, fail))):
        with pytest.raises(error):
            call()
        assert limits() == {3}


@process_wide
def test_the_last_caller_to_leave_restores_the_limit():
    with another_caller():
        assert on_team(team_size)() == 3
        assert limits() == {1}
    assert limits() == {3}


@process_wide
@pytest.mark.parametrize("call_meanwhile", [False, True])
def test_a_limit_that_is_set_during_a_call_stands(call_meanwhile):
    with another_caller():
        threadpool_limits(2)
        if call_meanwhile:
            assert on_team(lambda: (team_size(), limits()))() == (2, {1})
    assert limits() == {2}


def test_a_limit_of_one_means_no_helper():
    with threadpool_limits(1):
        assert set(run_tasks([lambda: time.sleep(0.002) or threading.get_ident()] * 20)) == {threading.get_ident()}
        assert limits() == {1}


def test_every_task_runs_once_in_the_callers_context():
    name, runs = ContextVar("name"), []
    name.set("caller")
    assert run_tasks([partial(lambda i: runs.append(i) or i, i) for i in range(500)]) == list(range(500))
    assert sorted(runs) == list(range(500))
    assert run_tasks(meeting(3, name.get)) == ["caller"] * 3
    assert run_tasks([]) == []


def test_no_task_begins_after_an_error_and_all_have_ended():
    begun, ended = [], []

    def task(i):
        begun.append(i)
        time.sleep(0.02 if i else 0.005)
        ended.append(i)
        return 1 / i

    with pytest.raises(ZeroDivisionError):
        run_tasks([partial(task, i) for i in range(1000)])
    assert sorted(begun) == sorted(ended)
    assert len(begun) < 100


def test_helpers_are_kept_with_their_thread_state():
    local, visits = threading.local(), {}

    def visit():
        local.visits = getattr(local, "visits", 0) + 1
        return threading.get_native_id(), local.visits

    for _ in range(100):
        for thread, count in run_tasks(meeting(3, visit)):
            assert count == visits.get(thread, 0) + 1
            visits[thread] = count
    assert sorted(visits.values())[-2] > 1


def test_a_task_can_share_its_own_work():
    with threadpool_limits(6):
        assert run_tasks(meeting(2, team_size)) == [6, 6]
        everyone = meeting(6)
        assert len(set().union(*run_tasks([partial(run_tasks, everyone[:3])] * 2))) == 6


@pytest.mark.parametrize("others", [1, 2])
def test_callers_and_helpers_together_keep_to_the_limit(others):
    active, most, lock = set(), [0], threading.Lock()

    def task():
        with lock:
            active.add(threading.get_ident())
            most[0] = max(most[0], len(active))
        time.sleep(0.005)
        with lock:
            active.remove(threading.get_ident())

    run_tasks(meeting(3))
    with another_caller():
        if others == 1:
            run_tasks(meeting(2) + [task] * 30)
        else:
            with another_caller():
                run_tasks([task] * 30)
    assert most[0] == 3 - others


def problems(rng, n):
    a, b, q = stable(rng, n), normal(rng, (n, n)) / n**0.5 + 3 * np.eye(n), normal(rng, (n, n))
    light, small = a - a.T - 0.05 * np.eye(n), stable(rng, 6, batch=(500,))
    return [
        lambda: kf.solve_sylvester(a, -b, q),
        lambda: kf.solve_sylvester(light, light.T + 1 / n, q),
        lambda: kf.solve_continuous_lyapunov(small, np.eye(6)),
        lambda: kf.lyapunov_cholesky(light, q),
        lambda: kf.solve_kron([a, b], q),
        lambda: kf.kron_matmul([a, b, small[0]], np.broadcast_to(q[..., None], (n, n, 6))),
        lambda: kf.lstsq_kron([np.vstack([a] * 5), b], np.vstack([q] * 5)).x,
        lambda: kf.solve_axb_system([(a, b, q), (b, a, q)], method="lsi", mu=1, rtol=0, maxiter=3).x,
    ]


@process_wide
@pytest.mark.heavy
def test_one_limit_gives_one_result_whoever_takes_the_tiles(rng):
    calls = problems(rng, 260)
    with threadpool_limits(1):
        serial = [call() for call in calls]
    helped = [call() for call in calls]
    with another_caller(), another_caller():  # which leave no room for a helper
        alone = [call() for call in calls]
    with ThreadPoolExecutor(2) as pool:
        crowded = list(pool.map(lambda call: call(), calls))
    for results in zip(serial, helped, alone, crowded, strict=True):
        assert np.array_equal(results[1], results[2])
        assert np.array_equal(results[1], results[3])
        assert_close(results[1], results[0], 1e4)


@needs_proc
@pytest.mark.parametrize("script", ["who_works.py", "no_threads.py"])
def test_in_a_fresh_process(tmp_path, script):
    skip_if_emulated("a foreign thread passes for one of BLAS, and a limit on the address space is ignored")
    assert run_python(tmp_path, Path(__file__).with_name(script), OPENBLAS_NUM_THREADS="2") == "ok\n"


AT_EXIT = """
import time
from kronfast._kernels.bindings.team import run_tasks
class Last:
    def __del__(self, run_tasks=run_tasks, task=lambda sleep=time.sleep: sleep(0.01)):
        print(len(run_tasks([task] * 4)))
last = Last()
last.__del__()
"""


def test_tasks_still_run_while_python_shuts_down(tmp_path):
    assert run_python(tmp_path, "-c", AT_EXIT, OPENBLAS_NUM_THREADS="2").split() == ["4", "4"]


@process_wide
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.filterwarnings("ignore:os.fork.*JAX")  # once any test has used it
def test_a_task_that_forks_finishes_the_others_in_the_child():
    skip_if_emulated("a forked child of a process with threads cannot start one")
    parent, helped = os.getpid(), threading.Event()

    def fork():
        assert helped.wait(PATIENCE)
        return os.fork()

    def slow():
        helped.set()
        time.sleep(0.2)
        return "done"

    try:
        child, result = run_tasks([fork, slow])
        if os.getpid() != parent:
            signal.alarm(PATIENCE)
            os._exit(not (result == "done" and limits() == {3} and len(set(run_tasks(meeting(3)))) == 3))
    finally:
        if os.getpid() != parent:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["steady", "changing"])
@pytest.mark.parametrize("children", ["fork", "none"])
def test_stress(tmp_path, mode, children):
    assert run_python(tmp_path, Path(__file__).with_name("stress.py"), mode, children, "3") == "ok\n"
