"""The rope of the paper's section 5.1."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from executables import link_ipopt
from modelling import solve

from pyomo_robust.examples import rope

EXACT = 0.0771869
SMALL = {"springs": 3, "elements": 10, "points": 2}


def solved(options=None, **sizes):
    m = rope.build(**sizes)
    return m, solve(m, **(options or {}))


def vector(point, m):
    return np.array([point[w] for w in m.w.values()])


def controls(m):
    return [u.value for u in m.u.values()]


@pytest.mark.parametrize(
    "lambda_bar, cost, radii, guarantee",
    [
        (None, EXACT, [1, 1], "sampled"),
        (0.008, EXACT, [1, 1], "assumed"),
        (0.05, 0.0793262, [0.51, 0.24], "assumed"),
    ],
)
def test_reference_values(lambda_bar, cost, radii, guarantee):
    m, results = solved(lambda_bar=lambda_bar)
    assert pyo.value(m.cost) == pytest.approx(cost, rel=1e-5)
    found = [results.robust[m.reach], results.robust[m.speed]]
    assert [np.linalg.norm(vector(r.worst_case, m)) for r in found] == pytest.approx(
        radii, abs=0.01
    )
    assert [result.guarantee for result in found] == [guarantee] * 2
    assert guarantee in results.solver.message
    assert [w.value for w in m.w.values()] == [0] * 10

    assert len(results.history) <= 7
    last = results.history[-3:]
    assert [each.step_length for each in last] == [1, 1, 1]
    assert all(after.kkt < 0.05 * before.kkt for before, after in itertools.pairwise(last))


def test_an_integrator_confirms_both_limits():
    m, results = solved(elements=60)
    grid_error = 2e-5
    at_reach, at_speed = (vector(results.robust[c].worst_case, m) for c in (m.reach, m.speed))
    assert rope.simulate(controls(m), at_reach).reach == pytest.approx(5, abs=grid_error)
    assert rope.simulate(controls(m), at_speed).speed == pytest.approx(1, abs=grid_error)

    random = np.random.default_rng(0)
    near = [w + 0.1 * random.normal(size=10) for w in (at_reach, at_speed) for _ in range(3)]
    for w in [*near, *random.normal(size=(6, 10))]:
        end = rope.simulate(controls(m), w / np.linalg.norm(w), frames=1, tolerance=1e-8)
        assert end.reach >= 5 - grid_error and end.speed <= 1 + grid_error

    # The states that the solve leaves in the model are the nominal ones.
    nominal = rope.simulate(controls(m))
    assert m.position[10, 10, "x"].value == pytest.approx(nominal.reach, abs=grid_error)


@pytest.mark.parametrize(
    "sizes",
    [
        {"mass": 0.03},
        {"mass": 3},
        {"springs": 4, "elements": 13, "points": 2},
        {"springs": 4, "elements": 40, "scheme": "finite_difference"},
        {**SMALL, "path_limit": 1.0},
    ],
    ids=str,
)
def test_other_ropes_against_a_nominal_solver(sizes):
    """With the states of one worst case, the plain model must be on its limit there."""
    m, results = solved(**sizes)
    active = [result for result in results.robust.values() if result.value > -1e-6]
    assert active and all(result.bound <= 1e-6 for result in results.robust.values())
    plain = rope.nominal_model(**sizes)
    for constraint in (plain.reach, plain.speed, *getattr(plain, "path", {}).values()):
        constraint.deactivate()
    for k, u in m.u.items():
        plain.u[k].fix(u.value)
    plain.w.store_values(dict(zip(plain.w, vector(active[0].worst_case, m))))
    pyo.assert_optimal_termination(pyo.SolverFactory("scbp_ipopt").solve(plain))
    assert plain.find_component(active[0].component.name).slack() == pytest.approx(0, abs=1e-6)


def test_the_path_limit_holds_at_sampled_points():
    m, _ = solved(path_limit=1.05)
    assert pyo.value(m.cost) > EXACT * 1.01
    random = np.random.default_rng(1)
    for w in [np.ones(10), -np.ones(10), *random.normal(size=(4, 10))]:
        path = rope.simulate(controls(m), w / np.linalg.norm(w), frames=2, tolerance=1e-7)
        assert path.velocities[:, -1, 0].max() <= 1.05 + 2e-3


@pytest.mark.parametrize(
    "options", [{"hessian": "bfgs"}, {"subsolver": "ipopt"}, {"subsolver": "gurobi"}], ids=str
)
def test_other_options(options):
    m, _ = solved(options)
    assert pyo.value(m.cost) == pytest.approx(EXACT, rel=1e-5)


def test_the_ipopt_executable_as_subsolver(tmp_path, monkeypatch):
    link_ipopt(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    m, _ = solved({"subsolver": "ipopt"})
    assert pyo.value(m.cost) == pytest.approx(EXACT, rel=1e-5)


def test_without_start_values():
    expected, _ = solved(**SMALL)
    m = rope.build(**SMALL)
    for variable in m.component_data_objects(pyo.Var):
        if not variable.fixed:
            variable.set_value(None)
    pyo.assert_optimal_termination(pyo.SolverFactory("scbp").solve(m))
    assert pyo.value(m.cost) == pytest.approx(pyo.value(expected.cost), rel=1e-6)


def test_a_curvature_bound_that_is_too_small():
    m = rope.build(lambda_bar=0.002)
    results = pyo.SolverFactory("scbp").solve(m)
    assert not pyo.check_optimal_termination(results)
    assert "too small" in results.solver.message and controls(m) == [0] * 10


def test_the_command_prints_log_cost_and_worst_cases(capsys):
    rope.main([])
    printed = capsys.readouterr().out
    assert "kkt" in printed and "Robust cost: 0.0771869" in printed
    assert "Worst case of reach" in printed and "Worst case of speed" in printed


def test_a_second_solve_sees_changes_in_limits_and_in_dynamics():
    def changed(m, distance, softer):
        m.reach.set_value(m.position[10, 3, "x"] >= distance)
        m.w[1] = softer  # the nominal point, and with it the centre of the ball
        solve(m)
        return pyo.value(m.cost)

    m, _ = solved(**SMALL)
    for change in ((5.2, 0.0), (5.2, -0.5), (4.9, -0.5)):
        assert changed(m, *change) == pytest.approx(changed(rope.build(**SMALL), *change), rel=1e-7)
