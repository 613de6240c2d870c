"""Expressions as plain data: straight-line programs over one vector of values.

A discretised model repeats a few expression shapes thousands of times. Each shape is kept once, as
a `Tape`, with a table that says where each use of it finds its inputs. Nothing here refers to
Pyomo, so a `Program` can be pickled and sent to a worker.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

FUNCTIONS = frozenset(
    "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh".split()
)
UFUNCS = {name: getattr(np, "arc" + name[1:] if name[0] == "a" else name) for name in FUNCTIONS}
WIDE = 24  # a sum with more terms than this is split where it can be, so that its terms share tapes


@dataclass(frozen=True)
class Tape:
    """One expression shape.

    Nodes 0 to `len(active) - 1` are the inputs. Each operation `(name, arguments, constant)` adds a
    node, and the last node is the result. The names are "add" (any number of arguments), "sub",
    "mul", "div", "pow", "powc" (to the power `constant`), "neg", "abs", those in `FUNCTIONS`, and
    "external" (the `external.External` that is its `constant`, of any number of arguments).
    An input is active if it is an unfixed variable or an uncertain parameter.
    """

    active: tuple[bool, ...]
    operations: tuple[tuple[str, tuple[int, ...], Any], ...]

    def uses(self, operation: str) -> bool:
        """Whether this operation is on the tape."""
        return any(name == operation for name, _, _ in self.operations)

    def run(self, inputs: Sequence[Any], rules: Mapping[str, Callable[..., Any]]) -> Any:
        """The result in any arithmetic; `rules` has a function for each operation's name."""
        nodes = list(inputs)
        for name, arguments, constant in self.operations:
            values = [nodes[k] for k in arguments]
            nodes.append(
                rules[name](*values) if constant is None else rules[name](*values, constant)
            )
        return nodes[-1]


@dataclass(frozen=True)
class Group:
    """All uses of one tape. Use k reads `values[slots[k]]` and is added to output `rows[k]`.

    A wide sum is split into its terms, so a row may occur many times, in many groups.
    """

    tape: Tape
    slots: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class Program:
    """A vector function of the value vector, with `size` outputs."""

    groups: tuple[Group, ...]
    size: int

    def select(self, rows: Sequence[int] | np.ndarray) -> "Program":
        """The program that has only these outputs (all different), in this order."""
        position = np.full(self.size, -1)
        position[np.asarray(rows, dtype=int)] = np.arange(len(rows))
        groups = []
        for group in self.groups:
            new = position[group.rows]
            keep = new >= 0
            if keep.any():
                groups.append(Group(group.tape, group.slots[keep], new[keep]))
        return Program(tuple(groups), len(rows))

    def __add__(self, other: "Program") -> "Program":
        """The outputs of this program, and then those of the other."""
        moved = (Group(g.tape, g.slots, g.rows + self.size) for g in other.groups)
        return Program((*self.groups, *moved), self.size + other.size)

    def using(self, operation: str) -> np.ndarray:
        """A mask of the outputs that use this operation."""
        mask = np.zeros(self.size, dtype=bool)
        for group in self.groups:
            if group.tape.uses(operation):
                mask[group.rows] = True
        return mask

    def incidence(self) -> tuple[np.ndarray, np.ndarray]:
        """The (row, slot) pairs in which an output reads an active input, perhaps repeated."""
        rows, slots = [np.zeros(0, int)], [np.zeros(0, int)]
        for group in self.groups:
            active = group.slots[:, np.flatnonzero(group.tape.active)]
            rows.append(np.repeat(group.rows, active.shape[1]))
            slots.append(active.ravel())
        return np.concatenate(rows), np.concatenate(slots)

    @property
    def work(self) -> int:
        """The number of operations in one evaluation."""
        return sum(len(g.rows) * (len(g.tape.operations) + len(g.tape.active)) for g in self.groups)
