"""The option `start`."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import near, parabola, solve

import pyomo_robust as ro
from pyomo_robust.examples.sip import PROBLEMS
from pyomo_robust.solver import starts


def pooling():
    """Two crudes meet in a pool, which feeds two products. Doing nothing is a local optimum.

    The best plan sells 200 of the fine product, blended from the sweet crude and the direct one.
    With the direct one's sulphur at 2.1, that takes a share s with s + 2.1 (1 - s) = 1.5.
    """
    m = pyo.ConcreteModel()
    m.sulphur = pyo.Param(initialize=2, mutable=True)
    m.sour, m.sweet = (pyo.Var(bounds=(0, 300), initialize=0) for _ in range(2))
    m.pooled, m.direct = (pyo.Var([0, 1], bounds=(0, 200), initialize=0) for _ in range(2))
    m.quality = pyo.Var(bounds=(0, 10), initialize=10)
    m.mass = pyo.Constraint(expr=m.sour + m.sweet == m.pooled[0] + m.pooled[1])
    m.blend = pyo.Constraint(expr=3 * m.sour + m.sweet == m.quality * sum(m.pooled.values()))
    sold = [m.pooled[k] + m.direct[k] for k in (0, 1)]
    m.demand = pyo.Constraint([0, 1], rule=lambda m, k: sold[k] <= (100, 200)[k])
    m.limit = pyo.Constraint(
        [0, 1],
        rule=lambda m, k: (
            m.quality * m.pooled[k] + m.sulphur * m.direct[k] <= (2.5, 1.5)[k] * sold[k]
        ),
    )
    bought = 6 * m.sour + 16 * m.sweet + 10 * sum(m.direct.values())
    m.profit = pyo.Objective(expr=9 * sold[0] + 15 * sold[1] - bought, sense=pyo.maximize)
    return ro.robustify(m, ro.Box(m.sulphur, half_width=0.1))


SHARE = 0.6 / 1.1
BEST_PROFIT = 200 * (15 - 16 * SHARE - 10 * (1 - SHARE))


def two_ways(start, penalty):
    """x may lie on either side of a barrier. Nominally the right side is the only optimum near 0.

    The robust limits are x ≤ -1 - penalty[0] or x ≥ 1 + penalty[1], and the cost is x².
    """
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(initialize=start, bounds=(-9, 9)), pyo.Param(initialize=0, mutable=True)
    m.cost = pyo.Objective(expr=m.x**2)
    m.out = pyo.Constraint(expr=(m.x + 1 + penalty[0] * m.w) * (m.x - 1 - penalty[1] * m.w) >= 0)
    return ro.robustify(m, ro.Box(m.w, 0, 1))


def nominal_optimum_at(monkeypatch, *point):
    """Let Ipopt start elsewhere, so that the test does not rest on the path that it takes."""

    def solved(nominal):
        program = nominal.program
        return starts.Ipopt(program).solve(np.array(point, float), program.lower, program.upper)

    monkeypatch.setattr(starts, "_solved", solved)


@pytest.mark.parametrize("start", ["auto", "nominal"])
def test_the_nominal_optimum_leads_out_of_a_poor_one(start):
    solve(m := pooling(), start=start)
    assert m.profit() == near(BEST_PROFIT)


@pytest.mark.parametrize(
    ("penalty", "start", "expected"),
    [
        ((0.5, 0.2), "auto", 1.2),
        ((0.2, 0.5), "auto", -1.2),
        ((0.3, 0.3), "auto", -1.3),
        ((0.5, 0.2), "given", -1.5),
        ((0.2, 0.5), "nominal", 1.5),
    ],
    ids=["second is better", "first is better", "tie", "given", "nominal"],
)
def test_the_better_run_is_returned_with_its_history(monkeypatch, penalty, start, expected):
    nominal_optimum_at(monkeypatch, 3)
    results = solve(m := two_ways(-3, penalty), start=start)
    assert m.x.value == near(expected)
    assert all(step.decisions[m.x] * expected > 0 for step in results.history)
    assert ("nominal optimum" in results.solver.message) == (expected == 1.2)


@pytest.mark.parametrize("start", ["auto", "nominal"])
def test_the_second_run_keeps_the_branch_of_the_states(monkeypatch, start):
    """On the root y = -√(x + w) the cost is least at x = 1; the other root would be cheaper."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 4), initialize=2), pyo.Var(initialize=-1.4)
    m.w = pyo.Param(initialize=0, mutable=True)
    m.root = pyo.Constraint(expr=m.y**2 == m.x + m.w)
    m.limit = pyo.Constraint(expr=m.y <= 3)
    m.cost = pyo.Objective(expr=-m.y)
    ro.robustify(m, ro.Box(m.w, half_width=0.5), decisions=m.x)
    nominal_optimum_at(monkeypatch, 4, 2)
    solve(m, start=start)
    assert (m.x.value, m.y.value) == near((1, -1))


def test_convex_and_large_models_get_no_second_run(monkeypatch):
    calls = []
    monkeypatch.setattr(starts, "_solved", lambda *_, f=starts._solved: calls.append(1) or f(*_))
    solve(parabola())
    assert not calls
    solve(two_ways(3, (0.2, 0.2)))
    assert len(calls) == 1
    monkeypatch.setattr(starts, "MOST_VARIABLES", 0)
    solve(two_ways(3, (0.2, 0.2)))
    assert len(calls) == 1


def test_no_run_is_spent_on_a_start_that_leads_to_the_first_design():
    solve(two_ways(3, (0.5, 0.5)), tee=(log := io.StringIO()))
    assert "Another run" not in log.getvalue()


def test_no_run_is_spent_on_a_gain_that_only_a_violation_buys():
    """The row asks for x² ≤ 0 at w = 0. Ipopt allows it 1e-8, which is worth 5e-5 of the cost."""
    solve(PROBLEMS["watson_1"].build(), tee=(log := io.StringIO()))
    assert "Another run" not in log.getvalue()


def test_a_nominal_start_without_a_nominal_optimum_says_so():
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(initialize=1), pyo.Param(initialize=0, mutable=True)
    m.cost = pyo.Objective(expr=-m.x)
    m.limit = ro.RobustConstraint(expr=m.w**2 * m.x <= 1, uncertainty=ro.Box(m.w, -1, 1))
    results = pyo.SolverFactory("scbp").solve(m, start="nominal")
    assert "start='given'" in results.solver.message and m.x.value == 1
    solve(m)
    assert m.x.value == near(1)
