"""Executors: threads, processes, and a real local Dask cluster."""

import logging
import operator
import os
import pickle
import platform
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
from modelling import solve
from proof_claims import at_worst, springs
from threadpoolctl import threadpool_info

import pyomo_robust as ro
from pyomo_robust import parallel, parcels
from pyomo_robust.bounds import budget
from pyomo_robust.bounds.proof import prove
from pyomo_robust.bounds.taylor import elements
from pyomo_robust.examples import rope
from pyomo_robust.examples.sip import PROBLEMS
from pyomo_robust.families.problem import Problem
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.parallel import Pool
from pyomo_robust.search import scan

GREETINGS = os.cpu_count()  # the tasks that start the workers
ROPE = {"springs": 2, "elements": 10, "path_limit": 1.0}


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
def claim():
    return at_worst(springs(6, 5))


@pytest.fixture
def bounds(claim, monkeypatch):
    """Proves the claim on an executor, as if the proof were long."""
    monkeypatch.setattr(elements, "PIECE", 15_000)
    monkeypatch.setattr(budget, "LONG_PROOF", 0)
    monkeypatch.setattr(budget, "WORTH_SENDING", 0)

    def on(executor=None):
        pool = Pool(executor)
        while pool and not pool.is_ready():
            time.sleep(0.01)
        return [verdict.bound for verdict in prove(claim, pool, thorough=True)]

    return on


def test_threads(bounds):
    with ThreadPoolExecutor(3) as threads:
        assert bounds(watched := Watched(threads)) == bounds()
        assert answer(rope.build(**ROPE), threads) == pytest.approx(answer(rope.build(**ROPE)))
    assert len(watched.sizes) > GREETINGS + 5


def test_small_tasks_travel_in_bundles_and_come_back_in_order():
    with ThreadPoolExecutor(2) as threads:
        pool, shared = Pool(watched := Watched(threads)), list(range(200))
        while not pool.is_ready():
            time.sleep(0.01)
        work = budget.Budget(1e9, pool=pool)
        assert list(work.map(operator.getitem, shared, range(200), 200, 2e7)) == shared
    assert GREETINGS < len(watched.sizes) < GREETINGS + 50 and work.spent == pytest.approx(2e7)


def test_a_short_proof_leaves_the_workers_alone(claim):
    watched = Watched(None)
    prove(claim, Pool(watched))
    prove(replace(claim, targets=claim.targets + 1), Pool(watched), thorough=True)
    assert not watched.sizes


def test_a_process_pool_whose_worker_dies(bounds, tmp_path):
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as processes:
        assert bounds(processes) == bounds()
        assert bounds(Watched(processes, GREETINGS + 5, tmp_path / "died")) == bounds()
    assert (tmp_path / "died").exists()


def test_dask(cluster, bounds, tmp_path):
    assert bounds(cluster.get_executor()) == bounds()
    assert bounds(Watched(cluster.get_executor(), GREETINGS + 5, tmp_path / "died")) == bounds()
    assert (tmp_path / "died").exists()
    for name in ("price_coope_T3", "gsip_design_centre_disc"):
        expected = answer(PROBLEMS[name].build())
        assert answer(PROBLEMS[name].build(), cluster.get_executor()) == pytest.approx(expected)
    solve(m := rope.build(**ROPE))
    spread = ro.validate(m, samples=200, executor=cluster.get_executor())
    assert spread.max_violation == pytest.approx(ro.validate(m, samples=200).max_violation)


def test_every_dask_worker_is_started(cluster):
    from distributed import get_task_stream

    pool = Pool(cluster.get_executor())
    with get_task_stream(cluster) as stream:
        while not pool.is_ready():
            time.sleep(0.01)
    assert sum("greet" in str(task["key"]) for task in stream.data) == GREETINGS


def test_shared_data_goes_with_few_tasks(cluster):
    watched, shared = Watched(cluster.get_executor()), list(range(10_000))
    assert Pool(watched).map(operator.getitem, shared, range(40)) == shared[:40]
    assert 0 < sum(size > 10_000 for size in watched.sizes) <= 16


def _doubled(_, item):
    return 2 * item


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The only place for temporary files."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


def is_doubled(pool, count=2 * parallel.WINDOW):
    items = np.arange(count)[:, None] + np.zeros(parcels.LARGE // 8)
    return (np.array(list(pool.stream(_doubled, items[:2], items))) == 2 * items).all()


def test_large_tasks_go_through_files(cluster, folder):
    watched = Watched(cluster.get_executor())
    assert is_doubled(Pool(watched)) and max(watched.sizes) < 2000
    assert not list(folder.iterdir())


def test_large_shared_data_goes_through_a_file(cluster, folder):
    watched, shared = Watched(cluster.get_executor()), np.arange(parcels.LARGE)
    assert Pool(watched).map(operator.getitem, shared, range(9)) == list(range(9))
    assert max(watched.sizes) < 2000 and not list(folder.iterdir())


@pytest.mark.parametrize(("fewest", "tasks"), [(16, 0), (256, 4)])
def test_only_a_scan_of_many_points_goes_to_the_workers(monkeypatch, fewest, tasks):
    """Each worker must factorise the equations anew, however costly a point is."""
    monkeypatch.setattr(scan, "WORTH_SENDING", 0)
    problem = Problem(formulate(rope.build(**ROPE)))
    (family,) = (family for family in problem.families if not family.is_nominal)
    center = problem.anchor(family, problem.with_states(problem.values))
    effort = scan.Effort(0, fewest, fewest)
    with ThreadPoolExecutor(1) as thread:
        shared = scan.Scan(center, effort, 0, Pool(watched := Watched(thread)))
    assert len(watched.sizes) == tasks
    assert shared.H == pytest.approx(scan.Scan(center, effort, 0).H, abs=1e-9)


@pytest.mark.parametrize("unread", ["items", "results"])
def test_workers_that_do_not_share_the_files(folder, monkeypatch, unread):
    def unpacked(sent, read=parcels.unpacked):
        is_main = threading.current_thread() is threading.main_thread()
        if isinstance(sent, parcels.Parcel) and is_main == (unread == "results"):
            raise FileNotFoundError(sent.path)
        return read(sent)

    monkeypatch.setattr(parcels, "unpacked", unpacked)
    with ThreadPoolExecutor(2) as threads:
        pool = Pool(watched := Watched(threads))
        assert is_doubled(pool)
        watched.sizes.clear()
        assert is_doubled(pool, 5) and min(watched.sizes) > parcels.LARGE
    assert not list(folder.iterdir())


def test_no_place_for_files(folder):
    folder.rmdir()
    with ThreadPoolExecutor(2) as threads:
        assert is_doubled(Pool(Watched(threads)))


def test_a_stream_that_is_given_up_takes_no_more_items(folder):
    items = iter(np.zeros((100, parcels.LARGE // 8)))
    with ThreadPoolExecutor(2) as threads:
        stream = Pool(Watched(threads)).stream(_doubled, None, items)
        next(stream)
        stream.close()
    assert len(list(items)) == 100 - parallel.WINDOW


def _blas_threads(*_):
    return max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")


def test_workers_do_not_compete_with_threads_of_their_own(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        assert Pool(executor).map(_blas_threads, None, range(2)) == [1, 1]


def _page_faults(size, _):
    import resource

    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        np.ones(size)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="a setting of glibc")
def test_a_dask_worker_reuses_the_memory_of_temporary_arrays(cluster):
    """An array has 256 pages, so that 100 new ones take 25,600 faults."""
    assert max(Pool(cluster.get_executor()).map(_page_faults, 2**17, range(2))) < 2560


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
