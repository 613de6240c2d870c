"""Newton's method on the reduced problem (58), once the QCQP has found the active set.

The QCQP needs a convex K, which can cost the fast convergence: example (104) then halves its error
in each step. With the active set fixed, only W = K + Σ χ T must be convex, and only along the
active constraints. Here T = L_xt N (NᵀAN)⁻¹ Nᵀ L_tx, where N spans the directions open to t.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_robust.scbp.step import Step
from pyomo_robust.scbp.term import Term

FLAT = 1e-11  # curvature that keeps a direction of no consequence at rest
SLACK = 1e-10  # the same for the multipliers of constraints that repeat one another


def null_space(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the directions to which all rows are normal."""
    if np.count_nonzero(matrix, axis=1).max(initial=0) <= 1:
        return np.eye(matrix.shape[1])[:, ~matrix.any(axis=0)]
    _, singular, basis = np.linalg.svd(matrix)
    return basis[np.count_nonzero(singular > 1e-8 * singular[0]) :].T


@dataclass
class Follower:
    """A lower QP with its active set fixed, so that Δt is affine in Δx."""

    term: Term
    dt: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of(cls, term: Term, dt: np.ndarray) -> "Follower":
        qp = term.qp
        assert qp
        slack = qp.B + qp.B_t @ dt
        normals, slack = qp.B_t[slack > -1e-6], slack[slack > -1e-6]
        if slack.any():
            dt = dt - np.linalg.lstsq(normals, slack, rcond=1e-8)[0]
        N = null_space(normals)
        return cls(term, dt, N @ np.linalg.solve(N.T @ qp.A @ N, N.T))

    @property
    def T(self) -> np.ndarray:
        return self.term.L_tx.T @ self.inverse @ self.term.L_tx

    def correction(self, dx: np.ndarray) -> np.ndarray:
        """What to add to Δt to make it stationary for this Δx."""
        qp = self.term.qp
        assert qp
        return self.inverse @ (qp.H_t + self.term.L_tx @ dx - qp.A @ self.dt)


class Reduced:
    """The equality-constrained problem on a step's active set, scaled as the QCQP is."""

    def __init__(self, step: Step, K: np.ndarray, active: np.ndarray) -> None:
        self.data, self.active = step.data, active
        self.terms = [step.data.terms[k] for k in active]
        self.sizes = step.data.sizes[active]
        self.is_objective = np.array([term.case.is_objective for term in self.terms], dtype=bool)
        self.K = K * np.outer(self.data.unit, self.data.unit) / self.data.size
        self.followers = {
            j: Follower.of(term, dt)
            for j, (term, dt) in enumerate(zip(self.terms, (step.dts[k] for k in active)))
            if term.qp is not None and dt is not None
        }

    def linearised(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The active terms' values and gradients at d."""
        dx, unit = d * self.data.unit, self.data.unit
        values, G = np.zeros(len(self.terms)), np.zeros((len(self.terms), len(d)))
        for j, term in enumerate(self.terms):
            values[j], G[j] = term.along(dx, self.followers[j].dt if j in self.followers else None)
        values += self.data.shifts[self.active]
        values[self.is_objective] -= values[self.is_objective].max(initial=-np.inf)
        return values / self.sizes, G * unit / self.sizes[:, None]

    def hessian(self, chi: np.ndarray) -> np.ndarray:
        """W, for scaled multipliers."""
        T = sum(chi[j] / self.sizes[j] * follower.T for j, follower in self.followers.items())
        return self.K + T * np.outer(self.data.unit, self.data.unit)

    def keeps_lower_sets(self) -> bool:
        """Whether every Δt is still inside its linearised set."""
        pairs = ((follower.term.qp, follower.dt) for follower in self.followers.values())
        return all((qp.B + qp.B_t @ dt).max() <= 1e-6 for qp, dt in pairs if qp)

    def normals(self, G: np.ndarray) -> np.ndarray:
        """The gradients that a direction must be normal to. The objective's cases move together."""
        tied = G[self.is_objective]
        return np.vstack([G[~self.is_objective], tied[1:] - tied[:1]])


def newton_steps(step: Step, K: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Iterator[Step]:
    """Steps with the true K that keep the QCQP's active set: Newton's, and then shorter ones.

    `lower` and `upper` are the decisions' own bounds on d.
    """
    is_equality = np.array([term.case.is_equality for term in step.data.terms], dtype=bool)
    active = np.flatnonzero(((step.chi > 0) | is_equality) & (step.data.sizes > 0))
    reach = 2.0
    for _ in range(6):
        try:
            reduced = Reduced(step, K, active)
            found = _solve(reduced, step, lower, upper, reach)
        except np.linalg.LinAlgError:
            return
        if found is None:
            return
        d, chi = found
        inside = (
            (d >= lower - 1e-9).all() and (d <= upper + 1e-9).all() and np.abs(d).max() <= 1.001
        )
        if inside and (chi[~is_equality[active]] >= -1e-9).all() and reduced.keeps_lower_sets():
            yield _as_step(step, K, reduced, np.clip(d, lower, upper), chi)
        reach = min(float(np.linalg.norm(d - step.d)), reach) / 3
        if reach < step.length / 2:
            return


def _as_step(
    step: Step, K: np.ndarray, reduced: Reduced, d: np.ndarray, scaled: np.ndarray
) -> Step:
    data = step.data
    dx, chi = d * data.unit, np.zeros(len(data.terms))
    signed = [term.case.is_equality for term in reduced.terms]
    chi[reduced.active] = (
        np.where(signed, scaled, np.maximum(scaled, 0)) * data.size / reduced.sizes
    )
    pairs = [term.at(dx) for term in data.terms]
    dts = [dt for _, dt in pairs]
    for j, follower in reduced.followers.items():
        dts[reduced.active[j]] = follower.dt
    values = np.array([value for value, _ in pairs]) + data.shifts
    curvature = float(dx @ K @ dx) / 2
    return replace(step, d=d, dts=dts, chi=chi, values=values, curvature=curvature, plain=step)


def _damping(W: np.ndarray, Z: np.ndarray, residual: np.ndarray, reach: float) -> float:
    """What to add to W so that it is convex along Z, and the step no longer than `reach`."""
    if not Z.shape[1]:
        return 0.0
    curvatures, vectors = np.linalg.eigh(Z.T @ W @ Z)
    slopes = residual @ Z @ vectors
    if curvatures[0] > 0 and np.linalg.norm(slopes / curvatures) <= reach:
        return 0.0
    # Each direction by itself may go as far as `reach`.
    return float(max((np.abs(slopes) / reach - curvatures).max(), -1.01 * curvatures[0], 0.0))


def _solve(
    reduced: Reduced, step: Step, lower: np.ndarray, upper: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """d and the scaled χ, by a few Newton steps on the KKT conditions from the QCQP's solution."""
    data, d = step.data, step.d.copy()
    chi = step.chi[reduced.active] * reduced.sizes / data.size
    pull = data.K @ step.dx * data.unit / data.size + chi @ reduced.linearised(d)[1]
    at_lower = (d - lower < 1e-4) & (d - lower <= np.maximum(pull, 0))
    at_upper = (upper - d < 1e-4) & (upper - d <= np.maximum(-pull, 0))
    d = np.where(at_lower, lower, np.where(at_upper, upper, d))
    free = np.flatnonzero(~(at_lower | at_upper))
    n, m, tie = len(free), len(chi), reduced.is_objective.astype(float)
    damping = None
    for _ in range(3):
        values, G = reduced.linearised(d)
        W = reduced.hessian(chi)[np.ix_(free, free)] + FLAT * np.eye(n)
        residual = reduced.K @ d + FLAT * d + chi @ G
        for j, follower in reduced.followers.items():
            lag = follower.correction(d * data.unit) @ follower.term.L_tx
            residual += chi[j] / reduced.sizes[j] * lag * data.unit
        if damping is None:
            damping = _damping(W, null_space(reduced.normals(G)[:, free]), residual[free], reach)
        residual += damping * (d - step.d)
        # The unknowns: the changes in d and in χ, and the objective's common level.
        matrix = np.zeros((n + m + 1, n + m + 1))
        matrix[:n, :n] = W + damping * np.eye(n)
        matrix[:n, n:-1], matrix[n:-1, :n] = G[:, free].T, G[:, free]
        matrix[n:-1, n:-1] = -SLACK * np.eye(m)
        matrix[n:-1, -1] = matrix[-1, n:-1] = -tie
        matrix[-1, -1] = not tie.any()
        change = np.linalg.solve(matrix, np.concatenate([-residual[free], -values, [0.0]]))
        d[free] += change[:n]
        chi = chi + change[n:-1]
        for follower in reduced.followers.values():
            follower.dt = follower.dt + follower.correction(d * data.unit)
        if not reduced.followers or np.abs(change[:n]).max(initial=0) <= 1e-3 * np.abs(d).max():
            break
    return (d, chi) if np.isfinite(d).all() and np.isfinite(chi).all() else None
