"""All vertices of a large box or budget set at once, for a row that is a sum of separate terms.

Let the row be Σ fᵢ(x, tᵢ), and aᵢ the rise of term i from tᵢ = 0 to either end. By Bertsimas and
Sim's dual, the row holds at every vertex of Σ|t| ≤ γ exactly if some z ≥ 0 and p ≥ 0 have

    Σ fᵢ(x, 0) + γ z + Σ pᵢ ≤ 0        and        aᵢ ≤ z + pᵢ  for each i and both ends.

A fraction in γ adds a second z, for the one term that goes part of the way. These are nominal rows
in more decisions. If the terms are convex, nothing but the vertices counts. If they are not, the
search finds a worse point, and the row gets cases as any other does.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.evaluation.degree import degrees
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.tape import Group, Program, Tape
from pyomo_robust.families.folding import budget_of
from pyomo_robust.geometry.region import Region
from pyomo_robust.numerics.triplets import positions, sums

LARGE_SET = 16  # coordinates; a smaller set has few enough vertices for cases and cuts
_TIMES = Tape((True, False), (("mul", (0, 1), None),))


@dataclass(frozen=True, eq=False)
class Chords:
    """Output 0 of `program` is the row itself, and the others are aᵢ - z - pᵢ.

    `spare` follows on the value vector. It begins with the new decisions, z and then p, which stand
    in the slots `decisions`. `counts` says how many terms each z stands for.
    """

    program: Program
    spare: np.ndarray
    decisions: np.ndarray
    counts: np.ndarray
    dim: int

    def tighten(self, values: np.ndarray) -> None:
        """Set z and p to the least that the other decisions allow."""
        values[self.decisions] = 0.0
        rises = Functions(self.program)(values)[1:].reshape(-1, 2, self.dim).max(axis=1)
        rises, z = np.maximum(np.nan_to_num(rises, posinf=0), 0), np.zeros(len(rises))
        if len(self.counts):
            z = -np.sort(-rises, axis=1)[:, int(self.counts.sum()) - 1]
        p = np.maximum(rises - z[:, None], 0).max(axis=0)
        values[self.decisions] = np.append(z[: len(self.counts)], p)


def chords(row: Program, params: np.ndarray, region: Region, values: np.ndarray) -> Chords | None:
    """The chords of one row, if its set and its terms allow them."""
    dim, matrix, gamma = region.dim, region.matrix, budget_of(region)
    is_box = region.is_simple and not region.balls
    if dim <= LARGE_SET or not (gamma or is_box) or not _is_diagonal(region):
        return None
    if is_box and degrees(row, params, len(values))[0] <= 1:
        return None  # the lower QP is exact
    reads = [positions(params, len(values))[group.slots] for group in row.groups]
    param = [read.max(axis=1) for read in reads]
    if any(((read >= 0) & (read != p[:, None])).any() for read, p in zip(reads, param)):
        return None
    if _is_concave(row, params, values):
        return None

    ways = [(0.0, 1.0)] if gamma is None else [(gamma // 1, 1.0), (1.0, gamma % 1)]
    ways = [(count, way) for count, way in ways if way and (count or gamma is None)]
    counts = np.array([count for count, _ in ways if count])
    # The value vector gains z, p, some coefficients, and then the parameters at each point.
    z, p = len(values) + np.arange(len(counts)), len(values) + len(counts) + np.arange(dim)
    one, minus, first_count = p[-1] + 1, p[-1] + 2, p[-1] + 3
    ends = [0.0, *(sign * way for _, way in ways for sign in (1, -1))]
    points = [
        np.clip(region.center + matrix @ np.full(dim, t), region.lower, region.upper) for t in ends
    ]
    firsts = first_count + len(counts) + len(params) * np.arange(len(ends))
    coordinate = np.full(len(params) + 1, -1)
    coordinate[np.flatnonzero(np.diff(matrix.indptr))] = matrix.indices

    def times(variables: np.ndarray, factors: np.ndarray | int, rows: np.ndarray | int) -> Group:
        variables, factors, rows = np.broadcast_arrays(variables, factors, rows)
        return Group(_TIMES, np.column_stack([variables, factors]), rows.copy())

    groups = [times(p, one, 0), times(z, first_count + np.arange(len(z)), 0)]
    for group, read, own in zip(row.groups, reads, param):
        at = [np.where(read >= 0, first + read, group.slots) for first in firsts]
        varies, tape = coordinate[own] >= 0, group.tape
        last = len(tape.active) + len(tape.operations) - 1
        negated = Tape(tape.active, (*tape.operations, ("neg", (last,), None)))
        rows = np.add.outer(1 + dim * np.arange(len(ends) - 1), coordinate[own[varies]]).ravel()
        groups += [
            Group(tape, at[0], group.rows),
            Group(tape, np.vstack([slots[varies] for slots in at[1:]]), rows),
            Group(negated, np.tile(at[0][varies], (len(ends) - 1, 1)), rows),
        ]
    rises = np.arange(dim * (len(ends) - 1))
    groups.append(times(p[rises % dim], minus, 1 + rises))
    if len(z):
        groups.append(times(z[rises // (2 * dim)], minus, 1 + rises))
    program = Program(tuple(group for group in groups if len(group.rows)), 1 + len(rises))
    spare = np.concatenate([np.zeros(len(z) + dim), [1.0, -1.0], counts, *points])
    return Chords(program, spare, np.append(z, p), counts, dim)


def _is_diagonal(region: Region) -> bool:
    matrix = region.matrix
    return np.diff(matrix.indptr).max() <= 1 and matrix.nnz == region.dim


def _is_concave(row: Program, params: np.ndarray, values: np.ndarray) -> bool:
    """Whether some term is seen to be concave, so that the vertices would not be enough."""
    functions = Functions(row)
    _, first, second = functions.hessian_pattern()
    with np.errstate(all="ignore"):
        curvatures = sums(first, functions.hessian(values) * (first == second), len(values))
    return bool((curvatures[params] < 0).any())
