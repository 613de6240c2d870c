"""The plant with a choice of units, against the closed form of each choice."""

import itertools
import math

import pytest
from modelling import near, proved, solve

from pyomo_robust.examples import units


def cost(reactor, separated, feed, rate):
    left = units.LIMIT / (1 - units.RECOVERY * separated)
    volume = feed / rate * (1 / left - 1 if reactor == "tank" else -math.log(left))
    fixed, factor = units.PRICES[reactor]
    return fixed + factor * volume**0.7 + units.SEPARATOR_PRICE * separated


@pytest.mark.parametrize(
    ("build", "worst", "separated", "stated"),
    [(units.nominal_model, (10, 2), False, 58.85), (units.build, (11, 1.5), True, 69.20)],
)
def test_the_robust_choice_differs_from_the_nominal_one(build, worst, separated, stated):
    results = solve(m := build())
    best = min(cost(*choice, *worst) for choice in itertools.product(units.PRICES, (0, 1)))
    assert m.cost() == near(best) and round(best, 2) == stated
    assert m.reactor["tank"].indicator_var.value and m.separator.indicator_var.value == separated
    assert not separated or proved(results)
