"""Ctrl-C, the clock and other threads, while a subsolver runs."""

import io
import logging
import signal
import subprocess
import sys
import threading

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_robust.numerics.conic import Cones, solve_conic
from pyomo_robust.numerics.interrupts import interrupts_kept
from pyomo_robust.numerics.programs import LinearProgram
from pyomo_robust.status import Clock, Stop
from pyomo_robust.subsolvers import choose
from pyomo_robust.subsolvers.quiet import silence


def valley():
    """Rosenbrock's chain, on which Ipopt takes thousands of iterations."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(3000), initialize=-1.2)
    terms = (100 * (x[k + 1] - x[k] ** 2) ** 2 + (1 - x[k]) ** 2 for k in range(2999))
    m.cost = pyo.Objective(expr=sum(terms))
    return m


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that signals")
def test_ctrl_c_inside_ipopt_is_raised():
    m, solver = valley(), choose("scbp_ipopt")

    def interrupt(_, frame):
        if frame.f_code.co_filename.endswith("casadi.py") and frame.f_code.co_name == "call":
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
        with pytest.raises(KeyboardInterrupt):
            solver.solve(m)
        assert signal.getsignal(signal.SIGALRM) is interrupt
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert m.x[0].value == -1.2


def test_an_interrupt_that_is_turned_into_another_error_is_raised():
    with pytest.raises(KeyboardInterrupt), interrupts_kept():
        try:
            signal.raise_signal(signal.SIGINT)
        except BaseException as error:
            raise RuntimeError from error


def test_ctrl_c_while_output_is_redirected_leaves_the_streams_as_they_were(monkeypatch):
    class Interrupted(io.StringIO):
        def flush(self):
            flushes.append(True)
            if len(flushes) == 1:
                signal.raise_signal(signal.SIGINT)

    flushes, stream, reached = [], Interrupted(), []
    monkeypatch.setattr(sys, "stdout", stream)
    with pytest.raises(KeyboardInterrupt), silence():
        reached.append(True)
    assert reached and sys.stdout is stream


def test_solvers_read_the_running_clock():
    m = valley()
    with Clock(0.3).running():
        assert choose("scbp_ipopt").solve(m).status == "time_limit"
        with pytest.raises(Stop):
            solve_conic(None, -np.ones(1), np.ones((1, 1)), np.ones(1), Cones(0, 1))
        with pytest.raises(Stop):
            LinearProgram(np.ones((1, 1)), np.ones(1), -np.ones(1), np.ones(1)).maximize(np.ones(1))


def test_waiting_for_another_thread_ends_at_the_limit_and_its_warnings_are_heard(caplog):
    def other():
        with pytest.raises(Stop), Clock(0.01).running(), silence():
            pass
        logging.getLogger("pyomo.robust").warning("heard")

    with silence():
        logging.getLogger("pyomo.core").warning("dropped")
        thread = threading.Thread(target=other)
        thread.start()
        thread.join()
    assert caplog.messages == ["heard"]


THREADS = """
from concurrent.futures import ThreadPoolExecutor
import pyomo.environ as pyo
from pyomo_robust.subsolvers import choose

def solve(cap):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 99), within=pyo.Integers if cap % 3 else pyo.Reals)
    m.most, m.limit = pyo.Objective(expr=-m.x), pyo.Constraint(expr=2 * m.x <= 2 * cap)
    choose("highs" if cap % 3 else "scbp_ipopt").solve(m)
    return round(m.x.value)

with ThreadPoolExecutor(3) as pool:
    print(list(pool.map(solve, range(18))))
"""


def test_threads_share_the_solvers():
    run = subprocess.run([sys.executable, "-c", THREADS], capture_output=True, timeout=120)
    assert run.stdout.decode().strip() == str(list(range(18)))
