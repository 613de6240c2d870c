"""Each remedy that a message gives leads to the right answer."""

import math

import pyomo.environ as pyo
import pytest
from modelling import bare, near, solve, tank
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import pyomo_robust as ro


def told(m, remedy, **arguments):
    """`robustify` refuses the model, and says this."""
    with pytest.raises(ro.RobustModelError) as caught:
        ro.robustify(m, m.U, **arguments)
    assert remedy in str(caught.value)


def applying(m, transformation, options=None, **arguments):
    told(m, f"'{transformation}'", **arguments)
    pyo.TransformationFactory(transformation).apply_to(m, **(options or {}))
    return best(m, **arguments)


def best(m, **arguments):
    solve(ro.robustify(m, m.U, **arguments))
    return m.x.value


def test_complementarity_among_decisions():
    m = tank()
    m.z = pyo.Var(bounds=(0, 1), initialize=0)
    m.gain.expr += m.z
    m.one = Complementarity(expr=complements(m.x >= 0, m.z >= 0))
    assert applying(m, "mpec.simple_nonlinear", decisions=[m.x, m.z]) == near(2)
    assert m.z.value == near(0)


def test_complementarity_that_determines_a_state():
    """A vessel holds 4 and spills the rest. At most 2 may spill, so 3 x = 6."""
    m = bare()
    m.held, m.spilt = pyo.Var(initialize=1), pyo.Var(bounds=(None, 2), initialize=1)
    m.balance = pyo.Constraint(expr=m.held + m.spilt == m.p * m.x)
    a, b = m.spilt, 4 - m.held
    m.brim = Complementarity(expr=complements(a >= 0, b >= 0))
    remedy = "a + b == sqrt(a**2 + b**2 + 1e-8)"
    told(m, remedy, decisions=m.x)
    other = pyo.TransformationFactory("mpec.simple_nonlinear").create_using(m)
    told(other, remedy, decisions=other.x)

    m.brim.deactivate()
    m.smooth = pyo.Constraint(expr=a + b == pyo.sqrt(a**2 + b**2 + 1e-8))
    assert best(m, decisions=m.x) == near(2)


def test_logical_constraint():
    m = bare()
    m.on = pyo.BooleanVar([1, 2])
    m.pump = pyo.Var([1, 2], within=pyo.Binary)
    for k in m.on:
        m.on[k].associate_binary_var(m.pump[k])
    m.one = pyo.LogicalConstraint(expr=pyo.atmost(1, m.on))
    m.limit = pyo.Constraint(expr=m.p * m.x <= 3 * m.pump[1] + 6 * m.pump[2])
    assert applying(m, "core.logical_to_linear") == near(2)


def two_ways():
    """The robust x is max(12 / 3, 8 - 3) = 5."""
    m = bare()
    m.choice = Disjunction(expr=[[m.p * m.x <= 12], [m.x + m.p <= 8]])
    return m


def test_a_disjunction_is_kept_in_place_of_its_hull():
    m = two_ways()
    told(
        pyo.TransformationFactory("gdp.hull").create_using(m), "Leave the Disjunction as it stands"
    )
    assert best(m) == near(5)


@pytest.mark.parametrize(("remedy", "x"), [("gdp.fix_disjuncts", 4), ("gdp.bigm", 5)])
def test_a_disjunction_in_a_transformation(remedy, x):
    m, counterpart = two_ways(), pyo.TransformationFactory("robust.counterpart")
    ro.robustify(m, m.U)
    with pytest.raises(ro.RobustModelError, match=remedy):
        counterpart.apply_to(m)
    for disjunct, holds in zip(m.choice.disjuncts, (True, False)):
        disjunct.indicator_var.value = holds
    pyo.TransformationFactory(remedy).apply_to(m, **({"bigM": 30} if "bigm" in remedy else {}))
    counterpart.apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == near(x)


def test_logic_among_disjuncts():
    m = two_ways()
    first, second = (disjunct.indicator_var for disjunct in m.choice.disjuncts)
    m.rule = pyo.LogicalConstraint(expr=second.implies(first))
    ro.robustify(m, m.U)
    with pytest.raises(ro.RobustModelError, match="core.logical_to_linear"):
        solve(m)
    pyo.TransformationFactory("core.logical_to_linear").apply_to(m)
    solve(m)
    assert m.x.value == near(4)


def test_arc():
    m = tank()
    m.z = pyo.Var(bounds=(None, 3))
    m.outlet, m.inlet = Port(initialize={"flow": m.y}), Port(initialize={"flow": m.z})
    m.pipe = Arc(source=m.outlet, destination=m.inlet)
    told(m, "'network.expand_arcs'", decisions=m.x)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    assert best(m, decisions=m.x) == near(1)


@pytest.mark.parametrize("scheme", ["dae.collocation", "dae.finite_difference"])
def test_derivative_and_integral(scheme):
    """The level is p x t, and its integral over [0, 1] is p x / 2."""
    m = bare()
    m.t = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t, initialize=0)
    m.rate = DerivativeVar(m.level)
    m.level[0].fix()
    m.fill = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.p * m.x)
    m.area = Integral(m.t, rule=lambda m, t: m.level[t])
    m.limit = pyo.Constraint(expr=m.area <= 6)
    ro.robustify(m, m.U, decisions=m.x)
    with pytest.raises(ro.RobustModelError, match=scheme):
        solve(m)
    pyo.TransformationFactory(scheme).apply_to(m, nfe=3)
    solve(m)
    assert m.x.value == near(4)


def test_special_ordered_set():
    m = bare()
    m.z = pyo.Var([1, 2], bounds=(0, 6))
    m.limit = pyo.Constraint(expr=m.p * m.x <= m.z[1] + 2 * m.z[2])
    m.one = pyo.SOSConstraint(var=m.z, sos=1)
    told(m, "binary variables")
    m.one.deactivate()
    m.first = pyo.Var(within=pyo.Binary)
    m.pick = pyo.Constraint([1, 2], rule={1: m.z[1] <= 6 * m.first, 2: m.z[2] <= 6 - 6 * m.first})
    assert best(m) == near(4)


def test_domain_with_gaps():
    m = tank()
    m.x.domain = pyo.Set(initialize=[1, 1.5, 4])
    told(m, "binary variables", decisions=m.x)
    m.x.domain = pyo.Reals
    m.pick = pyo.Var([1, 1.5, 4], within=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.pick.values()) == 1)
    m.size = pyo.Constraint(expr=m.x == sum(k * m.pick[k] for k in m.pick))
    told(m, "List it in Decisions", decisions=m.x)
    assert best(m, decisions=[m.x, m.pick]) == near(1.5)


def test_a_condition_as_several_constraints():
    m = bare()
    m.limit = pyo.Constraint(expr=pyo.Expr_if(m.p >= 2, m.p, 2) * m.x <= 6)
    told(m, "several constraints")
    m.limit.deactivate()
    m.both = pyo.Constraint([1, 2], rule={1: m.p * m.x <= 6, 2: 2 * m.x <= 6})
    assert best(m) == near(2)


def test_several_objectives():
    m = tank()
    m.other = pyo.Objective(expr=m.x)
    told(m, "Deactivate all but one", decisions=m.x)
    m.other.deactivate()
    assert best(m, decisions=m.x) == near(2)


def test_an_equality_too_many():
    m = tank()
    m.target = pyo.Constraint(expr=m.y == 3)
    told(m, "an inequality with a tolerance", decisions=m.x)
    m.target.set_value((1, m.y, 4.5))
    assert best(m, decisions=m.x) == near(1.5)


def test_an_equation_too_few():
    m = tank()
    m.bypass = pyo.Var(bounds=(0, 3))
    m.balance.set_value(m.y == m.p * m.x - m.bypass)
    told(m, "List what is free to choose in Decisions", decisions=m.x)
    assert best(m, decisions=[m.x, m.bypass]) == near(3)


@pytest.mark.parametrize("remedy", ["decisions=", "Scenarios"])
def test_an_equality_that_is_no_polynomial(remedy):
    m = tank()
    m.balance.set_value(m.y == pyo.exp(m.p) * m.x)
    told(m, remedy)
    if remedy == "Scenarios":
        m.U = ro.Scenarios(m.p, [[3]])
    decisions = m.x if remedy == "decisions=" else [m.x, m.y]
    assert best(m, decisions=decisions) == near(6 / math.exp(3))


def test_a_param_that_hides_an_expression():
    m = bare()
    m.q = pyo.Param(initialize=0, mutable=True, within=pyo.Any)
    m.q.set_value(2 * m.p)
    m.limit = pyo.Constraint(expr=m.q * m.x <= 6)
    told(m, "Make it an Expression")
    m.twice = pyo.Expression(expr=2 * m.p)
    m.limit.set_value(m.twice * m.x <= 6)
    assert best(m) == near(1)


def test_a_second_set_goes_in_a_product():
    m = tank()
    m.q = pyo.Param(initialize=6, mutable=True)
    m.limit.set_value(m.y <= m.q)
    ro.robustify(m, m.U, decisions=m.x)
    other = ro.Box(m.q, 3, 9)
    with pytest.raises(ro.RobustModelError, match=r"Delete that block .* a \* b"):
        ro.robustify(m, other, decisions=m.x)
    m.del_component(m.robust)
    solve(ro.robustify(m, m.U * other, decisions=m.x))
    assert m.x.value == near(1)


@pytest.mark.parametrize(("remedy", "x"), [("robust.nominal", 3), ("robust.counterpart", 2)])
def test_another_solver(remedy, x):
    m = bare()
    m.limit = ro.RobustConstraint(expr=m.p * m.x <= 6, uncertainty=m.U)
    with pytest.raises(ro.RobustModelError, match=remedy):
        pyo.SolverFactory("highs").solve(m)
    pyo.TransformationFactory(remedy).apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == near(x)


def test_a_row_without_an_exact_counterpart():
    """(2 + t)² x ≤ 9 at t = 1, which the linearisation meets exactly: 4 + 4 + 1."""
    m = bare()
    m.limit = ro.RobustConstraint(expr=m.p**2 * m.x <= 9, uncertainty=m.U)
    with pytest.raises(ro.RobustModelError, match="robust.linearize"):
        pyo.TransformationFactory("robust.counterpart").apply_to(m)
    m.x.setub(None)
    with pytest.raises(ro.RobustModelError, match="give lambda_bar"):
        pyo.TransformationFactory("robust.linearize").apply_to(m)
    pyo.TransformationFactory("robust.linearize").apply_to(m, lambda_bar=m.x)
    solve(m)
    assert m.x.value == near(1)
