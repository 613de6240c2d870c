"""Pyomo's other tools do not lose the uncertainty in silence."""

import pyomo.environ as pyo
import pytest
from modelling import bare, near, solve, tank
from pyomo.gdp import Disjunct, Disjunction
from pyomo.util.subsystems import create_subsystem_block

import pyomo_robust as ro


def apply(name, m, **options):
    pyo.TransformationFactory(name).apply_to(m, **options)


def site():
    """`tank` in a block, beside another block. The parameter belongs to the whole."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=2, mutable=True)
    m.U = ro.Box(m.p, 1, 3)
    m.unit = pyo.Block([1, 2])
    for unit in m.unit.values():
        unit.x, unit.y = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(bounds=(None, 6))
        unit.balance = pyo.Constraint(expr=unit.y == m.p * unit.x)
    m.unit[1].gain = pyo.Objective(expr=m.unit[1].x, sense=pyo.maximize)
    return m, m.unit[1]


def test_one_block_keeps_the_marks_and_the_decisions_of_the_whole(caplog):
    m, unit = site()
    ro.robustify(m, m.U, decisions=m.unit[:].x)
    assert solve(unit).robust[unit.y].worst_case[m.p] == near(3)
    assert unit.x.value == near(2) and m.unit[2].x.value == 1 and not caplog.text


def test_one_block_keeps_its_decision_rules():
    m, unit = site()
    unit.y.setlb(2.5)
    unit.x.setub(None)
    m.unit[2].deactivate()
    unit.balance.set_value(unit.y == m.p + unit.x)
    ro.robustify(m, m.U, decisions=[], adjustable=unit.x)
    for top in (6, 7):
        unit.y.setub(top)
        solve(unit)
        assert ro.decision_rule(unit.x)([3]) == near(top - 3)


def test_a_block_of_references_keeps_the_marks():
    m, unit = site()
    ro.robustify(m, m.U, decisions=m.unit[:].x)
    part = create_subsystem_block([unit.balance], [unit.x, unit.y])
    part.gain = pyo.Objective(expr=unit.x, sense=pyo.maximize)
    solve(part)
    assert unit.x.value == near(2)


def test_the_clone_of_one_block_is_warned_of(caplog):
    m, unit = site()
    ro.robustify(m, m.U, decisions=m.unit[:].x)
    solve(unit.clone())
    assert "has none of its marks" in caplog.text


def either(first=lambda m: m.p * m.x <= 12, second=lambda m: m.x + m.p <= 8):
    """With the defaults, the robust x is max(12 / 3, 8 - 3) = 5, and the nominal one 6."""
    m = bare()
    m.way = Disjunct([1, 2])
    m.way[1].limit = pyo.Constraint(expr=first(m))
    m.way[2].limit = pyo.Constraint(expr=second(m))
    m.choice = Disjunction(expr=list(m.way.values()))
    return m


@pytest.mark.parametrize("marked_first", [False, True])
def test_hull_is_refused(marked_first):
    m = either()
    with pytest.raises(ro.RobustModelError, match=r"gdp.hull.*'way\[1\].limit'"):
        if marked_first:
            ro.robustify(m, m.U)
        apply("gdp.hull", m)
        solve(m) if marked_first else ro.robustify(m, m.U)


def test_hull_of_certain_constraints_is_exact(caplog):
    m = either(lambda m: m.x <= 1, lambda m: (3, m.x, 7))
    m.limit = pyo.Constraint(expr=m.p * m.x <= 15)
    apply("gdp.hull", m)
    solve(ro.robustify(m, m.U))
    assert m.x.value == near(5) and not caplog.text


def test_an_estimated_big_m_is_warned_of(caplog):
    m = either()
    apply("gdp.bigm", m)
    solve(ro.robustify(m, m.U))
    assert "'way[1].limit'" in caplog.text and "bigM=" in caplog.text


@pytest.mark.parametrize("marked_first", [False, True])
def test_a_given_big_m_is_exact(marked_first, caplog):
    m = either()
    if marked_first:
        ro.robustify(m, m.U)
    apply("gdp.bigm", m, bigM=100)
    solve(m if marked_first else ro.robustify(m, m.U))
    assert m.x.value == near(5) and not caplog.text


@pytest.mark.parametrize("explicit", [False, True])
def test_marks_inside_a_disjunct_outlive_fixing_the_choice(explicit):
    m = either()
    if explicit:
        m.way[1].limit.deactivate()
        m.way[1].safe = ro.RobustConstraint(expr=m.p * m.x <= 12, uncertainty=m.U)
    else:
        ro.robustify(m, m.U)
    m.way[1].indicator_var.fix(True)
    m.way[2].indicator_var.fix(False)
    apply("gdp.fix_disjuncts", m)
    solve(m)
    assert m.x.value == near(4)


def test_the_nominal_model_has_plain_constraints_in_its_disjuncts():
    m = either(second=lambda m: m.x <= 1)
    m.way[1].safe = ro.RobustConstraint(expr=m.p * m.x <= 9, uncertainty=m.U)
    apply("robust.nominal", m)
    apply("gdp.bigm", m)
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == near(4.5)


def scaled(m, **factors):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for name, factor in factors.items():
        m.scaling_factor[m.component(name)] = factor
    return pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)


def test_scaling_an_uncertain_variable_is_warned_of(caplog):
    m = bare()
    m.q = pyo.Var(initialize=2)
    m.q.fix()
    m.V = ro.Box(m.q, 1, 3)
    m.limit = pyo.Constraint(expr=m.q * m.x <= 6)
    copy = scaled(m, q=10)
    solve(ro.robustify(copy, copy.V))
    assert "core.scale_model has changed the units of the uncertain 'q'" in caplog.text


def test_scaling_that_fixes_an_uncertain_bound_is_warned_of(caplog):
    m = tank()
    m.x.setub(m.p / 2)
    copy = scaled(m, x=10, limit=0.1)
    solve(ro.robustify(copy, copy.U, decisions=copy.x))
    assert "core.scale_model has turned every variable bound" in caplog.text


def curve(m, rule):
    m.y = pyo.Var()
    m.curve = pyo.Piecewise(
        m.y, m.x, pw_pts=[0, 4, 10], f_rule=rule, pw_constr_type="LB", pw_repn="CC"
    )


@pytest.mark.parametrize("read", [pyo.value, lambda p: p], ids=["value", "parameter"])
def test_a_piecewise_rule_that_reads_the_parameter_is_refused(read):
    m = bare()
    curve(m, lambda m, x: read(m.p) * x**2)
    m.limit = pyo.Constraint(expr=m.y <= 12)
    with pytest.raises(ro.RobustModelError, match="piecewise function 'curve'"):
        ro.robustify(m, m.U)
    assert m.p.value == 2


def test_the_parameter_may_be_applied_to_a_piecewise_result(caplog):
    m = bare()
    curve(m, lambda m, x: x**2)
    m.limit = pyo.Constraint(expr=m.p * m.y <= 12)
    solve(ro.robustify(m, m.U))
    assert m.x.value == near(1) and not caplog.text


def test_a_constraint_that_became_a_bound_is_warned_of(caplog):
    m = bare()
    m.limit = pyo.Constraint(expr=m.p * m.x <= 12)
    m.other = pyo.Constraint(expr=m.p * m.x**2 <= 300)
    apply("contrib.constraints_to_var_bounds", m)
    solve(ro.robustify(m, m.U))
    assert "'limit' holds an uncertain parameter and is deactivated" in caplog.text
    caplog.clear()
    m.limit.activate()
    m.x.setub(None)
    solve(m)
    assert m.x.value == near(4) and not caplog.text


@pytest.mark.parametrize("had_one", [False, True])
def test_an_objective_added_later_is_warned_of(had_one, caplog):
    m = bare()
    if not had_one:
        m.del_component(m.gain)
    ro.robustify(m, m.U, objective="worst_case")
    m.del_component("gain")
    m.miss = pyo.Objective(expr=(m.x - m.p**2) ** 2)
    solve(m)
    assert m.x.value == near(4) and "The objective 'miss'" in caplog.text
    caplog.clear()
    m.miss.deactivate()
    m.worst = ro.RobustObjective(expr=m.miss.expr, uncertainty=m.U)
    solve(m)
    assert m.x.value == near(5) and not caplog.text


def test_a_variable_fixed_outside_its_bounds_is_refused():
    m = bare()
    m.k = pyo.Var(within=pyo.NonNegativeReals)
    m.k.fix(-1, skip_validation=True)
    m.limit = pyo.Constraint(expr=m.p * m.x <= 9 + m.k)
    with pytest.raises(ro.RobustModelError, match="'k' is fixed at a value outside"):
        ro.robustify(m, m.U)
