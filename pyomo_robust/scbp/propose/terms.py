"""What the cases contribute to the subproblem: H + L_x Δx + V(Δx) each, as in (44)."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from pyomo_robust.lower.qp import LowerQP, LowerStep
from pyomo_robust.numerics.triplets import Triplets, maxima, sums
from pyomo_robust.scbp.iterate import INERT, INERT_WITH_STATES, Iterate

REACH = 4  # a coordinate may leave its bound if a step can change its multiplier by a quarter


class Terms:
    """The models of all cases, with their lower QPs side by side.

    So Δt is one long vector, and `owner` has the case of each entry. `floors` are least curvatures.
    """

    def __init__(
        self, iterate: Iterate, scale: np.ndarray, floors: np.ndarray | None = None
    ) -> None:
        self.iterate, self.count, n = iterate, len(iterate.rows), len(iterate.x)
        inert = np.where(iterate.has_states, INERT_WITH_STATES, INERT)
        noise = inert * iterate.magnitude
        self.L_x = iterate.L_x.above(noise, scale)
        self.constant, self.floors = iterate.values, floors

        self.qps: dict[int, LowerQP] = {}  # by batch
        self._cases: dict[int, np.ndarray] = {}
        rests, couplings = [], []
        for k, own in enumerate(iterate.split(np.arange(self.count))):
            if (cases := iterate.batches[k]).moves.any():
                stiff = floors is not None and floors[own].any()
                qp = self.qps[k] = cases.qp.stiffened(floors[own]) if stiff else cases.qp  # type: ignore[index]
                self._cases[k] = own
                rests.append(qp.solve(qp.H_t) if stiff else cases.step)
                couplings.append(cases.curvature[0])
        self._rests, self.rest = rests, self._joined(rests)
        self.owner = self._owners(lambda qp: qp.H_t)
        self.H_t = self._flat(lambda qp: qp.H_t)
        self.low = self._flat(lambda qp: qp.boundary.low)
        self.high = self._flat(lambda qp: qp.boundary.high)
        L_tx = Triplets.stacked(couplings, n)
        self.L_tx = L_tx.above(noise[self.owner], scale)
        # How firmly each coordinate is held at its bound.
        self.hold = np.where(self.rest.dt == 0, np.abs(self.rest.pull), 0.0)

    @cached_property
    def B(self) -> np.ndarray:
        return self._flat(lambda qp: qp.boundary.B)

    @cached_property
    def B_owner(self) -> np.ndarray:
        return self._owners(lambda qp: qp.boundary.B)

    @cached_property
    def B_t(self) -> Triplets:
        return Triplets.stacked(
            [Triplets.block_diagonal(q.boundary.B_t) for q in self.qps.values()]
        )

    @cached_property
    def matrices(self) -> tuple[Triplets, Triplets]:
        """A, and a C with A = C Cᵀ."""
        pairs = [qp.matrices() for qp in self.qps.values()]
        return Triplets.stacked([A for A, _ in pairs]), Triplets.stacked([C for _, C in pairs])

    @cached_property
    def is_curved(self) -> np.ndarray:
        """A mask of the cases that move on a curved set."""
        return self.iterate.gather(lambda c: c.moves & c.domain.given.is_curved, bool)

    def least_curvatures(self) -> np.ndarray:
        return -maxima(self.owner, -self._flat(lambda qp: qp.curvatures), self.count, -np.inf)

    def by_case(self, entries: np.ndarray) -> np.ndarray:
        """The sum over each case's coordinates."""
        return sums(self.owner, entries, self.count)

    def at(self, dx: np.ndarray) -> tuple[np.ndarray, LowerStep]:
        """The models' values after a step Δx, and the lower QPs' solutions that go with it."""
        lower = self.rest
        if len(self.L_tx.data):
            pushes = (push for push in self.steps(self.L_tx @ dx) if push is not None)
            parts = zip(self.qps.values(), pushes, self._rests)
            lower = self._joined(
                [qp.solve(qp.H_t + g) if g.any() else rest for qp, g, rest in parts]
            )
        return self.constant + self.L_x @ dx + lower.value, lower

    def along(self, dx: np.ndarray, dt: np.ndarray) -> np.ndarray:
        """The models' values for a given Δt."""
        values = self.constant + self.L_x @ dx
        if dt.any():
            values += self.by_case(dt * (self.H_t + self.L_tx @ dx - self.matrices[0] @ dt / 2))
        return values

    def gradients(self, dt: np.ndarray) -> Triplets:
        """The models' gradients in x, for a given Δt."""
        if not (len(self.L_tx.data) and np.count_nonzero(dt)):
            return self.L_x
        moved = self.L_tx.scaled(dt)
        return self.L_x + moved.where(moved.data != 0).gathered(self.owner, self.count)

    def is_inside(self, dt: np.ndarray, tolerance: float) -> np.ndarray:
        """For each case, whether its Δt is in its linearised set."""
        outside = self.by_case((dt > self.high + tolerance) | (dt < self.low - tolerance))
        return outside + sums(self.B_owner, self.B + self.B_t @ dt > tolerance, self.count) == 0

    def loose(self, unit: np.ndarray) -> np.ndarray:
        """A mask of the coordinates of t that a step |Δx| ≤ unit might move."""
        push = abs(self.L_tx) @ unit
        loose = self.hold <= REACH * push
        return loose & (self.by_case(loose * push) > 0)[self.owner]

    def reach(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For steps |Δx| ≤ unit: each case's largest slope in one decision, and its most rise."""
        slopes, ones = abs(self.L_x).scaled(1.0, unit), np.ones(len(unit))
        cross = abs(self.L_tx).scaled(1.0 * self.loose(unit), unit)
        largest = np.maximum(slopes.largest(), maxima(self.owner, cross.largest(), self.count))
        return largest, slopes @ ones + 2 * self.by_case(cross @ ones) + self.rest.value

    def steps(self, dt: np.ndarray) -> list[np.ndarray | None]:
        """A long vector like Δt, as one array for each batch; None for one that does not move."""
        steps: list[np.ndarray | None] = [None] * len(self.iterate.batches)
        for k, qp in self.qps.items():
            steps[k], dt = dt[: qp.H_t.size].reshape(qp.H_t.shape), dt[qp.H_t.size :]
        return steps

    def _flat(self, part: Callable[[LowerQP], np.ndarray]) -> np.ndarray:
        return _flattened(map(part, self.qps.values()))

    def _owners(self, part: Callable[[LowerQP], np.ndarray]) -> np.ndarray:
        owners = (self._cases[k].repeat(part(qp).shape[1]) for k, qp in self.qps.items())
        return np.concatenate([np.zeros(0, dtype=int), *owners])

    def _joined(self, steps: list[LowerStep]) -> LowerStep:
        value = np.zeros(self.count)
        for own, step in zip(self._cases.values(), steps):
            value[own] = step.value
        parts = zip(*(step[:-1] for step in steps)) if steps else [(), (), ()]
        return LowerStep(*map(_flattened, parts), value)  # type: ignore[call-arg]


def _flattened(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([each.ravel() for each in arrays] or [np.zeros(0)])
