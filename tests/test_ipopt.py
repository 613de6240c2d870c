"""A real Ipopt executable as the subsolver. CI installs one; elsewhere these tests may skip."""

import os
import shutil
import subprocess

import pyomo.environ as pyo
import pytest
from modelling import near, parabola, solve

from pyomo_robust.examples import flowsheet, reactor, rope


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """Puts that Ipopt on PATH, and gives a function that counts the models it has been given."""
    wanted = os.environ.get("IPOPT_EXECUTABLE")
    if not (ipopt := shutil.which(wanted or "ipopt")):
        (pytest.fail if wanted else pytest.skip)(f"needs the executable {wanted or 'ipopt'}")
    assert subprocess.check_output([ipopt, "--version"], text=True).startswith("Ipopt")
    log, wrapper = tmp_path / "calls", tmp_path / "ipopt"
    log.touch()
    wrapper.write_text(f'#!/bin/sh\necho "$@" >> "{log}"\nexec "{ipopt}" "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    return lambda: log.read_text().count("-AMPL")


@pytest.mark.parametrize(
    ("build", "optimum"), [(parabola, 1.25), (reactor.build, 10064.11), (rope.build, 0.0771869)]
)
def test_it_solves_the_subproblems(calls, build, optimum):
    history = solve(build(), subsolver="ipopt").history
    assert history[-1].objective == pytest.approx(optimum, rel=1e-5)
    assert calls() >= len(history) - 1 > 0


def test_the_idaes_flowsheet_against_a_simulation_of_its_corners(calls):
    m, plain = flowsheet.build(), flowsheet.nominal_model()
    solve(m, subsolver="ipopt")
    assert calls()
    for chosen, variable in zip(flowsheet.decisions(m), flowsheet.decisions(plain)):
        variable.fix(chosen.value)
    plain.fs.conversion.deactivate()
    plain.fs.warmest.deactivate()
    temperature, rate = flowsheet.uncertain(plain)
    temperature.bounds = (None, None)
    usual, slacks = (pyo.value(temperature), pyo.value(rate)), []
    for sign, limit in ((-1, plain.fs.conversion), (1, plain.fs.warmest)):
        temperature.set_value(usual[0] + 3 * sign)
        rate.set_value(usual[1] * (1 + 0.1 * sign))
        pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(plain))
        slacks.append(limit.slack())
    assert min(slacks) == near(0)
