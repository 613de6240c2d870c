"""What a user reads: right plurals, and no rounding noise."""

import pyomo.environ as pyo

import pyomo_robust as ro
from pyomo_robust.examples import paper


def solve(m, **options):
    return pyo.SolverFactory("scbp").solve(m, **options)


def test_a_result_shows_a_tight_constraint_as_zero():
    m = paper.parabola()
    assert repr(solve(m).robust[m.above]).startswith("RobustResult(above: value=0, bound=")
    assert "w[1]=0, w[2]=-1" in solve(paper.example_104()).robust.summary()


def test_a_small_parameter_is_not_taken_for_noise():
    m = pyo.ConcreteModel()
    m.w = pyo.Param([1, 2], initialize=0, mutable=True)
    box = ro.Box(m.w, half_width=[1e-12, 1e3])
    m.c = ro.RobustConstraint(expr=1e12 * m.w[1] + m.w[2] <= 0, uncertainty=box)
    assert "w[1]=1e-12, w[2]=1000" in ro.analyze(m).summary()


def test_one_iteration_is_singular():
    assert "limit of 1 iteration was" in solve(paper.parabola(), max_iter=1).solver.message


def test_the_table_of_a_sweep():
    m = paper.parabola()
    m.x[2].setub(2)
    price = ro.sweep(m, [0, 1, 2])
    _, *lines, note = price.summary().splitlines()
    assert [sorted(line.split()) for line in lines] == [
        ["0", "0", "0", "0", "optimal"],
        ["0", "1", "1.25", "1.25", "optimal"],
        ["-", "-", "-", "2", "infeasible"],
    ]
    assert "at the scale 2. The model is infeasible" in note
    assert "and 1 more scale\n" in price.summary(rows=2)


def test_a_rule_is_printed_without_its_noise():
    m = pyo.ConcreteModel()
    m.u, m.p = pyo.Var(), pyo.Param([1, 2, 3], initialize=0, mutable=True)
    terms = {(): 1 / 3, (0,): 1e-40, (1,): -2.0, (2,): 1e-12, (0, 1): 0.5}
    rule = ro.DecisionRule(m.u, tuple(m.p.values()), (10.0, -1.0, 0.0), terms)
    assert str(rule) == "u = 0.333333 - 2*(p[2] + 1) + 1e-12*p[3] + 0.5*(p[1] - 10)*(p[2] + 1)"
