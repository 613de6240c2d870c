"""Executors: threads, processes, and a real local Dask cluster."""

import logging
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest
from modelling import solve

import pyomo_robust as ro
from pyomo_robust.examples import rope
from pyomo_robust.examples.sip import PROBLEMS
from pyomo_robust.parallel import Pool

ROPE = {"springs": 4, "elements": 10, "path_limit": 1.0}


class Watched:
    """An executor that notes the size of each task, and can make one worker die in a task."""

    def __init__(self, executor, fatal=None, note=None):
        self.executor, self.fatal, self.note, self.sizes = executor, fatal, note, []

    def submit(self, function, *arguments):
        self.sizes.append(len(pickle.dumps(arguments)))
        if len(self.sizes) != self.fatal:
            return self.executor.submit(function, *arguments)
        # A worker need not import this module: the function goes as source.
        code = (
            "(__import__('pathlib').Path(note).touch(), __import__('os')._exit(1)) "
            "if not __import__('os').path.exists(note) else function(*arguments)"
        )
        names = {"note": str(self.note), "function": function, "arguments": arguments}
        return self.executor.submit(eval, code, names)


@pytest.fixture(scope="module")
def cluster():
    from distributed import Client, LocalCluster

    workers = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    with LocalCluster(host="127.0.0.1", dashboard_address=None, **workers) as local:
        with Client(local) as client:
            yield client


def answer(m, executor=None):
    results = solve(m, executor=executor)
    decisions = list(results.history[-1].decisions.values())
    return [len(results.history), *decisions, *(result.bound for result in results.robust.values())]


@pytest.fixture(scope="module")
def serial():
    return pytest.approx(answer(rope.build(**ROPE)), abs=1e-8)


def test_threads(serial):
    with ThreadPoolExecutor(3) as threads:
        assert answer(rope.build(**ROPE), watched := Watched(threads)) == serial
    assert len(watched.sizes) > 10


def test_a_process_pool_whose_worker_dies(serial, tmp_path):
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as processes:
        assert answer(rope.build(**ROPE), processes) == serial
        assert answer(rope.build(**ROPE), Watched(processes, 5, tmp_path / "died")) == serial
    assert (tmp_path / "died").exists()


def test_dask(cluster, serial, tmp_path):
    watched = Watched(cluster.get_executor())
    assert answer(rope.build(**ROPE), watched) == serial
    # Only the few tasks that carry the model are large.
    large = [
        size for size in watched.sizes if size > 5 * sorted(watched.sizes)[len(watched.sizes) // 2]
    ]
    assert 0 < len(large) <= 8 and len(watched.sizes) > 3 * len(large)

    for name in ("price_coope_T3", "gsip_design_centre_disc"):
        expected = answer(PROBLEMS[name].build())
        assert answer(PROBLEMS[name].build(), cluster.get_executor()) == pytest.approx(expected)

    m = rope.build(**ROPE)
    assert answer(m, Watched(cluster.get_executor(), 5, tmp_path / "died")) == serial
    assert (tmp_path / "died").exists()
    spread = ro.validate(m, samples=200, executor=cluster.get_executor())
    assert spread.max_violation == pytest.approx(ro.validate(m, samples=200).max_violation)


def _fail(_, item):
    raise KeyError(item)


def test_an_error_in_a_task_is_not_taken_for_a_dead_worker():
    with ThreadPoolExecutor(2) as threads, pytest.raises(KeyError):
        Pool(threads).map(_fail, None, [1, 2])


def test_asking_whether_workers_are_ready_does_not_wait():
    gate = threading.Event()
    with ThreadPoolExecutor(1) as threads:
        threads.submit(gate.wait)
        pool = Pool(threads)
        is_early = pool.is_ready()
        gate.set()
    assert not is_early and pool.is_ready() and not Pool().is_ready()
