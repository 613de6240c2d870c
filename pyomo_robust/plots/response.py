"""How some variables answer to the uncertainty: the numbers behind `trajectories`."""

from collections.abc import Sequence

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData

from pyomo_robust.analysis.analyze import as_it_stands
from pyomo_robust.analysis.draws import draw, formulate_uncertain
from pyomo_robust.analysis.scaling import read_options
from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.system import Point, System
from pyomo_robust.families.domain import Domain
from pyomo_robust.modeling.annotations import Leaf

# The operations to spend on a set's extreme points, and the fewest and most elements to try.
EXTREMES = (6_000_000, 10, 400)
MOST_PIECES = 200  # up to here each piece of a set is visited; beyond, they are sampled


class Response:
    """The values of some variables or expressions, as functions of all uncertain parameters."""

    def __init__(self, model: BlockData, elements: list[ComponentData]) -> None:
        self.formulation = formulation = formulate_uncertain(model, "plots.trajectories")
        # This adds slots to the value vector, so it comes before that is read.
        program = formulation.walker.compile([(element, 0) for element in elements])
        self.problem = problem = as_it_stands(formulation)
        states = problem.states.system if len(problem.state_slots) else None
        system = System(program, states, np.arange(len(formulation.params)), len(problem.values))
        self.nominal = Point(system, problem.values)

    def at(self, params: Sequence[Leaf], points: np.ndarray) -> np.ndarray:
        """A row of values for each row of `points`. The other parameters are nominal."""
        Q = np.tile(self.problem.values[self.nominal.system.inputs], (len(points), 1))
        Q[:, self.formulation.walker.slots_of(params)] = points
        return self.nominal.sample(Q, tolerance=1e-7)

    def spread(self, samples: int, seed: int) -> np.ndarray:
        """Rows of values at random points of each set, and at points that are likely extremes."""
        rng, found = np.random.default_rng(seed), [np.zeros((0, len(self.nominal.F)))]
        most = int(np.clip(EXTREMES[0] // self.nominal.system.work, *EXTREMES[1:]))
        for params, domains in self._sets():
            points = [draw(domains, samples, rng)]
            if sum(len(domain.centers) for domain in domains) <= MOST_PIECES:
                slopes = self._slopes(params, max(most // len(domains), 2))
                points += [_extremes(domain, slopes) for domain in domains]
            found.append(self.at(params, np.unique(np.vstack(points), axis=0)))
        return np.vstack(found)

    def _sets(self) -> list[tuple[Sequence[Leaf], list[Domain]]]:
        rows, families = self.formulation.rows, self.problem.families
        sets = [(rows[family.rows[0]].pieces, family.domains) for family in families]
        if not any(pieces for pieces, _ in sets):  # robustify found no limit to mark
            given = (own.uncertainty.pieces() for own in read_options(self.formulation.model))
            sets = [
                (own, Domain.covering([p.region for p in own if p.shift is None])) for own in given
            ]
        return [(pieces[0].params, domains) for pieces, domains in sets if pieces and domains]

    def _slopes(self, params: Sequence[Leaf], most: int) -> np.ndarray:
        try:
            slopes = self.nominal.gradient[:, self.formulation.walker.slots_of(params)]
        except EvaluationError:
            return np.zeros((0, len(params)))
        slopes = slopes[np.isfinite(slopes).all(axis=1) & slopes.any(axis=1)]
        return slopes[np.linspace(0, len(slopes) - 1, min(most, len(slopes))).astype(int)]


def _extremes(domain: Domain, slopes: np.ndarray) -> np.ndarray:
    """Where the linearised elements are least and largest. In a big set, samples miss that."""
    if not domain.dim:
        return domain.centers
    t = np.vstack([domain.middle()[1], domain.farthest(np.vstack([slopes, -slopes]) @ domain.R)])
    return domain.params(np.zeros(len(t), dtype=int), t)
