"""One lower-level problem, max over t of H = F + λ̄ gap(t), at its current point."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.lower.domain import Domain, Site
from pyomo_robust.lower.family import Family
from pyomo_robust.lower.qp import LowerQP, LowerStep, lower_qp

ROUNDING = 16 * float(np.finfo(float).eps)
MOST_ASCENT_STEPS = 60


class Undefined(EvaluationError):
    """A row (or, if `row` is None, a state) has no value or no derivatives at these parameters."""

    def __init__(self, family: Family, row: int | None, params: np.ndarray, why: object) -> None:
        super().__init__(family, row, params, why)
        self.family, self.row, self.params, self.why = family, row, params, str(why)

    def __str__(self) -> str:
        return self.why


@dataclass(eq=False)
class Case:
    """Row `local` of a family, at a site. A cut is a case whose t stays where it is.

    `chi` is its last multiplier, and `idle` counts the iterations for which that has been zero.
    """

    family: Family
    local: int
    site: Site
    is_cut: bool = False
    chi: float = 0.0
    idle: int = 0

    def __post_init__(self) -> None:
        self.row = int(self.family.rows[self.local])
        self.is_objective = bool(self.family.is_objective[self.local])
        self.is_equality = bool(self.family.is_equality[self.local])
        self.F = float(self.site.point.F[self.local])
        self.lambda_bar = float(self.family.lambda_bar(self.site.x)[self.local])
        self.H = self.F
        if self.lambda_bar:
            self.H += self.lambda_bar * float(self.site.domain.gap(self.t))
        if not np.isfinite(self.H):
            raise self._undefined("is undefined")

    @property
    def t(self) -> np.ndarray:
        return self.site.t

    @property
    def params(self) -> np.ndarray:
        return self.site.domain.params(self.site.x, self.t)

    @property
    def value(self) -> float:
        """H, as the upper level sees it."""
        return self.H + self.family.offsets[self.local]

    @property
    def level(self) -> float:
        """The value at which the case begins to matter to the upper level."""
        return -np.inf if self.is_objective else 0.0

    @property
    def moves(self) -> bool:
        """Whether t follows the decisions."""
        return not self.is_cut and len(self.t) > 0

    @cached_property
    def weights(self) -> np.ndarray:
        return (np.arange(len(self.family.rows)) == self.local).astype(float)

    @cached_property
    def adjoint(self) -> np.ndarray:
        return self.site.smooth.adjoint(self.weights)

    @cached_property
    def size(self) -> float:
        """The size of the terms in H."""
        params = self.family.system.inputs[len(self.site.x) :]
        return abs(self.H) + self.site.smooth.terms(self.local, params)

    @cached_property
    def magnitude(self) -> float:
        """`size`, and that of the terms behind the states. It sets the rounding error of H."""
        if not self.family.system.states:
            return self.size
        return self.size + float(np.abs(self.adjoint) @ self.site.smooth.equation_terms)

    @cached_property
    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """H_x, which is L_x, and H_t."""
        H_x, H_t = self.site.gradient(self.local)
        if self.lambda_bar:
            H_t = H_t - 2 * self.lambda_bar * self.site.domain.radial * self.t
        if self.family.varying_lambda:
            slope = self.family.varying_lambda.at(self.site.x).gradient[self.local]
            H_x = H_x + self.site.domain.gap(self.t) * slope
        if not (np.isfinite(H_x).all() and np.isfinite(H_t).all()):
            raise self._undefined("has no finite derivatives")
        return H_x, H_t

    @cached_property
    def hessian(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """L_xx, L_tx and H_tt."""
        xx, tx, tt = self.site.hessian(self.weights, self.adjoint)
        radial = self.site.domain.radial
        if self.lambda_bar:
            tt = tt - 2 * self.lambda_bar * np.diag(radial)
        if self.family.varying_lambda:
            point = self.family.varying_lambda.at(self.site.x)
            xx = xx + self.site.domain.gap(self.t) * point.hessian(self.weights)
            tx = tx - 2 * np.outer(radial * self.t, point.gradient[self.local])
        return xx, tx, tt

    @cached_property
    def qp(self) -> LowerQP:
        _, L_tx, H_tt = self.hessian
        coupling = float((np.abs(L_tx) @ np.abs(self.site.x)).max())
        return lower_qp(self.site.domain.region, self.t, self.gradient[1], H_tt, coupling)

    @cached_property
    def step(self) -> LowerStep:
        """The Newton step of the lower level alone."""
        return self.qp.solve(self.qp.H_t)

    @cached_property
    def excess(self) -> float:
        """What the merit function (60) adds to H: -λᵀB + ρ̂ᵀ|L_t|, which is 0 at a maximiser.

        (72) asks for ρ̂ > 1.5 |ρ|, and ρ = A⁻¹L_t is the Newton step. The term λ̂ᵀπ(B) is zero,
        because t never leaves the set.
        """
        if not self.moves:
            return 0.0
        qp, step = self.qp, self.step
        L_t = qp.H_t - step.multipliers @ qp.B_t
        return float(-step.multipliers @ qp.B + 2 * np.abs(step.dt) @ np.abs(L_t))

    def moved(self, x: np.ndarray, dt: np.ndarray | None = None) -> "Case":
        """This case at other decisions, with t + Δt brought back into the set."""
        t = self.t if dt is None else self.site.domain.projected(self.t + dt)
        return self.at(visit(self.family, self.site, x, t))

    def differentiated(self) -> "Case":
        """This case, once it is known to have derivatives. Raises `Undefined` if it has none."""
        _ = self.gradient
        return self

    def at(self, site: Site) -> "Case":
        """This case, at another site."""
        return Case(self.family, self.local, site, self.is_cut, self.chi, self.idle)

    def _undefined(self, why: str) -> Undefined:
        return Undefined(self.family, self.row, self.params, why)


def visit(
    family: Family, start: Site, x: np.ndarray, t: np.ndarray, domain: Domain | None = None
) -> Site:
    """`start.moved`, with a failure that says where it happened."""
    try:
        return start.moved(x, t, domain)
    except EvaluationError as error:
        params = (domain or start.domain).params(x, t)
        raise Undefined(family, None, params, error) from None


def ascend(case: Case, tolerance: float, level: float = -np.inf) -> Case:
    """Climb towards a local maximiser, until `excess` is within the tolerance.

    A case that stays far below `level` need not be as exact. One that is stuck at a kink becomes a
    cut.
    """
    if not case.moves or tolerance == np.inf:
        return case
    length = 1.0
    for _ in range(MOST_ASCENT_STEPS):
        enough = max(tolerance, ROUNDING * case.magnitude, 0.3 * (level - case.value))
        higher, is_top = None, case.excess <= enough
        if not is_top:
            higher, length = _climb(case, min(1.0, 8 * length))
        if higher is None and case.qp.uphill is not None:
            higher, length = _leave_saddle(case, case.qp.uphill, enough), 1.0
        if higher is None:
            break
        case, is_top = higher, False
    # Its QP promises a gain that is not there, and would mislead the upper level.
    return case if is_top else replace(case, is_cut=True)


def _climb(case: Case, length: float) -> tuple[Case | None, float]:
    """A higher point along the lower QP's step, and the share of that step which reaches it."""
    dt, gain = case.step.dt, case.step.value
    while length > 1e-12:
        try:
            trial = case.moved(case.site.x, length * dt)
            rise = trial.H - case.H
            if rise >= 0.01 * length * gain - ROUNDING * case.magnitude * (length == 1):
                return trial.differentiated(), length
            # The top of the parabola through both ends, within limits.
            length *= np.clip(gain * length / (2 * gain * length - rise), 0.1, 0.5)
        except EvaluationError:
            length *= 0.25
    return None, length


def _leave_saddle(case: Case, direction: np.ndarray, enough: float) -> Case | None:
    for length in (1.0, -1.0, 0.2, -0.2, 0.02, -0.02):
        if case.qp.convexity * length**2 <= enough:
            break
        try:
            trial = case.moved(case.site.x, length * direction)
            if trial.H > case.H + enough:
                return trial.differentiated()
        except EvaluationError:
            continue
    return None


def distance(case: Case, other: Case) -> float:
    """How far apart two cases are, in unit coordinates; infinite for different problems."""
    if case.row != other.row or case.site.domain is not other.site.domain:
        return np.inf
    return float(np.abs(case.t - other.t)[: case.site.domain.given.dim].max(initial=0.0))


def merged(cases: list[Case]) -> list[Case]:
    """The cases without those that have met another. The higher one takes both multipliers."""
    by_row: dict[int, list[Case]] = {}
    for case in sorted(cases, key=lambda c: (c.is_cut, -c.H)):
        kept = by_row.setdefault(case.row, [])
        twin = next((k for k in kept if _are_twins(k, case)), None)
        if twin is None:
            kept.append(case)
        else:
            twin.chi, twin.idle = twin.chi + case.chi, min(twin.idle, case.idle)
    return [case for row in sorted(by_row) for case in by_row[row]]


def _are_twins(kept: Case, case: Case) -> bool:
    apart = distance(kept, case)
    if apart <= 1e-12:
        return True
    if not (kept.moves and case.moves and apart < 0.5):
        return apart <= 1e-7 and kept.H >= case.H
    # Two cases that are still climbing are twins if they are bound for the same top.
    miss = np.abs(kept.t + kept.step.dt - case.t - case.step.dt)[: kept.site.domain.given.dim].max()
    return bool(miss <= min(1e-2, max(0.1 * apart, 1e-7)))


def first_case(family: Family, site: Site, local: int, estimates: np.ndarray) -> Case:
    """A case for one row where its linearisation is worst: t = ∇F/‖∇F‖ on a ball.

    `estimates` is that row of `Family.linear_worst`.
    """
    if family.is_nominal:
        return Case(family, local, site)
    domain = family.domains[int(np.nan_to_num(estimates).argmax())]
    t = family.steepest(site, local, domain)
    return Case(family, local, visit(family, site, site.x, t, domain))
