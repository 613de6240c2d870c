"""`robust.kkt`: the paper's program with complementarity constraints, (40)."""

import math

import numpy as np
from pyomo.core.base import ConcreteModel, ConstraintList, Objective, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.set import NonNegativeReals
from pyomo.core.base.transformation import TransformationFactory

from pyomo_robust.evaluation.walker import Walker
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.modeling.annotations import LambdaBar
from pyomo_robust.transforms._base import RobustTransformation
from pyomo_robust.transforms._curvature import check_default, lambda_bars
from pyomo_robust.transforms._lower_level import LowerLevel, held, lower_level, outer_variables
from pyomo_robust.transforms._places import add_equations, places
from pyomo_robust.transforms._rewriting import Rewriting
from pyomo_robust.transforms._symbolic import gradients, total

_START = {"max_iter": 200}


@TransformationFactory.register("robust.kkt", doc="Lower-level problems as their KKT conditions.")
class Kkt(RobustTransformation):
    """Replaces each lower-level concave problem by its KKT conditions, with `pyomo.mpec`.

    With L = H − λᵀB − μᵀh, those are ∇L = 0 in w and in the states, h = 0, and 0 ≤ λ ⊥ B ≤ 0.
    Each problem starts at its solution for the decisions' current values. The model gains the
    block `robust_kkt`.

    The option `lambda_bar` is for the components that have none. Its default is "interval".
    """

    name = "robust.kkt"
    options = ("lambda_bar",)

    def _apply_to(self, model: BlockData, lambda_bar: LambdaBar = None) -> BlockData:
        rewriting = Rewriting(formulate(model))
        default = check_default(lambda_bar, rewriting.formulation, self.name)
        for place in places(rewriting.formulation):
            curvatures, place = lambda_bars(place, default), place.moved_by(place.params)
            for k, row in enumerate(place.F.rows):
                block = rewriting.block_for(row)
                problem = lower_level(block, place.single(k), rewriting.leaves, curvatures[k])
                if problem.B:
                    _add_conditions(block, problem)
                    _start(block, problem)
                rewriting.impose(row, block, problem.H)
        return rewriting.commit("robust_kkt")


def _add_conditions(block: BlockData, problem: LowerLevel) -> None:
    from pyomo.mpec import Complementarity, complements

    block.lam = Var(range(len(problem.B)), within=NonNegativeReals, initialize=1.0)
    block.mu = Var(range(len(problem.h)), initialize=0.0)
    pairs = [*zip(block.lam.values(), problem.B), *zip(block.mu.values(), problem.h)]
    walker = Walker(problem.variables)
    program = walker.compile([(problem.H, total([factor * body for factor, body in pairs]))])
    (gradient,) = gradients(program, walker.leaves, np.arange(len(problem.variables)))
    add_equations(block, "stationarity", [gradient[slot] for slot in sorted(gradient)])
    block.complementarity = Complementarity(range(len(problem.B)))
    for k, B in enumerate(problem.B):
        block.complementarity.add(k, complements(block.lam[k] >= 0, B <= 0))


def _start(block: BlockData, problem: LowerLevel) -> None:
    """Solve the problem for start values. If that fails, it stays in the middle of its set."""
    from pyomo_robust.subsolvers import Subsolver
    from pyomo_robust.subsolvers.casadi_ipopt import CasadiIpopt

    scratch = ConcreteModel()
    scratch.H = Objective(expr=problem.H, sense=-1)
    scratch.rows = ConstraintList()
    rows = [scratch.rows.add(B <= 0) for B in problem.B]
    rows += [scratch.rows.add(h == 0) for h in problem.h]
    decisions = outer_variables([problem.H, *problem.h], problem.variables)
    with held(decisions):
        for variable in decisions:
            if variable.value is None:
                start = min(
                    max(0.0, variable.lb or 0.0), math.inf if variable.ub is None else variable.ub
                )
                variable.set_value(float(start), skip_validation=True)
        outcome = Subsolver("Ipopt", CasadiIpopt(), _START).solve(scratch)
    if outcome.usable and outcome.duals is not None:
        for multiplier, row in zip([*block.lam.values(), *block.mu.values()], rows):
            multiplier.set_value(outcome.duals[row], skip_validation=True)
