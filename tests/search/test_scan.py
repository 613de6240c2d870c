"""A sample's peaks against the known tops of a function."""

import numpy as np
import pyomo.environ as pyo

import pyomo_robust as ro
from pyomo_robust.families.problem import Problem
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.search.scan import FULL, Scan


def test_the_first_peaks_are_the_tops_of_the_bumps_from_the_highest_down():
    tops, heights = np.array([[0.5, 0.5], [-0.5, 0.4], [0.0, -0.6]]), [3, 2, 1]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.w = pyo.Param([0, 1], initialize=0, mutable=True)
    bumps = (
        height * pyo.exp(-12 * ((m.w[0] - a) ** 2 + (m.w[1] - b) ** 2))
        for height, (a, b) in zip(heights, tops.tolist())
    )
    m.limit = ro.RobustConstraint(expr=sum(bumps) <= m.x, uncertainty=ro.Box(m.w, half_width=1))
    m.cost = pyo.Objective(expr=m.x)
    problem = Problem(formulate(m))
    (family,) = (family for family in problem.families if not family.is_nominal)
    scan = Scan(problem.anchor(family, problem.values), FULL, seed=0)
    _, points = scan.peaks(np.array([0]), np.array([0.5]), known=[], most=3)
    np.testing.assert_allclose(scan.params[points], tops, atol=0.1)
