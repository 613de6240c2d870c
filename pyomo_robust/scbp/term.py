"""What one case contributes to the subproblem: H + L_x Δx + V(Δx), as in (44)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_robust.lower.case import Case
from pyomo_robust.lower.qp import LowerQP, LowerStep
from pyomo_robust.scbp.scales import INERT


@dataclass(frozen=True, eq=False)
class Term:
    """The model of one case. If V does not change with Δx, it is in `constant`, with no `qp`."""

    case: Case
    constant: float
    L_x: np.ndarray
    L_tx: np.ndarray
    qp: LowerQP | None

    @classmethod
    def of(cls, case: Case, scale: np.ndarray) -> "Term":
        """The term of a case. Slopes that are only rounding error count as zero."""
        noise = INERT * case.magnitude / scale * (1 if case.family.system.states else 1e-3)
        L_x = np.where(np.abs(case.gradient[0]) > noise, case.gradient[0], 0.0)
        if not case.moves:
            return cls(case, case.value, L_x, np.zeros((0, len(L_x))), None)
        L_tx = np.where(np.abs(case.hessian[1]) > noise, case.hessian[1], 0.0)
        if not L_tx.any():
            return cls(case, case.value + case.step.value, L_x, L_tx, None)
        return cls(case, case.value, L_x, L_tx, case.qp)

    @cached_property
    def at_rest(self) -> LowerStep:
        """The lower QP's solution for Δx = 0."""
        assert self.qp
        return self.case.step if self.qp is self.case.qp else self.qp.solve(self.qp.H_t)

    def stiffened(self, floor: float) -> "Term":
        assert self.qp
        return replace(self, qp=self.qp.stiffened(floor))

    def at(self, dx: np.ndarray) -> tuple[float, np.ndarray | None]:
        """The model's value after a step Δx, and the step Δt that goes with it."""
        linear = self.constant + float(self.L_x @ dx)
        if self.qp is None:
            return linear, self.case.step.dt if self.case.moves else None
        lower = self.qp.solve(self.qp.H_t + self.L_tx @ dx)
        return linear + lower.value, lower.dt

    def along(self, dx: np.ndarray, dt: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The model's value and its gradient in x, for a given Δt."""
        if self.qp is None or dt is None:
            return self.constant + float(self.L_x @ dx), self.L_x
        gradient = self.L_x + dt @ self.L_tx
        return self.constant + gradient @ dx + dt @ (self.qp.H_t - self.qp.A @ dt / 2), gradient

    def reach(self, unit: np.ndarray) -> tuple[float, float]:
        """For steps |Δx| ≤ unit: the largest slope in one decision, and the most H can rise."""
        slopes = np.abs(self.L_x) * unit
        if self.qp is None:
            return slopes.max(initial=0.0), slopes.sum()
        cross = np.abs(self.L_tx[self.loose(unit)]) * unit
        rise = slopes.sum() + 2 * cross.sum() + self.at_rest.value
        return max(slopes.max(), cross.max(initial=0.0)), rise

    def loose(self, unit: np.ndarray) -> np.ndarray:
        """A mask of the coordinates of t that such a step might take off their bound."""
        assert self.qp
        region, qp = self.qp.region, self.qp
        rows = slice(len(region.balls), len(region.balls) + 2 * len(region.box))
        held = np.where(qp.B[rows] == 0, self.at_rest.multipliers[rows], 0.0)
        hold = np.zeros(region.dim)
        hold[region.box] = held.reshape(2, -1).sum(axis=0)
        return hold <= 4 * np.abs(self.L_tx) @ unit
