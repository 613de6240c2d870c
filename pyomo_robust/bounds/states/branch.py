"""Cover a region with patches, on which the states are proved to form one continuous branch.

The equations may have several solutions. The one meant is that which continues the reference
solution. A Krawczyk step gives each patch one solution. Two that agree at a point agree wherever
their patches meet, so one point for each pair of neighbours, and the reference, settle the matter.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import jets
from pyomo_robust.bounds import budget as work
from pyomo_robust.bounds.budget import LATE
from pyomo_robust.bounds.claim import NOT_CONNECTED, NOT_ENCLOSED, Verdict
from pyomo_robust.bounds.cover.boundary import RegionConstraints
from pyomo_robust.bounds.cover.cells import Cells, cube, midpoints
from pyomo_robust.bounds.states.krawczyk import StateEquations, enclose

MAX_PATCHES = 6000
BEAM = 2  # the cells that are followed further once the cover is out of reach
CAREFUL_STEPS = 32


@dataclass(frozen=True, eq=False)
class Branch:
    """On the box `patches[:, k]`, the states are the one solution in `unique[:, k]`.

    They are close to the plane through `states[k]` at its midpoint, with `slopes[k]`.
    """

    system: StateEquations
    patches: np.ndarray
    unique: np.ndarray
    states: np.ndarray
    slopes: np.ndarray

    def solve(self, patch: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The states in floating point, at points in or near these patches."""
        steps = t - midpoints(self.patches[:, patch])
        guess = self.states[patch] + (self.slopes[patch] @ steps[:, :, None])[:, :, 0]
        return self.system.newton.solve(t, guess)

    def holds(self, patch: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Whether solutions in these intervals, at points of these patches, are on the branch."""
        lower, upper = self.unique[:, patch]
        return ((lower <= states[0]) & (states[1] <= upper)).all(axis=1)


def cost(system: StateEquations, order: int) -> float:
    """The work of enclosing the states on one cell, with derivatives up to this order."""
    size, dim = system.equations.size, system.coordinates.dim
    length = (2 + 2 * (order > 0)) * (1 + dim) + (order > 1) * jets.components(dim, 2)
    length += 2 * (system.tangent_order - 1) * dim * (dim + 1) // 2
    on_tapes = system.equations.operations.sum() * length + system.equations.local_work[1].sum()
    width = len(system.coordinates.center)
    return on_tapes + 300 + (7 * size + width) * size + width * dim + size**3 / 60


def overhead(system: StateEquations) -> float:
    """The work of a batch of such cells, however small."""
    return work.CALL * (4 * system.equations.calls + 60)


def find_branch(
    system: StateEquations, boundary: RegionConstraints, budget: work.Budget
) -> Branch | Verdict:
    """The branch, or the verdict of every row that needs it."""
    cells = Cells.covering(np.zeros(1, dtype=int), cube(system.coordinates.dim))
    guess, each, parts = system.reference[None], cost(system, 0), []
    # Half of the work stays for the rows. After giving up, a part of it looks for the cause.
    reserve, given_up = budget.left / 2, False
    while len(cells):
        if budget.is_late or budget.left - each * len(cells) < reserve * (1 - given_up / 2):
            return Verdict(np.inf, reason=LATE if budget.is_late else NOT_ENCLOSED)
        budget.spend(each * len(cells) + overhead(system))
        y, unique, slopes = _attempt(system, boundary, cells.box, guess)
        proved = iv.is_known(unique).all(axis=1)
        parts.append((cells.box[:, proved], unique[:, proved], y[proved], slopes[proved]))
        failed = np.flatnonzero(~proved)
        if lost := _lost(system, boundary, cells[failed], y[failed]):
            return lost
        # Each new patch costs two cells, and a point to link it to its neighbours.
        patches = sum(len(part[2]) for part in parts) + 2 * len(failed)
        needed = each * (2 * len(failed) + 2 * patches * (patches > 1))
        given_up |= patches > MAX_PATCHES or budget.left - needed < reserve
        if given_up:
            failed = failed[cells[failed].best(np.abs(y[failed]).max(axis=1), BEAM)]
        cells, guess = _children(system, boundary, cells[failed], y[failed], slopes[failed])
    if given_up:
        return Verdict(np.inf, reason=NOT_ENCLOSED)
    boxes, uniques, states, tangents = zip(*parts)
    branch = Branch(
        system, np.hstack(boxes), np.hstack(uniques), np.vstack(states), np.vstack(tangents)
    )
    return _connected(branch, boundary.region.inside, budget)


def _attempt(
    system: StateEquations, boundary: RegionConstraints, box: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states at the midpoints, the boxes in which they are unique, and their slopes."""
    parts = []
    for chunk in work.chunks(np.full(len(guess), cost(system, 0))):
        t = midpoints(box[:, chunk])
        y = system.newton.solve(t, guess[chunk])
        again = np.flatnonzero(np.isnan(y[:, 0]))
        y[again] = system.newton.follow(boundary.region.inside, system.reference, t[again], 4)
        found = enclose(system, box[:, chunk], y)
        parts.append((y, found.unique, found.slopes))
    states, uniques, slopes = zip(*parts)
    return np.vstack(states), np.hstack(uniques), np.vstack(slopes)


def _children(
    system: StateEquations,
    boundary: RegionConstraints,
    cells: Cells,
    y: np.ndarray,
    slopes: np.ndarray,
) -> tuple[Cells, np.ndarray]:
    """The parts of these cells that meet the region, and a guess of the states in each."""
    if not len(cells):
        return cells, y
    cells = Cells(cells.rows, cells.box, cells.bounds, np.arange(len(cells)))
    # A side matters if it moves some state; one that seems not to is split later, not never.
    moves = np.abs(slopes) * cells.widths[:, None]
    shares = np.nan_to_num(moves / moves.max(axis=2, keepdims=True)).max(axis=1)
    scores = cells.widths**2 * np.maximum(shares, 0.01)
    children = cells.split(
        scores, work.halvings(cost(system, 0) * len(cells), overhead(system) / 2)
    )
    children = children[~boundary.exclude(children.box)]
    parent = children.patches
    steps = midpoints(children.box) - midpoints(cells.box)[parent]
    guess = y[parent] + (slopes[parent] @ steps[:, :, None])[:, :, 0]
    return children, np.where(np.isfinite(guess), guess, system.reference)


def _lost(
    system: StateEquations, boundary: RegionConstraints, cells: Cells, y: np.ndarray
) -> Verdict | None:
    """The verdict, if the states have no value at a midpoint or the cells can shrink no more."""
    t = midpoints(cells.box)
    missing = t[np.isnan(y[:, 0])]
    missing = missing[boundary.contain(missing)][:1] if len(missing) else missing
    if len(missing) and _ends_before(system, boundary.region.inside, missing):
        return Verdict(np.inf, undefined=missing[0], reason=NOT_ENCLOSED)
    if cells.splittable.all():
        return None
    # Near a pole a state is huge; near an edge of a logarithm's domain its equation is unknown.
    known = system.coordinates.jets(cells.box, 0)
    variables = np.concatenate([known, iv.point(y.T)[:, None]], axis=2)
    rows, index = np.divmod(np.arange(y.size), len(y))
    h = system.equations.enclose(variables, rows, index, lenient=True)[:, 0].reshape(2, -1, len(y))
    huge = np.abs(y) > 1e10 * (1 + np.abs(system.reference))
    poles = np.flatnonzero(
        (huge | ~iv.is_known(h).T & np.isfinite(y)).any(axis=1) & ~cells.splittable
    )
    if len(poles):
        return Verdict(np.inf, undefined=boundary.pull_in(t[poles[:1]])[0])
    return Verdict(np.inf, reason=NOT_ENCLOSED)


def _ends_before(system: StateEquations, inside: np.ndarray, t: np.ndarray) -> bool:
    """Whether the states can be followed from the reference towards t, but not all the way."""
    follow = system.newton.follow
    if np.isnan(follow(inside, system.reference, inside + 1e-6 * (t - inside), 1)).any():
        return False
    return bool(np.isnan(follow(inside, system.reference, t, CAREFUL_STEPS)).any())


def _connected(branch: Branch, inside: np.ndarray, budget: work.Budget) -> Branch | Verdict:
    """The branch, if its patches agree with each other and with the reference."""
    system, (lower, upper) = branch.system, branch.patches
    home = ((lower <= inside) & (inside <= upper)).all(axis=1).argmax()
    touch = np.ones((len(lower), len(lower)), dtype=bool)
    for side_lower, side_upper in zip(lower.T, upper.T):
        touch &= (side_lower[:, None] <= side_upper) & (side_lower <= side_upper[:, None])
    first, second = np.nonzero(np.triu(touch, 1))
    t = np.vstack([inside, np.maximum(lower[first], lower[second])])  # a corner that both have
    first, second = np.append(home, first), np.append(home, second)
    t, examples, point = np.unique(t, axis=0, return_index=True, return_inverse=True)
    point, states = point.ravel(), np.empty((2, len(t), len(system.reference)))
    budget.spend(cost(system, 0) * len(t))
    for chunk in work.chunks(np.full(len(t), cost(system, 0))):
        if budget.is_late or budget.left < 0:
            return Verdict(np.inf, reason=LATE if budget.is_late else NOT_CONNECTED)
        y = branch.solve(first[examples[chunk]], t[chunk])
        if chunk.start <= point[0] < chunk.stop:
            y[point[0] - chunk.start] = system.newton.solve(inside[None], system.reference[None])[0]
        states[:, chunk] = enclose(system, iv.point(t[chunk]), y).values
    agree = branch.holds(first, states[:, point]) & branch.holds(second, states[:, point])
    return branch if agree.all() else Verdict(np.inf, reason=NOT_CONNECTED)
