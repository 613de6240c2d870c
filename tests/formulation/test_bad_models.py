"""A model that cannot be posed gets an error that names the component, and is left as it was."""

import io
import math
import tracemalloc

import pyomo.environ as pyo
import pytest
from modelling import bare, near, parabola, printed, solve, tank
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.mpec import Complementarity, complements

import pyomo_robust as ro
from pyomo_robust import limits


def refused(m, action, *words):
    before = printed(m)
    with pytest.raises(ro.RobustModelError) as caught:
        action()
    assert all(word in str(caught.value) for word in words), caught.value
    assert printed(m) == before


def spoiled(spoil, *words):
    """The fault is refused by `robustify`, and also by a solve and `analyze` if it comes later."""
    m = tank()
    spoil(m)
    refused(m, lambda: ro.robustify(m, m.U, decisions=m.x), *words)
    m = tank()
    solve(ro.robustify(m, m.U, decisions=m.x))
    spoil(m)
    refused(m, lambda: solve(m), *words)
    refused(m, lambda: ro.analyze(m), *words)


BAD_SETS = {
    "immutable": (lambda m: ro.Ball(m.constant), "'constant'", "mutable=True"),
    "immutable entry": (lambda m: ro.Ball(m.table[1]), "mutable=True"),
    "no value": (lambda m: ro.Ball(m.unset), "'unset'", "no value"),
    "free variable": (lambda m: ro.Ball(m.y), "'y'", "not fixed"),
    "empty box": (lambda m: ro.Box(m.p, lower=3, upper=1), "'p'", "empty"),
    "empty polytope": (lambda m: ro.Polytope(m.p, A=[[1], [-1]], b=[1, -2]), "'p'", "empty"),
    "disjoint": (lambda m: m.U & ro.Ball(m.p, center=9), "'p'", "empty"),
    "unbounded": (lambda m: ro.Polytope(m.p, A=[[1]], b=[3]), "'p'", "unbounded"),
    "infinite": (lambda m: ro.Box(m.p, lower=0, upper=math.inf), "'p'", "upper"),
    "shape": (lambda m: ro.Box(m.q, half_width=[1, 2, 3]), "'q[1]'", "half_width"),
    "nan": (lambda m: ro.Ball(m.p, radius=math.nan), "'p'", "radius"),
    "indefinite": (lambda m: ro.Ellipsoid(m.q, covariance=[[1, 2], [2, 1]]), "semidefinite"),
    "sized by a state": (lambda m: ro.Ball(m.p, radius=m.y), "'y'", "state"),
    "another model": (lambda m: m.copies[0].U, "'p'", "another model"),
    "not a set": (lambda m: (1, 3), "not an uncertainty set"),
}


@pytest.mark.parametrize("name", BAD_SETS)
def test_bad_sets(name):
    (make, *words), m = BAD_SETS[name], tank()
    m.constant, m.table = pyo.Param(initialize=1), pyo.Param([1], initialize=1)
    m.unset, m.q = pyo.Param(mutable=True), pyo.Param([1, 2], initialize=0, mutable=True)
    m.unset(exception=False)  # Pyomo makes its entry on the first reading
    m.copies = [m.clone()]
    refused(m, lambda: ro.robustify(m, make(m), decisions=m.x), *words)


@pytest.mark.parametrize("value", [None, math.nan, math.inf, "text"])
@pytest.mark.parametrize("place", ["equality", "inequality", "objective", "bound"])
def test_a_parameter_without_a_usable_value(place, value):
    def spoil(m):
        given = {} if value is None else {"initialize": value}
        m.q = pyo.Param(mutable=True, within=pyo.Any, **given)
        {
            "equality": lambda: m.balance.set_value(m.y == m.p * m.x + m.q),
            "inequality": lambda: m.limit.set_value(m.q <= m.y),
            "objective": lambda: m.gain.set_value(m.q * m.x),
            "bound": lambda: m.x.setlb(m.q),
        }[place]()

    m = tank()
    ro.robustify(m, m.U, decisions=m.x)
    spoil(m)
    with pytest.raises(ro.RobustModelError, match="'q'.* no finite value"):
        solve(m)


def add(**components):
    def spoil(m):
        for name, make in components.items():
            m.add_component(name, make(m))

    return spoil


def constraint(relation):
    return add(bad=lambda m: pyo.Constraint(expr=relation(m)))


def fixed_at_nothing(m):
    m.k = pyo.Var()
    m.k.fix()
    m.bad = pyo.Constraint(expr=m.y <= m.k)


def hidden(use):
    def spoil(m):
        m.q = pyo.Param(initialize=0, mutable=True, within=pyo.Any)
        m.q.set_value(2 * m.p)
        use(m)

    return spoil


def external(m):
    m.f = pyo.ExternalFunction(lambda a: a)
    m.bad = pyo.Constraint(expr=m.f(m.p) <= 5)


def undiscretised(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t)
    m.rate = DerivativeVar(m.level)


def free_pair(m):
    m.a, m.b = pyo.Var(), pyo.Var()
    m.sum = pyo.Constraint(expr=m.a + m.b == m.y)


FAULTS = {
    "nan": (constraint(lambda m: m.y + math.nan * m.x <= 1), "'bad'", "nan"),
    "fixed at nothing": (fixed_at_nothing, "'bad'", "'k'"),
    "uncertain equality": (
        constraint(lambda m: m.x == pyo.exp(m.p)),
        "'bad'",
        "no state can absorb",
    ),
    "over-determined": (constraint(lambda m: m.y == 1), "'y'", "over-determined", "'bad'"),
    "under-determined": (free_pair, "'a'", "'b'", "under-determined"),
    "integer state": (lambda m: setattr(m.y, "domain", pyo.Integers), "'y'", "discrete"),
    "gaps": (lambda m: setattr(m.x, "domain", pyo.RangeSet(0, 9, 3)), "'x'", "domain"),
    "listed": (lambda m: setattr(m.x, "domain", pyo.Set(initialize=[1, 4, 5])), "'x'", "domain"),
    "condition": (constraint(lambda m: pyo.Expr_if(m.p >= 2, m.x, 0) <= 1), "'bad'", "Expr_if"),
    "floor": (constraint(lambda m: pyo.floor(m.y) <= 1), "'bad'", "floor"),
    "external": (external, "'bad'", "external function"),
    "hidden": (hidden(lambda m: m.limit.set_value(m.y <= m.q)), "'limit'", "'q'", "Expression"),
    "hidden in a floor": (hidden(lambda m: m.limit.set_value(m.y <= pyo.floor(m.q))), "'q'"),
    "two objectives": (add(bad=lambda m: pyo.Objective(expr=m.y)), "'gain', 'bad'"),
    "complementarity": (
        add(bad=lambda m: Complementarity(expr=complements(m.x >= 0, m.y >= 0))),
        "'bad'",
    ),
    "empty expression": (
        add(e=lambda m: pyo.Expression(), bad=lambda m: pyo.Constraint(expr=m.e <= m.y)),
        "'bad'",
    ),
    "decision and adjustable": (add(bad=lambda m: ro.Adjustable(m.x)), "'x'", "both"),
    "adjustable twice": (add(bad=lambda m: ro.Adjustable(m.y, m.y)), "'y'", "twice"),
    "rule on a state": (add(bad=lambda m: ro.Adjustable(m.y, on=m.x)), "'bad'", "'x'"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_in_the_model(name):
    spoiled(*FAULTS[name])


@pytest.mark.parametrize("name", ["x", "y"])
def test_a_parameter_hidden_in_a_bound(name):
    m = tank()
    hidden(lambda m: m.component(name).setub(m.q))(m)
    with pytest.raises(ro.RobustModelError, match=f"'{name}' holds 'q'.*'p'"):
        ro.robustify(m, m.U, decisions=m.x)


def test_a_robust_objective_inside_a_constraint():
    m = bare()
    m.gain.deactivate()
    m.cost = ro.RobustObjective(expr=m.p * m.x, uncertainty=m.U)
    m.c = pyo.Constraint(expr=m.cost <= 5)
    with pytest.raises(ro.RobustModelError, match="'c' holds .* Use 'cost.function'"):
        solve(m)


def test_bad_calls():
    m, other = tank(), tank()
    refused(m, lambda: ro.robustify(m, m.U, decisions=m.p), "'p'", "Vars")
    refused(m, lambda: ro.robustify(m, m.U, decisions="x"), "str")
    refused(m, lambda: ro.robustify(m, m.U, decisions=other.x), "'x'", "another model")
    refused(m, lambda: ro.robustify(m, m.U, adjustable=m.x, order=3), "order=3")
    refused(m, lambda: ro.robustify(m, m.U, objective="worst"), "'worst_case'")
    refused(m, lambda: ro.robustify(m, m.U, m.x, lambda_bar=-1), "lambda_bar=-1")
    refused(m, lambda: ro.robustify(m, m.U, m.x, lambda_bar=m.y), "lambda_bar", "'y'")
    refused(m, lambda: ro.RobustConstraint(expr=m.y <= 1), "uncertainty")
    refused(m, lambda: ro.RobustObjective(expr=m.y, uncertainty=m.p), "uncertainty")
    refused(m, lambda: solve("model.py"), "str")
    refused(m, lambda: solve(pyo.AbstractModel()), "create_instance")
    ro.robustify(m, m.U, decisions=m.x)
    refused(m, lambda: ro.robustify(m, m.U, decisions=m.x), "already")
    undiscretised(m)
    refused(m, lambda: solve(m), "'rate'", "dae.collocation")


def test_singular_state_equations_are_named():
    m = tank()
    free_pair(m)
    m.again = pyo.Constraint(expr=2 * m.a + 2 * m.b == 2 * m.y + 1)
    m.c = pyo.Constraint(expr=m.a <= 1)
    ro.robustify(m, m.U, decisions=m.x)
    before = printed(m)
    results = pyo.SolverFactory("scbp").solve(m)
    assert not pyo.check_optimal_termination(results) and "'again'" in results.solver.message
    assert printed(m) == before


@pytest.mark.parametrize("options", [{}, {"counterpart": False}, {"subsolver": "clarabel"}])
def test_integer_decisions_are_not_relaxed(options):
    m = tank()
    m.x.domain = pyo.Integers
    m.limit.set_value(m.y <= 8)
    ro.robustify(m, m.U, decisions=m.x)
    try:
        solve(m, **options)
    except ro.RobustModelError as error:
        assert "subsolver" in options and "'x'" in str(error)
    else:
        assert m.x.value == 2


def huge_set(m):
    m.q = pyo.Param(pyo.RangeSet(10**9), default=0, mutable=True)
    return lambda: ro.robustify(m, ro.Ball(m.q))


def huge_rule(m):
    m.q = pyo.Param(range(2000), initialize=0, mutable=True)
    return lambda: ro.robustify(m, ro.Ball(m.q), adjustable=m.x, order=2)


def huge_union(m):
    m.q = pyo.Param(range(30), initialize=0, mutable=True)
    sets = [ro.Scenarios(q, points=[[0], [1]]) for q in m.q.values()]
    return lambda: ro.robustify(m, math.prod(sets[1:], start=sets[0]))


def dense_hessian(m):
    m.z = pyo.Var(range(math.isqrt(limits.MOST_TERM_CURVATURES)), initialize=0)
    m.c = pyo.Constraint(expr=pyo.exp(m.p * sum(m.z.values())) <= m.x)
    ro.robustify(m, m.U)
    return lambda: solve(m)


@pytest.mark.parametrize("prepare", [huge_set, huge_rule, huge_union, dense_hessian])
def test_sizes_past_a_limit_are_refused_before_memory_is_taken(prepare):
    solve(parabola())  # the imports are not part of the count
    action = prepare(bare())
    tracemalloc.start()
    try:
        with pytest.raises(ro.RobustModelError, match="limit"):
            action()
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


class Impatient(io.StringIO):
    """A log whose reader presses Ctrl-C on seeing some text."""

    def __init__(self, text):
        super().__init__()
        self.text = text

    def write(self, line):
        if self.text in line:
            raise KeyboardInterrupt
        return super().write(line)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewSolverFactory], ids=["legacy", "new"])
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("text", ["scbp:", "   1 ", "guarantee", "Robust bounds"])
def test_ctrl_c_leaves_the_model_as_it_was(text, curved, factory):
    m = tank()
    m.u = pyo.Var()
    m.follow = pyo.Constraint(expr=(0, m.u - m.y, 1))
    m.limit.set_value(m.y**2 <= 36 if curved else m.y <= 6)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    ro.robustify(m, m.U, decisions=m.x, adjustable=m.u)
    before = printed(m)
    with pytest.raises(KeyboardInterrupt):
        factory("scbp").solve(m, tee=Impatient(text))
    assert printed(m) == before and not m.robust.adjustable.rules
    solve(m)
    assert m.x.value == near(2)


def test_ctrl_c_in_robustify_leaves_the_model_as_it_was():
    def interrupt(_):
        raise KeyboardInterrupt

    m = tank()
    m.c = ro.RobustConstraint(expr=m.y <= 9, uncertainty=interrupt)
    before = printed(m)
    with pytest.raises(KeyboardInterrupt):
        ro.robustify(m, m.U, decisions=m.x)
    assert printed(m) == before
