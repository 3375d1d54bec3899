"""Threads, processes, Dask, interrupts and progress."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cases
import numpy as np
import pytest
import threadpoolctl

import gaussex as gx
from gaussex.inputs import machine


def answers(workers):
    model, options = cases.model("AR200"), {"rng": 3, "workers": workers}
    estimates = [
        gx.exceedance(model, 3, rtol=1.5e-3, **options),
        gx.exceedance(model, 5, method="finite", n=50_001, **options),
        gx.exceedance(cases.model("BM"), 3, **options),
        gx.expectation(model, 4, lambda values, points: values.max(axis=1), **options),
        gx.threshold(model, 0.05, **options),
    ]
    return [(e.value, e.standard_error, e.n) for e in estimates]


@pytest.fixture(scope="module")
def expected():
    return answers(1)


@pytest.mark.parametrize("workers", [2, 5, None])
def test_threads_give_the_same_answer(workers, expected):
    assert answers(workers) == expected


def test_executors_give_the_same_answer_and_stay_open(expected):
    for pool in (
        ThreadPoolExecutor(3),
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    ):
        with pool:
            assert answers(pool) == expected
            assert pool.submit(abs, -1).result() == 1


def test_the_model_is_not_sent_with_every_task():
    class Counting(ProcessPoolExecutor):
        def submit(self, function, *arguments):
            carried.append(len(pickle.dumps(arguments)) > 1e6)
            return super().submit(function, *arguments)

    with Counting(2, multiprocessing.get_context("spawn")) as pool:
        for _ in range(2):  # the first run waits for the processes to start
            carried = []
            gx.exceedance(cases.model("EXP625"), 5, rtol=1e-3, workers=pool)
    assert len(carried) > 30 and sum(carried) <= 6


def test_dask_gives_the_same_answer_even_if_a_worker_dies(expected):
    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        assert answers(client) == expected
        victims, model, n = list(client.run(os.getpid).values())[:1], cases.model("AR200"), 10**6

        def kill_one(done, total):
            if done > n // 4 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        p = gx.exceedance(model, 5, n=n, rng=0, workers=client, progress=kill_one)
    assert not victims and p.value == gx.exceedance(model, 5, n=n, rng=0).value


def blas_threads():
    return [library["num_threads"] for library in threadpoolctl.threadpool_info()]


def one_answer(seed):
    return gx.exceedance(cases.model("AR200"), 4, rtol=3e-3, rng=seed).value


def in_child(queue):
    queue.put((one_answer(0), blas_threads()))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_concurrent_and_forked_calls_leave_blas_as_it_was():
    with threadpoolctl.threadpool_limits(2):
        before, alone = blas_threads(), [one_answer(seed) for seed in range(6)]
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(one_answer, range(6))) == alone
        context = multiprocessing.get_context("fork")
        child = context.Process(target=in_child, args=(queue := context.Queue(),), daemon=True)
        child.start()
        assert queue.get(timeout=120) == (alone[0], before)
        child.join()
        with pytest.raises(ZeroDivisionError):
            gx.exceedance(np.eye(30), 3, progress=lambda *_: 1 / 0)
        assert blas_threads() == before


def test_another_thread_can_still_limit_blas():
    def limited():
        with threadpoolctl.threadpool_limits(1):
            return blas_threads(), one_answer(0)

    controller = threadpoolctl.ThreadpoolController().select(user_api="blas")
    for library in controller.lib_controllers:
        getattr(library, "clear_controlling_thread", int)()
    before, alone = blas_threads(), one_answer(0)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == ([1] * len(before), alone)
    assert blas_threads() == before


def test_limits_come_from_the_environment_and_nested_groups(monkeypatch, tmp_path):
    (tmp_path / "job" / "step").mkdir(parents=True)
    for name, text in {
        "own": "0::/job/step",
        "job/cpu.max": "100000 100000",
        "job/memory.max": "1000000000",
        "job/step/cpu.max": "max 100000",
    }.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    assert (machine._cpu_quota.__wrapped__(), machine._installed.__wrapped__()) == (1, 1e9)
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)  # An earlier Dask test leaves it.
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert machine.usable_cores() == 1


def test_an_adaptive_cluster_with_no_workers_yet():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    scheduler = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, **local, scheduler_kwargs=scheduler) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=50)
        p, q = (gx.exceedance(np.eye(30), 3, rng=0, workers=each) for each in (client, 1))
    assert p.value == q.value


INTERRUPTED = """
import signal, threading, numpy as np, gaussex as gx
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    cov = 0.5 + 0.5 * np.eye(300)
    gx.exceedance(cov, 3, n=10**12, workers={}, progress=lambda *_: print(flush=True))
except KeyboardInterrupt:
    print(sum(thread.name.startswith("gaussex") for thread in threading.enumerate()))
"""


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_ends_an_endless_call(workers):
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED.format(workers)], stdout=subprocess.PIPE
    ) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0].split() == [b"0"]
        finally:
            child.kill()


PAGE_FAULTS = """
import resource, numpy as np, gaussex as gx
model = gx.GaussianVector(0.9 ** np.abs(np.arange(600) - np.arange(600)[:, None]))
for _ in range(2):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    gx.exceedance(model, 5, n=100_000, rng=0, workers=1)
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


def test_blocks_reuse_their_memory_under_the_allocator_setting_of_dask_workers():
    env = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    faults = int(subprocess.check_output([sys.executable, "-c", PAGE_FAULTS], env=env))
    assert faults < 0.2 * (600 * 100_000 * 4 / 4096)  # the pages of one float32 copy of the draws


def test_memory_does_not_grow_with_n():
    model, peaks = cases.model("E100"), []
    for n in (100, 10**5, 10**6):
        tracemalloc.start()
        gx.exceedance(model, 5, method="finite", n=n, workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_progress(capsys, monkeypatch):
    seen = []
    gx.exceedance(cases.model("AR200"), 3, n=50_000, progress=lambda *pair: seen.append(pair))
    assert seen[-1] == (50_000, 50_000) and len(seen) > 3 and seen == sorted(seen)
    monkeypatch.setattr("gaussex.runner.progress._DELAY", 0)
    gx.exceedance(np.eye(30), 3)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    gx.exceedance(np.eye(30), 3, progress=False)
    assert capsys.readouterr() == ("", "")
    gx.exceedance(np.eye(30), 3)
    assert "draws" in capsys.readouterr().err
