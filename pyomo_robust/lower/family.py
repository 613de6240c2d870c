"""The rows that share one uncertainty set. One evaluation at a point serves them all."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_robust import geometry
from pyomo_robust.evaluation.system import System
from pyomo_robust.lower.domain import Domain, OfDecisions, Site

# Below this many operations for each evaluation, sampling the set at every trial point is free.
CHEAP = 6_000


@dataclass(frozen=True, eq=False)
class Layout:
    """Search points: for each its domain, its t, its gap, and its w unless the set moves."""

    domains: list[Domain]
    points: list[np.ndarray]
    gaps: np.ndarray
    params: np.ndarray | None


@dataclass(eq=False)
class Family:
    """Arrays here have one entry for each of `rows`. The nominal rows are a family too.

    λ̄ is `fixed_lambda` plus the outputs of `varying_lambda`; both are 0 for the exact problem.
    `offsets` tighten a row against rounding error, or excuse a violation within the tolerance.
    """

    rows: np.ndarray
    system: System
    domains: list[Domain]
    is_nominal: bool
    is_affine: bool
    is_objective: np.ndarray
    is_equality: np.ndarray
    fixed_lambda: np.ndarray
    varying_lambda: OfDecisions | None
    offsets: np.ndarray
    seed: int
    _samples: dict[int, list[np.ndarray]] = field(default_factory=dict)
    _layouts: dict[int, Layout] = field(default_factory=dict)

    @property
    def is_cheap(self) -> bool:
        return self.system.work <= CHEAP

    def lambda_bar(self, x: np.ndarray) -> np.ndarray:
        """Each row's λ̄ at these decisions."""
        if self.varying_lambda is None:
            return self.fixed_lambda
        return self.fixed_lambda + self.varying_lambda.at(x).F

    def samples(self, count: int) -> list[np.ndarray]:
        """About this many search points in all, as one array of t for each domain."""
        if count not in self._samples:
            each = max(count // len(self.domains), 4)
            self._samples[count] = [
                domain.lifted(geometry.spread(domain.given, each, self.seed))
                if domain.given.dim
                else np.zeros((1, 0))
                for domain in self.domains
            ]
        return self._samples[count]

    def layout(self, count: int) -> Layout:
        """The same points in one list."""
        if count not in self._layouts:
            samples = list(zip(self.domains, self.samples(count)))
            moves = any(domain.motion for domain in self.domains)
            self._layouts[count] = Layout(
                [domain for domain, t in samples for _ in t],
                [each for _, t in samples for each in t],
                np.concatenate([domain.gap(t) for domain, t in samples]),
                None if moves else np.vstack([domain.unmoved(t) for domain, t in samples]),
            )
        return self._layouts[count]

    def linear_worst(self, site: Site, dx: np.ndarray | None = None) -> np.ndarray:
        """Each row's worst value (a column for each domain), if it were linear about a site."""
        F_x, F_w = site.gradient(slice(None))[0], site.smooth.gradient[:, len(site.x) :]
        here = site.point.values[self.system.inputs[len(site.x) :]]
        base = site.point.F if dx is None else site.point.F + F_x @ dx
        regions = [domain.placed(site.x) for domain in self.domains]
        worst = base[:, None] + F_w @ (np.array([region.center for region in regions]) - here).T
        lambda_bar = self.lambda_bar(site.x)
        for k, (domain, region) in enumerate(zip(self.domains, regions)):
            if region.dim:
                worst[:, k] += geometry.support_bound(region, F_w @ region.matrix)
                if lambda_bar.any():
                    worst[:, k] += lambda_bar * domain.gap(np.zeros(domain.region.dim))
        return worst

    def steepest(self, site: Site, local: int, domain: Domain) -> np.ndarray:
        """The t of a domain at which one row's linearisation about a site is worst."""
        if not domain.given.dim:
            return np.zeros(0)
        slope = site.smooth.gradient[local, len(site.x) :] @ domain.placed(site.x).matrix
        return domain.lifted(geometry.maximize_linear(domain.given, np.nan_to_num(slope)))
