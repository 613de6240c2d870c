"""The subproblem's form, as arrays and as a Pyomo model, and its solution by any subsolver.

    minimise    ½ dᵀKd + costᵀv            over v = (d, worst, slack, z, multiplier) within bounds
    subject to  limits v + ½ Σ z² ≤ ceilings     (or =, for an equality)
                balances v = sides

The built-in Clarabel reads the arrays. Every other subsolver gets `model`, which is the same QCQP.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, ConstraintList, Objective, Var, VarList
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_robust.numerics.conic import Cones, solve_conic
from pyomo_robust.numerics.triplets import Triplets
from pyomo_robust.status import Condition, Stop, time_left
from pyomo_robust.subsolvers.choice import Subsolver

Blocks = list[tuple[int, int, Triplets]]
# A rough step is better than none, since the line search and the KKT test judge it anyway.
ATTEMPTS: tuple[tuple[float, dict[str, object]], ...] = (
    (1e-10, {}),
    (1e-6, {"static_regularization_constant": 1e-6, "equilibrate_enable": False}),
)
NAMES = ("z", "multiplier", "slack", "worst")


class Unsolved(Stop):
    """The subsolver failed."""


class Optimum(NamedTuple):
    """v, and the multipliers of the limits (≥ 0) and of the balances, if the solver gives them."""

    v: np.ndarray
    limit_duals: np.ndarray | None
    balance_duals: np.ndarray | None


class QCQP:
    """Built by adding variables, and then blocks of the two matrices that read them."""

    def __init__(self, is_equality: np.ndarray) -> None:
        self.is_equality, self.K = is_equality, Triplets.zeros(0, 0)
        self.names: list[tuple[str, int]] = []
        self.cost = self.lower = self.upper = self.ceilings = self.sides = np.zeros(0)
        self.z = self.squared_in = np.zeros(0, dtype=int)  # each z's place in v, and its limit
        self.limits: Blocks = []
        self.balances: Blocks = []
        self.optimum: Optimum | None = None

    def add(
        self,
        name: str,
        cost: np.ndarray,
        lower: np.ndarray | float = -np.inf,
        upper: np.ndarray | float = np.inf,
        squared_in: np.ndarray | None = None,
    ) -> int:
        """Add variables with these costs, and return the place of the first."""
        start, zeros = len(self.cost), np.zeros(len(cost))
        self.names.append((name, len(cost)))
        self.cost = np.concatenate([self.cost, cost])
        self.lower = np.concatenate([self.lower, lower + zeros])
        self.upper = np.concatenate([self.upper, upper + zeros])
        if squared_in is not None:
            self.z, self.squared_in = start + np.arange(len(cost)), squared_in
        return start

    def solve(self, subsolver: Subsolver | None) -> Optimum:
        """The optimum. Raises `Unsolved` if the subsolver finds none."""
        found = self._by_clarabel() if subsolver is None else self._by(subsolver)
        if isinstance(found, Optimum):
            self.optimum = found
            return found
        time_left()
        raise Unsolved(
            Condition.error,
            f"The subsolver '{subsolver.name if subsolver else 'clarabel'}' failed on a "
            f"subproblem, which is a convex QCQP ({found}). Try another subsolver.",
        )

    def _by_clarabel(self) -> Optimum | str:
        """Each ½‖z‖² is replaced by an s with ‖(s - ½, z)‖ ≤ s + ½, which is a cone."""
        curved, cone, counts = np.unique(self.squared_in, return_inverse=True, return_counts=True)
        n, count = len(self.cost), len(curved)
        width, s = n + count, n + np.arange(count)
        limits = Triplets.placed(self.limits, (len(self.ceilings), width))
        limits += Triplets(curved, s, np.ones(count), limits.shape)
        order = np.argsort(~self.is_equality, kind="stable")
        above, below = np.flatnonzero(self.upper < np.inf), np.flatnonzero(self.lower > -np.inf)
        ends, signs = np.append(above, below), np.repeat([1.0, -1.0], [len(above), len(below)])
        tips, height = np.cumsum(counts + 2) - counts - 2, len(self.z) + 2 * count
        rows = np.concatenate([tips, tips + 1, np.arange(len(self.z)) + 2 * cone + 2])
        offsets = np.zeros(height)
        offsets[tips], offsets[tips + 1] = 0.5, -0.5
        blocks = [
            Triplets.placed(self.balances, (len(self.sides), width)),
            limits.take(order),
            Triplets(np.arange(len(ends)), ends, signs, (len(ends), width)),
            Triplets(rows, np.concatenate([s, s, self.z]), -np.ones(height), (height, width)),
        ]
        sides = [self.sides, self.ceilings[order], self.upper[above], -self.lower[below], offsets]
        equations = len(self.sides) + int(self.is_equality.sum())
        cones = Cones(equations, len(self.sides) + len(order) + len(ends) - equations, counts + 2)
        cost, A = np.append(self.cost, np.zeros(count)), Triplets.stacked(blocks, width)
        for tolerance, settings in ATTEMPTS:
            program = (self.K, cost, A, np.concatenate(sides), cones)
            if (found := solve_conic(*program, tolerance, time_left(), settings)).usable:
                break
        else:
            return found.message
        duals = np.empty(len(order))
        duals[order] = found.z[len(self.sides) : len(self.sides) + len(order)]
        return Optimum(found.x[:n], duals, found.z[: len(self.sides)])

    def _by(self, subsolver: Subsolver) -> Optimum | str:
        model, variables = self._written
        outcome = subsolver.solve(model, time_left())
        if not outcome.usable:
            return outcome.message
        v = np.array([variable.value or 0.0 for variable in variables])
        if (duals := outcome.duals) is None:
            return Optimum(v, None, None)
        rows = (model.limit.values(), model.lower_level.values())
        return Optimum(v, *(-np.array([duals.get(row, 0.0) for row in own]) for own in rows))

    @property
    def model(self) -> ConcreteModel:
        """The QCQP as a Pyomo model. Its variables hold the optimum, once there is one."""
        return self._written[0]

    @cached_property
    def _written(self) -> tuple[ConcreteModel, list[Var]]:
        with PauseGC():
            m = ConcreteModel("subproblem")
            m.d = Var(range(self.names[0][1]), initialize=0.0)
            for name in NAMES:
                m.add_component(name, VarList())
            v = list(m.d.values())
            v += [m.component(name).add() for name, count in self.names[1:] for _ in range(count)]
            for variable, lower, upper in zip(v, self.lower.tolist(), self.upper.tolist()):
                variable.bounds = lower, upper
            for variable, number in zip(v, self.optimum.v.tolist() if self.optimum else ()):
                variable.set_value(number, skip_validation=True)

            m.limit, m.lower_level = ConstraintList(), ConstraintList()
            bodies = _linear(Triplets.placed(self.limits, (len(self.ceilings), len(v))), v)
            for z, row in zip(self.z.tolist(), self.squared_in.tolist()):
                bodies[row] = bodies[row] + 0.5 * v[z] ** 2
            for body, ceiling, equal in zip(bodies, self.ceilings.tolist(), self.is_equality):
                m.limit.add(body == ceiling if equal else body <= ceiling)
            bodies = _linear(Triplets.placed(self.balances, (len(self.sides), len(v))), v)
            for body, side in zip(bodies, self.sides.tolist()):
                m.lower_level.add(body == side)

            K = self.K.where(self.K.rows <= self.K.columns).summed()
            halved = np.where(K.rows == K.columns, K.data / 2, K.data)
            products = zip(halved.tolist(), K.rows.tolist(), K.columns.tolist())
            (linear,) = _linear(Triplets.of(self.cost[None]), v)
            m.objective = Objective(expr=linear + sum(c * v[i] * v[j] for c, i, j in products))
        return m, v


def _linear(matrix: Triplets, variables: list[Var]) -> list[LinearExpression]:
    """One expression for each row."""
    terms: list[list[MonomialTermExpression]] = [[] for _ in range(matrix.shape[0])]
    for i, j, entry in zip(matrix.rows.tolist(), matrix.columns.tolist(), matrix.data.tolist()):
        if entry:
            terms[i].append(MonomialTermExpression((entry, variables[j])))
    return [LinearExpression(own) for own in terms]
