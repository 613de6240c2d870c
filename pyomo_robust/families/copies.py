"""Give each row a copy of the parameters that it reads, so that each can have its own point."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.evaluation.tape import Group, Program
from pyomo_robust.numerics.triplets import positions, runs


@dataclass(frozen=True, eq=False)
class Copies:
    """Copy k stands in slot `size + k`. It is parameter `param[k]`, as row `owner[k]` has it."""

    program: Program
    owner: np.ndarray
    param: np.ndarray


def with_copies(
    program: Program,
    rows: np.ndarray,
    params: np.ndarray,
    size: int,
    owners: np.ndarray | None = None,
) -> Copies:
    """The program of these rows, which may repeat, over a value vector of this size.

    With `owners`, the rows that have one owner share their copies.
    """
    position, count = positions(params, size), max(len(params), 1)
    groups, keys = [], [np.zeros(0, dtype=int)]
    for group in program.groups:
        order = np.argsort(group.rows, kind="stable")
        counts = np.bincount(group.rows, minlength=program.size)
        uses, owner = runs((np.cumsum(counts) - counts)[rows], counts[rows])
        if len(uses):
            groups.append(Group(group.tape, group.slots[order[uses]], owner))
            read = position[groups[-1].slots]
            owner = owner if owners is None else owners[owner]
            keys.append((owner[:, None] * count + read)[read >= 0])
    distinct, copy = np.unique(np.concatenate(keys), return_inverse=True)
    ends = np.cumsum([len(each) for each in keys])
    for group, start, end in zip(groups, ends, ends[1:]):
        group.slots[position[group.slots] >= 0] = size + copy[start:end]
    return Copies(Program(tuple(groups), len(rows)), distinct // count, distinct % count)
