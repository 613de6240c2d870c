"""The robust components work where Pyomo's own do, and no other solver reads them."""

import copy
import io
import math
import pickle

import pyomo.environ as pyo
import pytest
from modelling import bare, near, parabola, printed, routes, solve, tank
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_robust as ro


def several():
    m = bare()
    m.del_component(m.gain)
    m.I = pyo.RangeSet(3)
    m.z = pyo.Var(m.I, bounds=(0, 10), initialize=1)
    m.total = pyo.Objective(expr=sum(m.z.values()), sense=pyo.maximize)
    return m


def values(variable):
    return [each.value for each in variable.values()]


@routes
@pytest.mark.parametrize(
    "relation",
    [
        lambda m: m.p * m.x <= 6,
        lambda m: 6 >= m.p * m.x,
        lambda m: m.x <= 6 / m.p,
        lambda m: (None, m.p * m.x, 6),
        lambda m: (-6, -m.p * m.x, None),
        lambda m: (1, m.p * m.x, 6),
        lambda m: (-math.inf, m.p * m.x, 6),
        lambda m: pyo.inequality(m.p - 2, m.x, m.p + 1),
        lambda m: pyo.inequality(m.x, m.p * m.x + 1, m.x + 5),
    ],
)
def test_forms_of_a_relation(relation, counterpart):
    m = bare()
    m.c = ro.RobustConstraint(rule=relation, uncertainty=m.U)
    results = solve(m, counterpart)
    assert m.x.value == near(2)
    assert results.robust[m.c].value == near(0)


@routes
def test_indexed_by_decorator_with_skip_and_feasible(counterpart):
    m = several()

    @m.RobustConstraint(m.I, uncertainty=m.U)
    def c(m, i):
        return {1: m.p * m.z[1] <= 6, 2: pyo.Constraint.Skip, 3: ro.RobustConstraint.Feasible}[i]

    solve(m, counterpart)
    assert 2 not in m.c
    assert values(m.z) == near([2, 10, 10])


@routes
def test_infeasible_constant(counterpart):
    m = bare()
    m.c = ro.RobustConstraint(rule=lambda m: pyo.Constraint.Infeasible, uncertainty=m.U)
    results = pyo.SolverFactory("scbp").solve(m, counterpart=counterpart)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert m.x.value == 1


def test_scalar_skip_and_empty():
    m = bare()
    m.skipped = ro.RobustConstraint(rule=lambda m: pyo.Constraint.Skip, uncertainty=m.U)
    m.later = ro.RobustConstraint(uncertainty=m.U)
    assert "skipped : Size=0" in printed(m)
    solve(m)
    assert m.x.value == near(10)
    m.later = m.p * m.x <= 6
    solve(m)
    assert m.x.value == near(2)


def test_add_assign_set_value_delete_and_deactivate():
    m = several()
    m.c = ro.RobustConstraint(m.I, uncertainty=m.U)
    m.c.add(1, m.p * m.z[1] <= 3)
    m.c[2] = m.p * m.z[2] <= 3
    m.c[2].set_value(m.p * m.z[2] <= 6)
    m.c[3] = (0, m.p * m.z[3], 9)
    solve(m)
    assert values(m.z) == near([1, 2, 3])
    del m.c[1]
    m.c[3].deactivate()
    solve(m)
    assert values(m.z) == near([10, 2, 10])


def test_a_set_for_each_index():
    m = several()
    m.c = ro.RobustConstraint(
        m.I,
        ["a"],
        rule=lambda m, i, _: m.p * m.z[i] <= 6,
        uncertainty=lambda m, i, _: ro.Ball(m.p, radius=i),
    )
    solve(m)
    assert values(m.z) == near([2, 1.5, 1.2])


def test_nested_blocks_and_references():
    m = several()

    @m.Block(m.I)
    def unit(b, i):
        b.inner = pyo.Block()
        b.inner.c = ro.RobustConstraint(expr=m.p * m.z[i] <= 3 * i, uncertainty=m.U)

    m.all = pyo.Reference(m.unit[:].inner.c)
    m.unit[3].inner.c.deactivate()
    results = solve(m)
    assert values(m.z) == near([1, 2, 10])
    assert len(results.robust) == 2
    assert results.robust[m.all].value == near(0)
    assert "p*z[2]" in printed(m)


def capacity(m, i):
    return m.y[i] <= 6


def balance(m, i):
    return m.y[i] == m.p[i] * m.x[i]


def revenue(m):
    return sum(m.y.values())


def abstract():
    m = pyo.AbstractModel()
    m.I = pyo.Set()
    m.p = pyo.Param(m.I, mutable=True)
    m.width = pyo.Param(mutable=True)
    m.x, m.y = pyo.Var(m.I), pyo.Var(m.I)
    m.U = ro.Box(m.p, half_width=m.width)
    m.balance = pyo.Constraint(m.I, rule=balance)
    m.capacity = ro.RobustConstraint(m.I, rule=capacity, uncertainty=m.U)
    m.revenue = ro.RobustObjective(rule=revenue, sense=pyo.maximize, uncertainty=m.U)
    m.design = ro.Decisions(m.x)
    return m


DATA = {None: {"I": {None: ["a", "b"]}, "p": {"a": 2, "b": 5}, "width": {None: 1}}}


@routes
@pytest.mark.parametrize(
    "duplicate",
    [lambda m: m, lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))],
    ids=["itself", "clone", "deepcopy", "pickle"],
)
def test_abstract_model_and_copies_of_its_instance(duplicate, counterpart):
    template = abstract()
    assert "Not constructed" in printed(template)
    original = template.create_instance(DATA)
    solve(original)
    m = duplicate(original)
    m.width = 0.5
    results = solve(m, counterpart)
    assert values(m.x) == near([6 / 2.5, 6 / 5.5])
    assert results.robust[m.revenue].value == near(1.5 * 6 / 2.5 + 4.5 * 6 / 5.5)
    assert m is original or values(original.x) == near([2, 1])


@pytest.mark.parametrize(
    "duplicate", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copies_of_a_robustified_model_keep_their_rules(duplicate):
    original = tank()
    original.u = pyo.Var()
    original.follow = pyo.Constraint(expr=(0, original.u - original.y, 0.001))
    ro.robustify(original, original.U, decisions=original.x, adjustable=original.u)
    solve(original)
    m = duplicate(original)
    assert ro.decision_rule(m.u).linear[m.p] == near(2, 1e-3)
    m.limit.set_value(m.y <= 3)
    solve(m)
    assert (m.x.value, original.x.value) == near((1, 2))


@routes
@pytest.mark.parametrize("scheme", ["dae.collocation", "dae.finite_difference"])
def test_over_a_continuous_set_before_discretisation(scheme, counterpart):
    m = bare()
    m.t = ContinuousSet(bounds=(0, 2))
    m.level = pyo.Var(m.t)
    m.rate = DerivativeVar(m.level)
    m.level[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.p * m.x)
    m.c = ro.RobustConstraint(m.t, rule=lambda m, t: m.level[t] <= 6, uncertainty=m.U)
    m.design = ro.Decisions(m.x)
    pyo.TransformationFactory(scheme).apply_to(m, nfe=4)
    results = solve(m, counterpart)
    assert len(m.c) == len(m.t) > 2
    assert m.x.value == near(1)
    assert results.robust[m.c[1]].value == near(-3)


@routes
def test_objective_by_decorator_index_and_assignment(counterpart):
    m = bare()
    m.gain.deactivate()

    @m.RobustObjective([1, 2], uncertainty=m.U)
    def cost(m, i):
        return (m.x - i * m.p) ** 2

    m.cost[1].deactivate()
    assert solve(m, counterpart).robust[m.cost].value == near(4)
    assert m.x.value == near(4)
    m.cost[2].expr = m.p * m.x - m.x**2
    m.cost[2].sense = pyo.maximize
    assert solve(m, counterpart).robust[m.cost[2]].value == near(0.25)
    assert pyo.value(m.cost[2]) == near(2 * 0.5 - 0.25)


def test_values_bounds_and_printing():
    m = bare()
    m.gain.deactivate()
    m.c = ro.RobustConstraint(expr=(1, m.p * m.x, 6), uncertainty=m.U, doc="a limit")
    m.cost = ro.RobustObjective(expr=m.p + m.x, uncertainty=m.U)
    m.design, m.later = ro.Decisions(m.x), ro.Adjustable(order=2)
    assert (pyo.value(m.c), m.c(), pyo.value(m.cost), m.cost()) == (2, 2, 3, 3)
    assert (m.c.lb, m.c.ub, m.c.lslack(), m.c.uslack(), m.c.slack()) == (1, 6, 1, 4, 1)
    assert m.c.has_lb() and not m.c.equality and pyo.value(m.c.upper) == 6
    for text in ("a limit", "Uncertainty=Box(p)", "p*x", "p + x", "Order=2"):
        assert text in printed(m)
    m.display(ostream=(stream := io.StringIO()))
    shown = " ".join(stream.getvalue().split())
    assert "None : 1 : 2 : 6" in shown and "None : True : 3" in shown


def test_decisions_take_elements_slices_references_and_lists():
    m = several()
    m.b = pyo.Block(m.I)
    for i in m.I:
        m.b[i].v = pyo.Var()
    m.v = pyo.Reference(m.b[:].v)
    m.first = ro.Decisions(m.x, [m.z[1], (m.z[i] for i in (2, 3))])
    m.second, m.third = ro.Decisions(m.b[:].v), ro.Adjustable(m.v, on=m.p)
    assert [v.name for v in m.first.variables] == ["x", "z[1]", "z[2]", "z[3]"]
    for model in (m, m.clone(), pickle.loads(pickle.dumps(m.clone()))):
        for stage in (model.second, model.third):
            assert [id(v) for v in stage.variables] == [id(b.v) for b in model.b.values()]
        assert model.third.on[0] is model.p


def test_stages_by_decorator_and_in_an_abstract_model():
    m = pyo.AbstractModel()
    m.I = pyo.RangeSet(3)
    m.p = pyo.Param(m.I, initialize=1, mutable=True)
    m.x = pyo.Var(m.I)
    m.later = ro.Adjustable(rule=lambda m: m.x[3], on=m.p)

    @m.Decisions()
    def design(m):
        return [m.x[1], m.x[2]]

    instance = m.create_instance()
    assert [v.name for v in instance.design.variables] == ["x[1]", "x[2]"]
    assert instance.later.variables[0] is instance.x[3]
    assert instance.later.on[2] is instance.p[3]


def with_constraint():
    m = bare()
    m.c = ro.RobustConstraint(expr=m.p * m.x <= 6, uncertainty=m.U)
    return m


def with_indexed_constraint():
    m = bare()
    m.b = pyo.Block()
    m.b.c = ro.RobustConstraint([1, 2], rule=lambda b, i: m.x <= i * m.p, uncertainty=m.U)
    return m


def with_objective():
    m = bare()
    m.del_component(m.gain)
    m.plain = pyo.Constraint(expr=m.x <= 6)
    m.cost = ro.RobustObjective(expr=-m.p * m.x, uncertainty=m.U)
    return m


def robustified():
    m = tank()
    return ro.robustify(m, m.U, decisions=m.x)


marked = pytest.mark.parametrize(
    "build", [with_constraint, with_indexed_constraint, with_objective, robustified]
)


@marked
@pytest.mark.parametrize("form", ["lp", "lp_v1", "nl", "nl_v1", "mps", "gams", "bar"])
def test_writers_refuse(build, form, tmp_path):
    with pytest.raises(ValueError, match="scbp"):
        build().write(str(tmp_path / "model"), format=form)


NEEDS = {"gurobi": "gurobipy", "scip": "pyscipopt", "pounce": "pyomo_pounce"}
BOTH = "highs gurobi_direct gurobi_persistent scip_direct scip_persistent scbp_ipopt scbp_clarabel"
LEGACY = "appsi_highs appsi_gurobi gurobi gurobi_direct_v2 gurobi_persistent_v2 pounce"


@marked
@pytest.mark.parametrize(
    ("factory", "name"),
    [pytest.param(pyo.SolverFactory, n, id=n) for n in f"{BOTH} {LEGACY}".split()]
    + [
        pytest.param(NewSolverFactory, n, id=f"new-{n}")
        for n in f"{BOTH} gurobi_direct_minlp".split()
    ],
)
def test_other_solvers_refuse(build, factory, name):
    for word, module in NEEDS.items():
        if word in name:
            pytest.importorskip(module)
    if name not in factory:
        pytest.skip(f"this Pyomo has no {name}")
    m, solver = build(), factory(name)
    with pytest.raises(ValueError, match="scbp"):
        if factory is pyo.SolverFactory and name == "gurobi_persistent":
            solver.set_instance(m)
        solver.solve(m)
    assert m.x.value == 1


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_persistent_solver_refuses_once_the_model_is_robustified(name):
    m, solver = tank(), pyo.SolverFactory(name)
    solver.solve(m)
    assert m.x.value == near(3)
    ro.robustify(m, m.U, decisions=m.x)
    with pytest.raises(ValueError, match="scbp"):
        solver.solve(m)


@marked
def test_pyros_refuses(build):
    from pyomo.contrib.pyros import BoxSet

    m, highs = build(), pyo.SolverFactory("highs")
    with pytest.raises(ValueError, match="scbp"):
        pyo.SolverFactory("pyros").solve(m, [m.x], [], [m.p], BoxSet([(1, 3)]), highs, highs)


@marked
@pytest.mark.parametrize("name", ["core.scale_model", "contrib.deactivate_trivial_constraints"])
def test_a_transformation_does_not_strip_the_guard(build, name):
    m = build()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    with pytest.raises(ValueError, match="scbp"):
        pyo.SolverFactory("highs").solve(pyo.TransformationFactory(name).create_using(m))


def test_a_deactivated_robust_constraint_does_not_stop_other_solvers():
    m = parabola()
    m.above.deactivate()
    m.floor = pyo.Constraint(expr=m.x[2] >= 4)
    pyo.SolverFactory("highs").solve(m)
    assert m.x[2].value == near(4)
