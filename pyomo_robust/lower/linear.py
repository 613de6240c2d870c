"""Where the rows of a family would be worst if they were linear in the parameters."""

from collections.abc import Iterable

import numpy as np

from pyomo_robust import geometry
from pyomo_robust.evaluation.states import finite
from pyomo_robust.families.domain import Domain
from pyomo_robust.families.folding import SMALL_SET
from pyomo_robust.families.realization import Realization
from pyomo_robust.lower.cases import Cases, cases_at

MOST_KNOWN = 16  # realizations about which rows are linearised; and vertices that they share


class Linearised:
    """The rows to first order about a realization. `worst` has each one's top in the set."""

    def __init__(self, realization: Realization) -> None:
        self.realization, self.domains = realization, realization.family.domains
        worst, self._pieces, self._slopes = zip(*map(self._in, self.domains))
        self._domain = np.argmax(np.nan_to_num(worst, nan=-np.inf), axis=0)
        self.worst = np.max(worst, axis=0)

    def _in(self, domain: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: its worst value in a domain, the piece of that, and its slopes in t."""
        realization, count = self.realization, len(self.realization.family.rows)
        slopes = np.zeros((count, 0))
        if domain.is_nominal:
            centers = realization.point.F[:, None]
        elif realization.family.shares_states:
            F_w = finite(realization.gradient[:, len(realization.x) :])
            centers = realization.point.F[:, None] + F_w @ (domain.centers - realization.params).T
            slopes = F_w @ domain.R if domain.dim else slopes
        elif domain.dim:
            middle = cases_at(realization, domain, np.arange(count), *domain.middle(count))
            slopes = finite(middle.gradient[1])
            centers = (middle.H - slopes @ domain.region.inside)[:, None]
        else:
            centers = realization.sample(domain.centers).T
        rise = geometry.support_bound(domain.given, slopes[:, : domain.dim]) if domain.dim else 0.0
        return centers.max(axis=1) + rise, centers.argmax(axis=1), slopes

    def cases(
        self, local: np.ndarray, most: float = np.inf, known: Iterable[Realization] = ()
    ) -> list[Cases]:
        """A case for each of these rows where it is worst: at t = ∇F / ‖∇F‖ on a ball.

        New states are solved at no more than `most` points, for the first rows that need them.
        """
        found, known = [], [self.realization, *known]
        for k, domain in enumerate(self.domains):
            own = local[self._domain[local] == k]
            if not len(own):
                continue
            piece, t = self._pieces[k][own], domain.farthest(self._slopes[k][own])
            if self.realization.family.shares_states and _is_large_box(domain):
                t = _on_shared_vertices(t, np.sign(self._slopes[k]))
            if len(own) > most and self.realization.family.shares_states:
                keep = _at_few_points(domain.params(piece, t), most, known)
                own, piece, t = own[keep], piece[keep], t[keep]
            if len(own):
                found.append(cases_at(self.realization, domain, own, piece, t, known=known))
        return found


class Nearest:
    """Some rows, each linearised at the known realization where it is worst.

    That one is nearest to the row's top, so a case that starts from it has least far to climb.
    """

    def __init__(self, known: list[Realization], local: np.ndarray) -> None:
        self.known, values = known, [each.point.F for each in known[:MOST_KNOWN]]
        self.about = np.nan_to_num(values, nan=-np.inf).argmax(axis=0)
        self.models = {k: Linearised(known[k]) for k in np.unique(self.about[local]).tolist()}

    def after(self, dx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row: its worst value after a step, and its value where it is linearised."""
        worst, F = np.zeros((2, len(self.about)))
        for k, model in self.models.items():
            rows, at = self.about == k, model.realization
            worst[rows] = model.worst[rows] + at.gradient[rows, : len(dx)] @ dx
            F[rows] = at.point.F[rows]
        return worst, F

    def cases(self, local: np.ndarray, most: int) -> list[Cases]:
        """As `Linearised.cases`."""
        found, about = [], self.about[local]
        for k, model in self.models.items():
            count = int(np.count_nonzero(about[:most] == k))
            found += model.cases(local[about == k], count, self.known)
        return found


def _is_large_box(domain: Domain) -> bool:
    return domain.dim > SMALL_SET and domain.region.is_simple and not domain.region.balls


def _on_shared_vertices(t: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """The points t, with the coordinates of no slope set as other rows' `vertices` have them.

    A limit at one time does not read later disturbances, so it can share a later limit's states.
    """
    t, waiting = t.copy(), np.flatnonzero(t.any(axis=1) & ~t.all(axis=1))
    vertices = vertices[np.argsort(-np.abs(vertices).sum(axis=1), kind="stable")]
    for _ in range(MOST_KNOWN):
        if not (len(waiting) and len(vertices)):
            break
        agreeing = vertices[(vertices * vertices[0] >= 0).all(axis=1)]
        vertex = np.sign(agreeing.sum(axis=0))
        fits = ((t[waiting] == vertex) | (t[waiting] == 0)).all(axis=1)
        t[waiting[fits]], waiting = vertex, waiting[~fits]
        vertices = vertices[((vertices != vertex) & (vertices != 0)).any(axis=1)]
    return t


def _at_few_points(params: np.ndarray, most: float, known: list[Realization]) -> np.ndarray:
    """A mask of the rows of `params` that are known, or among the first few that are not."""
    free, keep = {realization.params.tobytes() for realization in known}, []
    most += len(free)
    for key in (w.tobytes() for w in params):
        if len(free) < most:
            free.add(key)
        keep.append(key in free)
    return np.array(keep)
