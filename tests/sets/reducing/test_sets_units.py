"""Neither a constraint that cuts nothing off, nor a change of units, changes a set."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from pyomo_robust import geometry as geo
from pyomo_robust.sets import Ball, Box, Budget, ConvexSet, Ellipsoid, Polytope

SHAPES = ["polytope", "flat", "thin", "cylinders", "quartic", "quartic slab", "quartic plane"]
LOOSE = ["none", "box", "lopsided box", "one bound", "rows", "ball", "budget"]


class Shape:
    """A random set of size about 1 in z: A z ≤ b, E z = 0, and Σ |M z|^power ≤ 1 for each M."""

    def __init__(self, kind, rng):
        self.dim = n = int(rng.integers(3, 6))
        turn = np.linalg.qr(rng.standard_normal((n, n)))[0]
        self.A, self.b, self.E = np.zeros((0, n)), np.zeros(0), np.zeros((0, n))
        self.power, self.norms = 4, [turn] if "quartic" in kind else []
        if kind in ("polytope", "flat", "thin"):
            self.A = np.vstack([turn, -turn, rng.standard_normal((4, n))])
            self.b = rng.uniform(0.5, 1.5, len(self.A))
        if kind == "cylinders":
            self.power, self.norms = 2, [turn[:-1], turn[1:]]
        normal = rng.standard_normal((1, n))
        if kind in ("flat", "thin", "quartic slab"):
            thickness = {"flat": 0, "thin": 1e-4, "quartic slab": 0.3}[kind]
            self.A = np.vstack([self.A, normal, -normal])
            self.b = np.append(self.b, [thickness] * 2)
        if kind == "quartic plane":
            self.E = normal

    def as_set(self, w, center, unit):
        """The points w = unit · (center + z)."""
        if not self.norms:
            return Polytope(w, self.A / unit, self.b + self.A @ center)
        z = np.array([w[k] / unit[k] - center[k] for k in range(self.dim)])
        rows = [sum(e**self.power for e in M @ z) <= 1 for M in self.norms]
        rows += [e <= side for e, side in zip(self.A @ z, self.b)]
        return ConvexSet(w, rows + [e == 0 for e in self.E @ z])

    def support(self, c):
        if not self.norms:
            return -optimize.linprog(-c, self.A, self.b, bounds=(None, None)).fun

        def slack(z):
            curved = [1 - ((M @ z) ** self.power).sum() for M in self.norms]
            return np.append(curved, self.b - self.A @ z)

        rows = [{"type": "ineq", "fun": slack}, {"type": "eq", "fun": lambda z: self.E @ z}]
        best = optimize.minimize(
            lambda z: -c @ z, 0 * c, method="SLSQP", constraints=rows[: 1 + len(self.E)], tol=1e-12
        )
        return -best.fun


def loose_set(kind, w, size, rng):
    """A set that holds everything within a millionth of `size` of zero."""
    n = len(size)
    return {
        "box": lambda: Box(w, -size, size),
        "lopsided box": lambda: Box(w, -size * 10.0 ** -rng.integers(0, 4, n), size),
        "one bound": lambda: Box(w[0], -size[0], size[0] / 3),
        "rows": lambda: Polytope(w, rng.uniform(-1, 1, (2 * n, n)) / size, 1),
        "ball": lambda: Ellipsoid(w, size / 5, half_axes=size),
        "budget": lambda: Budget(w, size, 1.5, center=size / 10),
    }[kind]()


CASES = [
    (kind, loose, 0)
    for i, kind in enumerate(SHAPES)
    for j, loose in enumerate(LOOSE)
    if "quartic" not in kind or (i + j) % 3 == 0
]


@pytest.mark.parametrize("kind, loose, seed", [*CASES, ("quartic slab", "one bound", 3)])
def test_loose_constraints_and_units_leave_a_set_as_it_is(kind, loose, seed):
    rng = np.random.default_rng([SHAPES.index(kind), LOOSE.index(loose), seed])
    shape = Shape(kind, rng)
    unit = rng.choice([1e-9, 1, 1e9], shape.dim)
    center = rng.choice([0, 1, 100]) * rng.standard_normal(shape.dim)
    nominal = unit * (center if rng.random() < 0.7 else 0 * center)
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(shape.dim), initialize=dict(enumerate(nominal)), mutable=True)
    U = shape.as_set(m.w, center, unit)
    if loose != "none":
        U = U & loose_set(loose, m.w, unit * rng.choice([1e8, 1e10, 1e13, 1e20, 1e30]), rng)
    (piece,) = U.pieces()
    region = piece.region
    assert region.dim == shape.dim - (kind in ("flat", "quartic plane"))
    for c in rng.standard_normal((3, shape.dim)):
        w = geo.point(region, geo.maximize_linear(region, c / unit @ region.dense))
        assert c @ (w / unit - center) == pytest.approx(shape.support(c), abs=1e-6)


@pytest.mark.parametrize("far", [1e6, 1e10, 1e30, 1e300])
def test_a_point_and_an_empty_set_stay_so_in_a_loose_box(far):
    m = pyo.ConcreteModel()
    m.w = pyo.Param([0, 1], initialize=0, mutable=True)
    diamond, box = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]), Box(m.w, -far, far / 2)
    for point in ([0, 0], [0.1, 0.7]):
        (piece,) = (Polytope(m.w, diamond, diamond @ point) & box).pieces()
        assert piece.region.dim == 0 and piece.region.center == pytest.approx(point, abs=1e-12)
    with pytest.raises(ValueError, match="empty"):
        (Polytope(m.w, diamond, -1e-3) & box).pieces()


def test_loose_ball_around_a_polytope_in_many_dimensions():
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(60), initialize=0, mutable=True)
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((60, 60)))[0]
    (piece,) = (Polytope(m.w, np.vstack([turn, -turn]), 1) & Ball(m.w, radius=1e12)).pieces()
    assert piece.region.upper == pytest.approx(np.abs(turn).sum(axis=0), rel=1e-6)
