"""The forms that a set's arguments take, its life on a model, and its errors."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo.version
import pytest
from pyomo.common.collections import ComponentMap
from pyomo.dae import ContinuousSet

from pyomo_robust import geometry
from pyomo_robust.errors import RobustModelError
from pyomo_robust.sets import Ball, Box, Budget, ConvexSet, Ellipsoid, Polytope, Scenarios


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.w = pyo.Param(["a", "b"], initialize={"a": 1, "b": 2}, mutable=True)
    m.table = pyo.Param([1, 2], ["a", "b"], initialize=3, mutable=True)
    m.size = pyo.Param(["b", "a"], initialize={"a": 0.1, "b": 0.2}, mutable=True)
    m.constant = pyo.Param(["b", "a"], initialize={"a": 0.1, "b": 0.2})
    m.blank = pyo.Param(mutable=True)
    m.v = pyo.Var(initialize=4)
    m.v.fix()
    m.x = pyo.Var(initialize=1)
    return m


def names(uncertainty):
    return [p.name for p in uncertainty.params]


def upper(uncertainty):
    return pytest.approx(list(uncertainty.pieces()[0].region.upper))


def test_forms_of_params(m):
    assert names(Ball([m.v, m.w["b"], m.table[:, "a"]])) == [
        "v",
        "w[b]",
        "table[1,a]",
        "table[2,a]",
    ]
    assert names(Ball(pyo.Reference(m.table[2, :]))) == ["table[2,a]", "table[2,b]"]
    assert names(Ball(pyo.Reference([m.w["b"], m.w["a"]]))) == ["w[b]", "w[a]"]
    assert names(Ball(p for p in m.w.values())) == ["w[a]", "w[b]"]


VECTORS = {
    "tuple": lambda m: (0.1, 0.2),
    "array": lambda m: np.array([0.1, 0.2]),
    "labelled series": lambda m: pd.Series({"b": 0.2, "c": 9, "a": 0.1}),
    "series by name": lambda m: pd.Series({"w[b]": 0.2, "w[a]": 0.1}),
    "plain series": lambda m: pd.Series([0.1, 0.2]),
    "dict": lambda m: {"b": 0.2, "a": 0.1},
    "by component": lambda m: ComponentMap([(m.w["b"], 0.2), (m.w["a"], 0.1)]),
    "mutable": lambda m: m.size,
    "immutable": lambda m: m.constant,
    "expressions": lambda m: [m.size["a"], m.v / 20],
}


@pytest.mark.parametrize("form", VECTORS)
def test_forms_of_vectors_survive_clone_and_pickle(m, form):
    m.U = Box(m.w, half_width=VECTORS[form](m))
    for copy in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert copy.U.params[0] is copy.w["a"]
        assert upper(copy.U) == [1.1, 2.2]


def test_slices_and_combinations_survive_clone_and_pickle(m):
    quartic = ConvexSet(m.w, [m.w["a"] ** 4 <= m.size["a"], abs(m.w["b"]) <= 1])
    m.U = (Box(m.table[1, :], half_width=m.size) * quartic).scaled(2)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        copy.size["a"] = 16
        assert copy.U.params[0] is copy.table[1, "a"]
        assert copy.U.pieces()[0].region.upper == pytest.approx([35, 3.4, 4, 2], abs=1e-4)


def test_forms_of_tables(m):
    covariance = pd.DataFrame([[4, 1], [1, 9]], ["b", "a"], ["b", "a"])
    assert upper(Ellipsoid(m.w, covariance=covariance)) == [4, 4]
    assert upper(Ellipsoid(m.w, covariance=covariance.stack().to_dict())) == [4, 4]
    by_component = ComponentMap([(m.w["b"], [6, 0]), (m.w["a"], [5, 0])])
    for points in ([{"b": 6, "a": 5}], {"high": [5, 6]}, [[m.v + 1, 6]], by_component):
        assert upper(Scenarios(m.w, points)) == [5, 6]
    assert upper(Scenarios(m.w, m.table)) == [3, 3]
    A = pd.DataFrame({"b": [1, 0, -1], "a": [0, 1, -1]}, ["p", "q", "r"])
    assert upper(Polytope(m.w, A, pd.Series({"r": 0, "q": 7, "p": 8}))) == [7, 8]


def test_values_are_read_each_time_and_arrays_are_copied(m):
    center = np.zeros(2)
    ball, moved = Ball(m.w, radius=m.blank), Ball(m.w, center)
    m.blank, m.w["a"], center[0] = 3, 10, 99
    assert upper(ball) == [13, 5]
    assert upper(moved) == [1, 1]


def test_time_grid_is_expanded_when_read():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    # Before Pyomo 6.11, only a default reaches the points that the discretisation adds.
    how = "initialize" if pyomo.version.version_info >= (6, 11) else "default"
    m.w = pyo.Param(m.t, mutable=True, **{how: lambda m, t: t})
    m.size = pyo.Param(m.t, mutable=True, **{how: lambda m, t: 2 * t})
    m.pair = pyo.Param(m.t, [1, 2], mutable=True, **{how: 5})
    sets = Box(m.w, half_width=m.size), Box(m.pair[:, 2], half_width=[1, 2, 3])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    assert upper(sets[0]) == [0, 1.5, 3]
    assert upper(sets[1]) == [6, 7, 8]


def test_abstract_model():
    a = pyo.AbstractModel()
    a.I = pyo.Set()
    a.w = pyo.Param(a.I, mutable=True)
    a.r = pyo.Param()
    a.ball = Ball(a.w, radius=2 * a.r)
    a.cut = Box(a.w, half_width=a.r) & ConvexSet(a.w, lambda w: [sum(w) <= 0])
    a.fitted = Box.from_samples(a.w, pd.DataFrame({2: [0, 7], 1: [0, 8]}))
    m = a.create_instance({None: {"I": {None: [1, 2]}, "w": {1: 1, 2: 2}, "r": {None: 3}}})
    assert upper(m.ball) == [7, 8]
    assert upper(m.cut) == [1, 2]
    assert upper(m.fitted) == [8, 7]
    with pytest.raises(RobustModelError, match="'w'.*not constructed"):
        a.ball.pieces()


def test_units_are_converted():
    m = pyo.ConcreteModel()
    m.length = pyo.Param(initialize=2, mutable=True, units=pyo.units.m)
    m.play = pyo.Param(initialize=5, mutable=True, units=pyo.units.cm)
    assert upper(Box(m.length, half_width=m.play)) == [2.05]
    assert upper(Ball(m.length, radius=3 * pyo.units.mm)) == [2.003]
    assert upper(ConvexSet(m.length, [abs(m.length) <= 3 * pyo.units.m])) == [3]
    with pytest.raises(RobustModelError, match="units of `half_width`"):
        Box(m.length, half_width=1 * pyo.units.s)


def many(m, count):
    m.many = pyo.Param(pyo.RangeSet(count), default=0, mutable=True)
    return m.many


def a(m):
    return m.w["a"]


def b(m):
    return m.w["b"]


MISTAKES = [
    (lambda m: Ball(m.constant), "'constant'.*immutable.*mutable=True"),
    (lambda m: Ball(m.constant["a"]), "immutable.*mutable=True"),
    (lambda m: Box(m.blank, 0, 1), "'blank' has no value"),
    (lambda m: Ball(m.w, radius=m.blank), "'blank' in `radius` has no value"),
    (lambda m: Ball(m.x), "'x' is not fixed"),
    (lambda m: Ball([m.w, a(m)]), r"'w\[a\]' is listed twice"),
    (lambda m: Ball([]), "no parameters"),
    (lambda m: Ball(2 * m.v), "mutable Params or fixed Vars"),
    (lambda m: Ball(m.w, [1, 2, 3]), "3 entries for 2 parameters"),
    (lambda m: Ball(m.w, [1, np.nan]), r"`center` has a missing.* for 'w\[b\]'"),
    (lambda m: Ball(m.w, [1, None]), "`center` has a missing"),
    (lambda m: Ball(m.w, np.array(["p", "q"])), "`center`"),
    (lambda m: Ball(m.w, {"a": 1}), r"no entry for 'w\[b\]'"),
    (lambda m: Ball(m.w, pd.Series({"a": 1, "c": 2})), r"none for 'w\[b\]'"),
    (lambda m: Ball(m.w, radius=-1), "`radius` is negative"),
    (lambda m: Ball(m.w, radius=[1, 2]), "one number"),
    (lambda m: Box(m.w, lower=0), "unbounded"),
    (lambda m: Box(m.w, 0, np.inf), "unbounded"),
    (lambda m: Box(m.w, 0, 1, relative=1), "twice"),
    (lambda m: Box(m.w, [0, 2], 1), r"empty.*'w\[b\]'"),
    (lambda m: Box.from_samples(m.w, [[1, 2]], coverage=95), "fraction"),
    (lambda m: Budget(m.w, 1, -1), "`gamma` is negative"),
    (lambda m: Budget(m.w, m.x, 1), "unfixed Var 'x'"),
    (lambda m: Ellipsoid(m.w), "`half_axes` or `covariance`"),
    (lambda m: Ellipsoid(m.w, half_axes=1, confidence=95), "probability"),
    (lambda m: Ellipsoid(m.w, covariance=[[1, 2], [2, 1]]), "not positive semidefinite"),
    (lambda m: Ellipsoid([m.w, m.v], covariance=1.9 * np.eye(3) - 0.9), "not positive semidef"),
    (lambda m: Ellipsoid(m.w, covariance=[[1, 0], [0.5, 1]]), "not symmetric"),
    (lambda m: Ellipsoid(m.w, covariance=np.eye(3)), "shape"),
    (lambda m: Polytope(m.w, np.eye(2), [1, 2, 3]), "3 entries for 2 rows"),
    (lambda m: Polytope(m.w, [[1, 0], [-1, 0], [0, 1]], 1), r"unbounded in 'w\[b\]'"),
    (lambda m: Polytope(m.w, [[1, 1], [-1, -1]], 1), "unbounded"),
    (lambda m: Polytope(m.w, [[1, 1], [-1, -1]], -1), "empty"),
    (lambda m: ConvexSet(m.w, []), "unbounded"),
    (lambda m: ConvexSet(m.w, [a(m) ** 2 <= b(m)]), "unbounded"),
    (lambda m: ConvexSet(m.w, [a(m) ** 4 <= 1]), r"unbounded in 'w\[b\]'"),
    (lambda m: ConvexSet(m.w, [a(m) ** 2 + b(m) ** 2 <= -1]), "empty"),
    (lambda m: ConvexSet(m.w, [pyo.cosh(a(m)) + pyo.cosh(b(m)) <= 1]), "empty"),
    (lambda m: ConvexSet(m.w, [a(m) * b(m) <= 1]), "not convex"),
    (lambda m: Box(m.w, 0, 3) & ConvexSet(m.w, [b(m) <= pyo.exp(a(m))]), "not convex"),
    (lambda m: ConvexSet(a(m), [a(m) ** 4 - 2 * a(m) ** 2 <= -0.9]), "not convex"),
    (lambda m: ConvexSet(m.v, [(m.v**3 - 1) ** 1.5 <= 1000]), "undefined"),
    (lambda m: ConvexSet(m.w, [a(m) ** 2 == b(m)]), "not linear"),
    (lambda m: ConvexSet(m.w, [abs(a(m)) + abs(b(m)) <= 1]), "not smooth"),
    (lambda m: ConvexSet(m.w, [a(m) <= m.x]), "unfixed Var 'x'"),
    (lambda m: ConvexSet(m.w, [a(m) + 1]), "no relation"),
    (lambda m: Scenarios(m.w, []), "empty"),
    (lambda m: Scenarios(m.w, [1, 2]), "shape"),
    (lambda m: Scenarios(m.w, [[1, 2], [3]]), "1 entries for 2 parameters"),
    (lambda m: Ball(m.w) * Ball(a(m)), r"share 'w\[a\]'"),
    (lambda m: Ball(m.w) & Ball(m.w, [2.5, 3.5]), "empty"),
    (lambda m: Ball(m.w) & Ball(m.w, radius=m.x), "depends on the decisions"),
    (lambda m: Ball(m.w).scaled(-1), "≥ 0"),
    (lambda m: Ball(many(m, 10**9)), "limit is 5,000,000"),
    (lambda m: Polytope(many(m, 2001), [], []), "limit is 2,000"),
    (lambda m: Scenarios(m.v, range(10**9)), "limit is 100,000"),
    (lambda m: Scenarios(a(m), range(400)) * Scenarios(b(m), range(400)), "limit is 100,000"),
]


@pytest.mark.parametrize("make, message", MISTAKES)
def test_mistakes_are_named(m, make, message):
    with pytest.raises(RobustModelError, match=message):
        make(m).pieces()


def test_slices_of_a_large_component_are_pyomo_s_own_and_follow_its_index():
    m = pyo.ConcreteModel()
    m.I = pyo.Set(initialize=[(i, k, j) for j in "ba" for i in range(60) for k in (2, 1)])
    m.a = pyo.Param(m.I, default=1, mutable=True)
    for make in (lambda: m.a[7, :, :], lambda: m.a[:, 2, "a"], lambda: m.a[3, :, "b"]):
        assert names(Ball(make())) == [p.name for p in make()]
    U = Box(m.a[3, :, "b"], half_width={1: 0.1, 2: 0.2, 5: 0.5})
    assert upper(U) == [1.2, 1.1]
    m.I.remove((0, 1, "a"))
    m.I.add((3, 5, "b"))
    assert upper(U) == [1.2, 1.1, 1.5]


@pytest.mark.parametrize(
    "make", [Ball, lambda w: Box(w, relative=0.1), lambda w: Budget(w, 0.1, 5).scaled(2)]
)
def test_memory_grows_with_the_parameters(m, make):
    w = many(m, 30_000)
    w.store_values(1)
    tracemalloc.start()
    try:
        (piece,) = make(w).pieces()
        points = geometry.spread(piece.region, 10)
        drawn = geometry.sample(piece.region, 10, np.random.default_rng(0))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert geometry.contains(piece.region, np.vstack([points, drawn])).all()
    assert peak < 2000 * len(w)
