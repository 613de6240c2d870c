"""A set taken from PyROS has the points that PyROS says it has."""

import numpy as np
import pyomo.environ as pyo
import pyomo.version
import pytest
from pyomo.contrib import pyros

from pyomo_robust import geometry as geo
from pyomo_robust.errors import RobustModelError
from pyomo_robust.sets import from_pyros

SETS = {
    "box": lambda: pyros.BoxSet([(0, 1), (-1, 3)]),
    "axes": lambda: pyros.AxisAlignedEllipsoidalSet([1, 0], [1, 2]),
    "ellipsoid": lambda: pyros.EllipsoidalSet([1, 0], [[2, 1], [1, 1]], scale=3),
    "polyhedron": lambda: pyros.PolyhedralSet([[1, 2], [-1, 0], [1, -3]], [2, 1, 1]),
    "budget": lambda: pyros.BudgetSet([[1, 1], [0, 1]], [2, 1.5], origin=[-1, 0]),
    "cardinality": lambda: pyros.CardinalitySet(
        origin=[0, 1], positive_deviation=[2, 1], gamma=1.5
    ),
    "factors": lambda: pyros.FactorModelSet([0, 1], 2, [[1, 0.5], [0, 1]], 0.5),
    "intersection": lambda: pyros.IntersectionSet(a=SETS["factors"](), b=SETS["axes"]()),
}


def params(count=2):
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(count), initialize=0, mutable=True)
    return m


@pytest.mark.parametrize("name", SETS)
def test_same_points(name):
    m, theirs = params(), SETS[name]()
    (piece,) = from_pyros(m.w, theirs).pieces()
    points = np.random.default_rng(0).uniform(-1.5, 2.5, (80, 2))
    t = np.linalg.solve(piece.region.dense, (points - piece.region.center).T).T
    expected = [theirs.point_in_set(w) for w in points]
    assert any(expected) and list(geo.contains(piece.region, t)) == expected


@pytest.mark.skipif(not hasattr(pyros.CardinalitySet, "negative_deviation"), reason="old PyROS")
@pytest.mark.parametrize("down, least", [([2, 1], -2.5), ([1, 3], -3.5)])
def test_cardinality_in_both_directions_and_cut(down, least):
    m = params()
    theirs = pyros.CardinalitySet(
        [0, 0], gamma=1.5, positive_deviation=[2, 1], negative_deviation=down
    )
    cut = pyros.IntersectionSet(a=theirs, b=pyros.BoxSet([(-9, 1), (-9, 9)]))
    for each, most in ((theirs, 2.5), (cut, 2)):
        r = from_pyros(m.w, each).pieces()[0].region
        g = r.dense.sum(axis=0)
        ends = [geo.point(r, geo.maximize_linear(r, sign * g)).sum() for sign in (-1, 1)]
        assert ends == pytest.approx([least, most])


@pytest.mark.skipif(not hasattr(pyros, "CartesianProductSet"), reason="old PyROS")
def test_product_with_scenarios():
    m = params(3)
    factors = [pyros.DiscreteScenarioSet([[4], [5]]), SETS["box"]()]
    product = pyros.CartesianProductSet
    theirs = product(*factors) if pyomo.version.version_info >= (6, 11) else product(factors)
    assert [list(p.region.upper) for p in from_pyros(m.w, theirs).pieces()] == [
        [4, 1, 3],
        [5, 1, 3],
    ]


def test_refusals():
    class Annulus(pyros.BoxSet):
        pass

    m = params(3)
    with pytest.raises(RobustModelError, match="Annulus"):
        from_pyros(m.w, Annulus([(0, 1)] * 3))
    with pytest.raises(RobustModelError, match="2 dimensions"):
        from_pyros(m.w, SETS["factors"]())
