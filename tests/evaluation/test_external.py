"""External functions, in Python and in an AMPL library, against the same function in Pyomo."""

import math
import shutil
import subprocess
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import near, printed, solve

import pyomo_robust as ro
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.walker import Walker

# Only the leading fields of AMPL's two structures, as Pyomo fills them in.
LIBRARY = r"""
#include <math.h>
typedef struct {
    int n, nr, *at; double *ra; char **sa; double *derivs, *hes; char *dig;
    void *info, *exports, *f, *tva; char *error;
} Call;
typedef struct {
    void *errors; void (*add)(const char *, double (*)(Call *), int, int, void *, void *);
} Exports;

static double bare(Call *c) {
    if (c->ra[0] <= 0) { c->error = "no logarithm"; return 0; }
    return c->ra[1] * c->ra[1] * log(c->ra[0]) * (c->sa[0][0] == 'w');
}
static double sloped(Call *c) {
    double a = c->ra[0], b = c->ra[1];
    if (c->derivs) { c->derivs[0] = b * b / a; c->derivs[1] = 2 * b * log(a); }
    return bare(c);
}
static double curved(Call *c) {
    double a = c->ra[0], b = c->ra[1];
    if (c->hes) { c->hes[0] = -b * b / (a * a); c->hes[1] = 2 * b / a; c->hes[2] = 2 * log(a); }
    return sloped(c);
}
void funcadd_ASL(Exports *e) {
    e->add("bare", bare, 1, 3, 0, e);
    e->add("sloped", sloped, 1, 3, 0, e);
    e->add("curved", curved, 1, 3, 0, e);
}
"""


def value(fluid, a, b):
    return b * b * math.log(a) * (fluid == "water")


def gradient(arguments, fixed):
    _, a, b = arguments
    return [0, b * b / a, 2 * b * math.log(a)]


def hessian(arguments, fixed):
    _, a, b = arguments
    return [0, 0, -((b / a) ** 2), 0, 2 * b / a, 2 * math.log(a)]


def fgh(arguments, order, fixed):
    return value(*arguments), gradient(arguments, fixed), None


PYTHON = {
    "hessian": dict(function=value, gradient=gradient, hessian=hessian),
    "gradient": dict(function=value, gradient=gradient),
    "fgh": dict(fgh=fgh),
}


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if not (compiler := shutil.which("cc")):
        pytest.skip("needs a C compiler")
    folder = tmp_path_factory.mktemp("library")
    (folder / "f.c").write_text(LIBRARY)
    subprocess.run([compiler, *"-shared -fPIC f.c -o f.so -lm".split()], cwd=folder, check=True)
    return str(folder / "f.so")


@pytest.fixture(params=[*PYTHON, "bare", "sloped", "curved"])
def options(request):
    if request.param in PYTHON:
        return PYTHON[request.param]
    return dict(library=request.getfixturevalue("library"), function=request.param)


def heater(**options):
    """With f = b² ln a: the state is y = exp(x / p²), so y ≥ 2 on the box needs x = 1.21 ln 2."""
    m = pyo.ConcreteModel()
    m.f = pyo.ExternalFunction(**options)
    m.p = pyo.Param(initialize=1, mutable=True)
    m.x, m.y = pyo.Var(bounds=(0.1, 5), initialize=1), pyo.Var(initialize=2)
    m.z, m.twice = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.balance = pyo.Constraint(expr=m.f("water", m.y, m.p) == m.x)
    m.meter = pyo.Constraint(expr=m.z == 2 * m.y)
    m.other = pyo.Constraint(expr=m.twice == 2 * m.p * m.x)
    m.hot, m.plain = pyo.Constraint(expr=m.z >= 4), pyo.Constraint(expr=m.twice <= 9)
    m.cost = pyo.Objective(expr=m.f("water", 1 + m.x, 2))
    return m


def robust(m):
    return ro.robustify(m, ro.Box(m.p, half_width=0.1), decisions=m.x)


def test_derivatives_are_those_of_the_same_function_in_pyomo(options):
    m = pyo.ConcreteModel()
    m.f, m.v = pyo.ExternalFunction(**options), pyo.Var(range(3), initialize={0: 2, 1: 3, 2: 0.5})

    def derivatives(f):
        u, v, w = m.v.values()
        rows = [pyo.sin(w * f(u * v, w)), f(1 + f(v, u), u + w) * u, f(3, u), f(u, u), f(-u, 1)]
        walker = Walker(m.v.values())
        functions, values = Functions(walker.compile([(e, 0) for e in rows])), walker.values()
        first, second = np.zeros((5, 3)), np.zeros((5, 3, 3))
        np.add.at(first, functions.jacobian_pattern(), functions.jacobian(values))
        np.add.at(second, functions.hessian_pattern(), functions.hessian(values))
        return functions(np.array([values, values])), first[:4], second[:4]

    found = derivatives(lambda a, b: m.f("water", a, b))
    expected = derivatives(lambda a, b: b * b * pyo.log(a))
    for mine, theirs, tolerance in zip(found, expected, (1e-12, 1e-8, 1e-4)):
        assert mine == pytest.approx(theirs, rel=tolerance, abs=tolerance, nan_ok=True)


one_of_each = pytest.mark.parametrize("options", ["gradient", "curved"], indirect=True)


@one_of_each
def test_in_an_equation_and_the_objective(options):
    m = robust(heater(**options))
    found = solve(m).robust
    assert m.x.value == near(1.21 * math.log(2))
    assert (found[m.hot].guarantee, found[m.plain].guarantee) == ("sampled", "proved")
    assert "external function" in found[m.hot].reason


@one_of_each
@pytest.mark.parametrize("of_parameter", [True, False])
def test_in_a_row(options, of_parameter):
    """The most of w (2 - w) ln 3 is at w = 1, inside the box."""
    m = pyo.ConcreteModel()
    m.f, m.x = pyo.ExternalFunction(**options), pyo.Var(bounds=(1.01, 9), initialize=2)
    m.w = pyo.Param(initialize=0.7, mutable=True)
    m.most = pyo.Objective(expr=-m.x)
    inner = m.f("water", m.x, pyo.sqrt(m.w * (2 - m.w)))
    body = inner if of_parameter else m.f("water", m.x, 1) + m.w - 1.5
    m.c = ro.RobustConstraint(expr=body <= math.log(3), uncertainty=ro.Box(m.w, 0.5, 1.5))
    assert solve(m).robust[m.c].guarantee == "sampled"
    assert m.x.value == near(3)


def test_a_function_with_noise_of_its_own():
    def noisy(fluid, a, b):
        return value(fluid, a, b) + 1e-9 * math.sin(1e13 * a)

    m = robust(heater(function=noisy, gradient=gradient))
    solve(m)
    assert m.x.value == near(1.21 * math.log(2))


def test_ipopt_solves_the_nominal_model():
    m = heater(**PYTHON["gradient"])
    assert pyo.check_optimal_termination(pyo.SolverFactory("scbp_ipopt").solve(m))
    assert m.x.value == near(math.log(2))


@pytest.mark.parametrize("function", [value, lambda *a: value(*a)], ids=["named", "unpicklable"])
def test_with_worker_processes(function):
    m = robust(heater(function=function, gradient=gradient))
    with ProcessPoolExecutor(1) as executor:
        solve(m, executor=executor)
        report = ro.validate(m, samples=3000, executor=executor)
    assert m.x.value == near(1.21 * math.log(2))
    assert not report.failures


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (dict(function=value), "'f', which has no derivatives. Give it gradient="),
        (dict(function=value, gradient=lambda *_: [1]), "'f' failed .* gradient is 1, not 3"),
        (dict(function=value, gradient=lambda *_: {}["steam"]), "'f' failed .*steam"),
        (dict(library="absent.so", function="f"), "'f', which cannot be loaded"),
    ],
)
def test_a_faulty_function_is_named(given, message):
    with pytest.raises(ro.RobustModelError, match=message):
        solve(robust(heater(**given)))


def test_a_name_that_the_library_lacks(library):
    with pytest.raises(ro.RobustModelError, match="one of .'bare', 'curved', 'sloped'"):
        solve(robust(heater(library=library, function="steam")))


def test_an_interrupt_passes_through():
    def interrupted(*_):
        raise KeyboardInterrupt

    m = robust(heater(function=value, gradient=gradient, hessian=interrupted))
    before = printed(m)
    with pytest.raises(KeyboardInterrupt):
        solve(m)
    assert printed(m) == before


def test_a_set_cannot_hold_one():
    m = heater(**PYTHON["hessian"])
    with pytest.raises(ro.RobustModelError, match="external function"):
        U = ro.ConvexSet(m.p, [m.f("water", 2, m.p) <= 1])
        solve(ro.robustify(m, U, decisions=m.x))


@pytest.mark.parametrize("name", ["robust.kkt", "robust.linearize"])
def test_a_transformation_that_needs_a_formula_says_so(name):
    m = robust(heater(**PYTHON["hessian"]))
    with pytest.raises(ro.RobustModelError, match="external function"):
        pyo.TransformationFactory(name).apply_to(m, lambda_bar=1)


def test_a_transformation_that_needs_only_values_keeps_the_call():
    m = robust(heater(**PYTHON["hessian"]))
    pyo.TransformationFactory("robust.overestimate").apply_to(m, lambda_bar=1)
    assert "f(water, " in printed(m.robust_overestimate).replace("'", "")
