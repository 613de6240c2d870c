"""A function of one affine form plus an affine term, against SciPy and a dense sample."""

from dataclasses import replace

import numpy as np
import pytest
from proof_claims import MARGIN, ball, budget, cube, evaluate, inside, make, polytope, with_norm
from pyomo.environ import exp, log, sin, sqrt, tanh
from scipy import optimize

from pyomo_robust import geometry
from pyomo_robust.bounds import proof
from pyomo_robust.bounds.budget import TOO_MANY
from pyomo_robust.bounds.claim import Verdict

DIM = 5
RANDOM = np.random.default_rng(0)
REGIONS = {
    "box": cube(DIM),
    "ball": ball(DIM, 0.1, 0.9),
    "budget": budget(DIM, 2.5),
    "polytope": polytope(RANDOM.standard_normal((8, DIM)), np.ones(8)),
    "cut ball": with_norm(cube(DIM), np.diag(RANDOM.uniform(0.5, 0.8, DIM)), 2, 0.1),
}
FUNCTIONS = [
    exp,
    tanh,
    lambda s: sin(3 * s),
    lambda s: -exp(2 * s),
    lambda s: -2 * log(4 + s),
    lambda s: abs(s - 0.1),
    lambda s: -abs(s - 0.1),
    lambda s: s**3,
]


def dot(a, w):
    return sum(float(entry) * x for entry, x in zip(a, w))


@pytest.fixture(autouse=True)
def without_the_cover(monkeypatch):
    class NoCover:
        def __init__(self, *arguments):
            self.run = lambda rows: [Verdict(np.inf, reason=TOO_MANY)] * len(rows)

    monkeypatch.setattr(proof, "Cover", NoCover)


def highest(claim, forms):
    """For each row, the best of a sample and of SLSQP, started all along the row's form."""
    region, lifted = claim.region, geometry.smooth(claim.region)
    t = geometry.spread(region, 3000)
    values = evaluate(claim, t)
    limits = {
        "type": "ineq",
        "fun": lambda t: -geometry.constraints(lifted, t)[0],
        "jac": lambda t: -geometry.constraints(lifted, t)[1],
    }
    best = values.max(axis=0)
    for row in range(claim.rows.size):
        bands = np.array_split(np.argsort(t @ forms[row]), 5)
        for start in geometry.lift(region, t[[band[values[band, row].argmax()] for band in bands]]):
            found = optimize.minimize(
                lambda t, row=row: -evaluate(claim, t[:DIM])[0, row],
                start,
                constraints=limits,
                method="SLSQP",
                tol=1e-12,
            )
            top = geometry.project(region, found.x[:DIM])
            best[row] = max(best[row], evaluate(claim, top)[0, row])
    return best


@pytest.mark.parametrize("kind", REGIONS)
def test_the_bound_is_the_maximum(kind):
    a, b = np.random.default_rng(1).uniform(-0.5, 0.5, (2, len(FUNCTIONS), DIM))
    claim = make(
        REGIONS[kind], lambda w: [g(dot(a, w)) + dot(b, w) - 1 for g, a, b in zip(FUNCTIONS, a, b)]
    )
    maxima = highest(claim, a)
    bounds = np.array([v.bound for v in proof.prove(replace(claim, targets=maxima + MARGIN))])
    assert (maxima <= bounds).all() and (bounds <= maxima + MARGIN).all()
    verdicts = proof.prove(replace(claim, targets=maxima - MARGIN))
    points = np.array([verdict.violation for verdict in verdicts])
    assert inside(claim.region, points).all()
    assert (np.diag(evaluate(claim, points)) > maxima - MARGIN).all()


@pytest.mark.parametrize("kind", ["ball", "polytope"])
def test_what_is_undefined_somewhere_has_no_bound(kind):
    def rows(w):
        s = w[0] + w[1]
        return [g + w[2] for g in (sqrt(s), -1 / (s - 0.123) ** 2, log(abs(s - 0.123)))]

    verdicts = proof.prove(make(REGIONS[kind], rows, target=100.0))
    assert [verdict.bound for verdict in verdicts] == [np.inf] * 3


def test_a_narrow_peak_is_not_missed():
    claim = make(ball(DIM), lambda w: exp(-1e8 * (w[0] + w[1] - 0.3217) ** 2) + 0.1 * w[2])
    (verdict,) = proof.prove(replace(claim, targets=np.array([0.5])))
    assert evaluate(claim, verdict.violation)[0, 0] > 0.5


def test_two_ridges_are_not_taken_for_one():
    claim = make(ball(DIM), lambda w: exp(w[0] + w[1]) + exp(w[0] - w[1]) + w[2], target=100.0)
    assert proof.prove(claim)[0].reason == TOO_MANY
