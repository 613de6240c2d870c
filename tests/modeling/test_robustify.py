"""What `robustify` marks, and that each solve sees the model as it then is."""

import gc
import weakref

import pyomo.environ as pyo
import pytest
from modelling import bare, near, printed, routes, solve, tank

import pyomo_robust as ro
from pyomo_robust.formulation.memory import MODELS_KEPT
from pyomo_robust.formulation.reader import formulate


def test_just_what_depends_on_the_uncertainty_is_marked():
    m = tank()
    m.z, m.double = pyo.Var(bounds=(0, 99)), pyo.Var(bounds=(0, 99))
    m.chain = pyo.Constraint(expr=m.z == m.y**2)
    m.doubling = pyo.Constraint(expr=m.double == 2 * m.x)
    m.direct = pyo.Constraint(expr=m.x <= 9 * m.p)
    m.certain = pyo.Constraint(expr=m.double <= 50)
    assert ro.robustify(m, m.U, decisions=m.x) is m
    assert {c.name for c in solve(m).robust} == {"limit", "direct", "z"}


@routes
@pytest.mark.parametrize(("objective", "best"), [("nominal", 2), ("worst_case", 1)])
def test_the_objective(objective, best, counterpart):
    m = bare()
    m.gain.set_value(m.p * m.x - m.x**2 / 2)
    results = solve(ro.robustify(m, m.U, objective=objective), counterpart)
    assert m.x.value == near(best)
    assert (m.gain in results.robust) == (objective == "worst_case")


def test_deleting_the_block_undoes_it():
    m = tank()
    before = printed(m)
    ro.robustify(m, m.U, decisions=m.x)
    m.del_component(m.robust)
    assert printed(m) == before
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == near(3)


def test_as_a_transformation_in_place_and_on_a_copy():
    m, annotate = tank(), pyo.TransformationFactory("robust.annotate")
    m.robust = pyo.Param(initialize=1)
    copy = annotate.create_using(m, uncertainty=m.U, decisions=[m.x])
    solve(copy)
    assert (copy.x.value, m.x.value) == near((2, 1))
    annotate.apply_to(m, uncertainty=m.U, decisions=m.x)
    solve(m)
    assert (m.x.value, m.robust.value) == near((2, 1))


def test_a_robust_constraint_keeps_its_own_set():
    m = tank()
    m.own = ro.RobustConstraint(expr=m.y <= 4.5, uncertainty=ro.Box(m.p, half_width=0.5))
    solve(ro.robustify(m, m.U, decisions=m.x))
    assert m.x.value == near(1.8)


def test_a_constraint_list_may_grow_and_a_new_component_is_warned_of(caplog):
    m = bare()
    m.cuts = pyo.ConstraintList()
    ro.robustify(m, m.U)
    m.cuts.add(m.p * m.x <= 6)
    m.later = pyo.Constraint(expr=m.p * m.x <= 5)
    solve(m)
    assert m.x.value == near(2) and "'later'" in caplog.text


def test_one_block_is_solved_by_itself():
    outer = pyo.ConcreteModel()
    outer.unit = m = tank()
    outer.other = pyo.Constraint(expr=m.x <= 0.5)
    solve(ro.robustify(m, m.U, decisions=m.x))
    assert m.x.value == near(2)


def changeable(curved):
    """y = flow + k + a with flow = p x, and y ≤ 6. At first k = a = 0, and x = 2."""
    m = tank()
    m.a, m.width = (pyo.Param(initialize=v, mutable=True) for v in (0, 1))
    m.k = pyo.Var(bounds=(-3, 3))
    m.k.fix(0)
    m.inner = pyo.Expression(expr=pyo.sqrt(m.p**2) if curved else m.p)
    m.flow = pyo.Expression(expr=m.inner * m.x)
    m.balance.set_value(m.y == m.flow + m.k + m.a)
    m.spare = pyo.Constraint(expr=m.y == 2 * m.flow)
    m.spare.deactivate()
    return ro.robustify(m, ro.Box(m.p, half_width=m.width), decisions=m.x)


def free_as_decision(m):
    m.k.unfix()
    m.more = ro.Decisions(m.k)


def free_as_state(m):
    m.k.unfix()
    m.link = pyo.Constraint(expr=m.k == m.x)


def swap_roles(m):
    m.k.unfix()
    m.link = pyo.Constraint(expr=m.k == m.x)
    solve(m)
    m.robust.del_component("decisions")
    m.robust.decisions = ro.Decisions(m.k)


def swap_equations(m):
    m.balance.deactivate()
    m.spare.activate()


def another_set(m):
    m.del_component(m.robust)
    ro.robustify(m, ro.Box([m.a, m.p], half_width=[2, 0]), decisions=m.x)
    m.a = 1


def replace_parameter(m):
    m.del_component(m.a)
    m.a = pyo.Param(initialize=3, mutable=True)
    m.balance.set_value(m.y == m.flow + m.a)


CHANGES = {
    "parameter": (lambda m: m.a.set_value(3), 1),
    "nominal": (lambda m: m.p.set_value(3), 1.5),
    "width": (lambda m: m.width.set_value(0.5), 2.4),
    "no-width": (lambda m: m.width.set_value(0), 3),
    "fixed-value": (lambda m: m.k.fix(-3), 3),
    "fix-decision": (lambda m: m.x.fix(0.5), 0.5),
    "decision-bound": (lambda m: m.x.setub(1.5), 1.5),
    "uncertain-bound": (lambda m: m.x.setub(m.p), 1),
    "state-bound": (lambda m: m.y.setub(3), 1),
    "expression": (lambda m: m.flow.set_value(2 * m.inner * m.x), 1),
    "inner-expression": (lambda m: m.inner.set_value(m.p + 1), 1.5),
    "equality": (lambda m: m.balance.set_value(m.y == m.flow + m.x), 1.5),
    "inequality": (lambda m: m.limit.set_value(m.y + m.x + 0.5 <= 4.5), 1),
    "deactivate": (lambda m: m.limit.deactivate(), 10),
    "sense": (lambda m: m.gain.set_sense(pyo.minimize), 0),
    "free-as-decision": (free_as_decision, 3),
    "free-as-state": (free_as_state, 1.5),
    "swap-roles": (swap_roles, 1.5),
    "swap-equations": (swap_equations, 1),
    "another-set": (another_set, 1.5),
    "replace-parameter": (replace_parameter, 1),
}


@pytest.mark.parametrize("curved", [False, True], ids=["direct", "curved"])
@pytest.mark.parametrize("name", CHANGES)
def test_a_second_solve_sees_the_change(name, curved):
    (change, expected), m = CHANGES[name], changeable(curved)
    solve(m)
    assert m.x.value == near(2)
    change(m)
    solve(m)
    assert m.x.value == near(expected)
    assert m.balance.slack() == near(0) or m.spare.active


def test_compiled_equalities_outlast_a_change_of_values_only():
    m = changeable(False)
    kept = formulate(m).kept
    m.a, m.p = 1, 3
    assert formulate(m).kept is kept
    m.flow.set_value(m.x)
    assert formulate(m).kept is not kept


def test_solved_models_are_let_go():
    def solved():
        m = tank()
        m.rule = pyo.Constraint(rule=lambda _: m.y**2 <= 99)  # the closure holds the model
        solve(ro.robustify(m, m.U, decisions=m.x))
        return weakref.ref(m)

    models = [solved() for _ in range(MODELS_KEPT + 3)]
    gc.collect()
    assert [model() for model in models[:3]] == [None] * 3
