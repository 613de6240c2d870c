"""`results.robust`, `analyze`, `iterations`, and the warnings of a solve."""

import math

import pyomo.environ as pyo
import pytest
from modelling import bare, near, parabola, printed, routes, solve, tank

import pyomo_robust as ro


def test_fields_of_the_exact_problem():
    m = parabola()
    robust = solve(m).robust
    result = robust[m.above]
    assert list(robust) == [m.above] and robust["above"] is result
    assert (abs(result.worst_case[m.w[1]]), result.worst_case[m.w[2]]) == near((0.75**0.5, -0.5))
    assert sorted(point[m.w[1]] for point in result.worst_cases) == near([-(0.75**0.5), 0.75**0.5])
    assert result.value == near(0) and result.value <= result.bound <= 1e-6
    assert (result.lambda_bar, result.conservatism) == near((1, 0))
    assert m.height not in robust and "nothing" not in robust
    with pytest.raises(KeyError, match="height"):
        robust[m.height]


@pytest.mark.parametrize(("given", "guarantee"), [(2, "assumed"), ("interval", "proved")])
def test_fields_with_lambda_bar(given, guarantee):
    m = bare()
    m.c = ro.RobustConstraint(
        expr=m.x + pyo.cos(3 * (m.p - 2)) / 4.5 <= 5, uncertainty=m.U, lambda_bar=given
    )
    result = solve(m).robust[m.c]
    assert result.guarantee == guarantee and 0.98 <= result.lambda_bar <= 2
    assert result.conservatism == near(result.lambda_bar)
    assert (result.bound, result.value) == near((0, -result.lambda_bar))
    assert m.x.value == near(5 - 1 / 4.5 - result.lambda_bar)


@routes
def test_the_bound_of_a_maximised_objective_is_below(counterpart):
    m = tank()
    m.gain.set_value(m.y)
    ro.robustify(m, m.U, decisions=m.x, objective="worst_case")
    result = solve(m, counterpart).robust[m.gain]
    assert result.worst_case[m.p] == near(1)
    assert result.bound <= result.value == near(2) and result.bound == near(2)


@routes
def test_at_worst_case_sets_and_restores(counterpart):
    m = tank()
    m.z = pyo.Var()
    m.spare = pyo.Constraint(expr=m.z == m.y + 1)
    ro.robustify(m, m.U, decisions=m.x)
    result = solve(m, counterpart).robust[m.limit]
    before = printed(m)
    with pytest.raises(ZeroDivisionError), result.at_worst_case():
        assert (m.p.value, m.y.value, m.z.value) == near((3, 6, 7))
        raise ZeroDivisionError
    assert printed(m) == before and m.y.value == near(4)


def test_results_describe_their_own_solve():
    m = tank()
    m.cap = pyo.Param(initialize=50, mutable=True)
    m.far = pyo.Constraint(expr=m.y**2 <= m.cap)
    ro.robustify(m, m.U, decisions=m.x)
    first = solve(m).robust
    m.cap, m.p = 4, 3
    solve(m)
    assert first[m.far].value == near(36 - 50)
    assert first[m.far].worst_case[m.p] == near(3)


def many():
    m = bare()
    names = ["<b>&"] + list(range(1, 30))
    m.c = ro.RobustConstraint(
        names, rule=lambda m, i: m.p * m.x <= 6 + names.index(i), uncertainty=m.U
    )
    return m


def test_tables():
    m = many()
    robust = solve(m).robust
    assert robust[m.c].value == near(0) and robust[m.c[7]].value == near(-7)
    lines = robust.summary().splitlines()
    assert "<b>&" in lines[1] and "p=3" in lines[1] and lines[-1].startswith("and 5 more")
    assert len(robust.summary(rows=None).splitlines()) == 31
    assert "&lt;b&gt;&amp;" in robust._repr_html_() and "<b>" not in robust._repr_html_()


def test_dataframe():
    pytest.importorskip("pandas")
    frame = solve(many()).robust.to_dataframe()
    assert list(frame["value"]) == near([-k for k in range(30)])
    assert (frame.loc["c[3]", "p"], frame.loc["c[3]", "guarantee"]) == (near(3), "proved")


def test_a_parameter_named_like_a_field_keeps_its_column():
    pytest.importorskip("pandas")
    m = bare()
    m.bound = pyo.Param(initialize=5, mutable=True)
    m.c = ro.RobustConstraint(expr=m.x <= m.bound, uncertainty=ro.Ball(m.bound))
    row = solve(m).robust.to_dataframe().loc["c"]
    assert (row["bound"], row["bound (parameter)"]) == near((0, 4))


@routes
def test_one_warning_names_all_that_is_unmarked(counterpart, caplog):
    m = tank()
    m.y.setlb(-1)
    m.certain = pyo.Constraint(expr=m.x <= 9)
    m.kinks = pyo.Constraint(expr=abs(m.y - 1) + abs(m.y - 2) + abs(m.y - 3) <= 90)
    m.design = ro.Decisions(m.x)
    m.c = ro.RobustConstraint(expr=m.y <= 30, uncertainty=m.U)
    solve(m, counterpart)
    (message,) = [record.getMessage() for record in caplog.records]
    assert all(f"'{name}'" in message for name in ("limit", "y", "kinks"))
    assert "'certain'" not in message and "'c'" not in message
    assert m.x.value == near(3)


def test_no_warning_for_a_robustified_model(caplog):
    m = tank()
    solve(ro.robustify(m, m.U, decisions=m.x))
    assert not caplog.records


def test_a_warning_for_a_parameter_that_nothing_reads(caplog):
    m = bare()
    m.twice = pyo.Param(initialize=2 * m.p, mutable=True)
    m.c = pyo.Constraint(expr=m.x <= m.twice)
    solve(ro.robustify(m, m.U))
    assert "The uncertain 'p' is in no active constraint" in caplog.text


def test_analyze_finds_the_violation_of_a_nominal_design():
    m = tank()
    m.wave = pyo.Constraint(expr=pyo.sin(m.y) <= 0.5)
    ro.robustify(m, m.U, decisions=m.x)
    m.x = 3
    before = printed(m)
    robust = ro.analyze(m)
    assert printed(m) == before
    assert (robust[m.limit].value, robust[m.wave].value) == near((3, 0.5))
    assert robust[m.wave].worst_case[m.p] == near(2.5 * math.pi / 3, 1e-4)
    assert robust[m.wave].guarantee == "proved" and robust[m.wave].bound >= 0.5


def test_analyze_with_fixed_decisions_and_with_none():
    m = bare()
    m.x.setub(m.p)
    ro.robustify(m, m.U)
    m.x.fix(2)
    assert ro.analyze(m)[m.x].value == near(1)
    m.x.unfix()
    m.x = None
    with pytest.raises(ro.RobustModelError, match="'x' has no value"):
        ro.analyze(m)


@pytest.mark.parametrize("option", [{"feasibility_tol": -1}, {"seed": -1}, {"executor": 2}])
def test_analyze_checks_its_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ro.analyze(parabola(), **option)


def test_analyze_names_an_undefined_constraint():
    m = bare()
    m.c = ro.RobustConstraint(expr=pyo.log(m.p - 1.5) <= m.x, uncertainty=m.U)
    with pytest.raises(ro.RobustModelError, match="'c'.* p = 1"):
        ro.analyze(m)


def test_iterations_show_each_step_and_leave_the_model():
    m = parabola()
    before = printed(m)
    steps = list(ro.iterations(m))
    assert printed(m) == before
    assert steps[-1].decisions[m.x[2]] == near(1.25)
    assert "Objective" in printed(steps[0].subproblem)
    assert [step.objective for step in steps] == [each.objective for each in solve(m).history]


def test_iterations_report_errors():
    with pytest.raises(ValueError, match="no option 'steps'"):
        ro.iterations(parabola(), steps=1)
    with pytest.raises(RuntimeError, match="max_iter"):
        list(ro.iterations(parabola(), max_iter=1))
