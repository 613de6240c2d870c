"""What was written against version 0.1.0 still works: its import paths, and its pickles."""

import pickle
from pkgutil import resolve_name

import pytest
from modelling import near, solve
from released_model import FILE, SUPPORTS

import pyomo_robust as ro

# What its README, its manual and its lessons name. The first are also attributes of the package.
EXPORTED = {
    "analysis.analyze": "analyze",
    "analysis.sweep": "sweep",
    "analysis.validate": "validate",
    "errors": "RobustModelError",
    "modeling.constraint": "RobustConstraint",
    "modeling.objective": "RobustObjective",
    "modeling.robustify": "robustify",
    "modeling.rule": "DecisionRule",
    "modeling.stages": "Adjustable Decisions decision_rule",
    "scbp.plugin": "iterations",
    "sets.base": "UncertaintySet",
    "sets.boxes": "Box Budget",
    "sets.constrained": "ConvexSet Polytope",
    "sets.ellipsoids": "Ball Ellipsoid",
    "sets.pyros": "from_pyros",
    "sets.scenarios": "Scenarios",
}
MODELS = "flowsheet knapsack portfolio pyomo_dae reactor".split()
OTHERS = {
    "analysis.price": "Sweep",
    "analysis.report": "RobustResult RobustResults",
    "analysis.validation": "Statistics Validation",
    "examples.paper": "example_104 parabola wave",
    "examples.rope": "build main nominal_model simulate",
    "examples.sip": "PROBLEMS.items",
    **{f"examples.{name}": "build nominal_model" for name in MODELS},
    "plots": "convergence overestimator price_of_robustness trajectories validation",
    "plots.landscape": "overestimator",
    "plots.paths": "trajectories",
    "plots.results": "convergence price_of_robustness validation",
    "scbp.history": "Iteration",
    "transforms": "isolated",
}


@pytest.mark.parametrize("module", EXPORTED | OTHERS)
def test_an_import_path_still_works(module):
    for name in (EXPORTED | OTHERS)[module].split():
        found = resolve_name(f"pyomo_robust.{module}:{name}")
        assert found is getattr(ro, name) if module in EXPORTED else callable(found)


@pytest.fixture
def pickled():
    if not FILE.exists():
        pytest.skip(f"there is no {FILE.name}; released_model.py says how to make it")
    return pickle.loads(FILE.read_bytes())


@pytest.mark.parametrize("state", ["new", "solved"])
def test_pickled_sets_and_marks_solve(pickled, state):
    m = pickled["marked", state].clone()
    m.radius = 4  # the sets "ball" and "widths" still follow it
    expected = SUPPORTS | {"ball": 20, "widths": 28}
    results = solve(m)
    assert m.x.extract_values() == near(expected)
    assert m.aim.value == near(1.25)
    assert results.robust[m.cost].value == near(sum(expected.values()) + 1.25 + 1)


@pytest.mark.parametrize("state", ["new", "solved"])
def test_pickled_states_and_rules_solve(pickled, state):
    m = pickled["robustified", state]
    results = solve(m)
    assert (m.valve.value, m.flat.value) == near((4, 2.5))
    assert results.rules[m.line]([2.4]) == near(2.4, 2e-4)
    assert m.quadratic[m.curve]([2.4]) == near(2.4**2, 2e-4)


def test_a_pickled_solution_needs_no_new_solve(pickled):
    m = pickled["robustified", "solved"]
    for rule in (pickled["rule"], ro.decision_rule(m.curve)):
        assert rule([1.6]) == near(1.6**2, 2e-4)
    assert ro.analyze(m)[m.level].value == near(0)
