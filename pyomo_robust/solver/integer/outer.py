"""Outer approximation: a linear master problem proposes each choice, and learns from its result."""

from collections.abc import Generator
from dataclasses import dataclass
from math import inf

import numpy as np
from scipy import sparse

from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.finite.ipopt import Local
from pyomo_robust.solver.integer.choices import Choices
from pyomo_robust.solver.integer.envelopes import Envelopes
from pyomo_robust.solver.integer.linear import Form, MixedIntegerProgram, total

PATIENCE = 12  # choices in a row that are no better, after which a nonconvex model's is given up
MOST_REPEATS = 10  # of choices already tried, which rounding can bring back
MOST_NODES = 2_000  # of one master of a nonconvex model
SOLVE_COST, PIVOT_COST = 200_000, 1_000  # in units of effort
PRICE = 100.0  # of crossing a tangent, in units of its multiplier
ACTIVE = 1e-9  # the least multiplier of a constraint that counts as active


@dataclass(frozen=True, eq=False)
class Lesson:
    """A point at which the master takes tangents, with its multipliers if it is Ipopt's."""

    x: np.ndarray
    multipliers: np.ndarray | None = None


class Master:
    """The linear constraints, and the tangents of the convex ones. It cuts off no feasible point.

    The other constraints are there by their `Envelopes`, which cut off none either. In a `guide`
    they are there by their tangents instead, which may be crossed at a price.
    """

    def __init__(self, choices: Choices, lessons: list[Lesson], is_guide: bool) -> None:
        self.choices, self.program, self.is_guide = choices, choices.program, is_guide
        self.linear, self.penalties = MixedIntegerProgram(), list[Form]()
        program = self.program
        for column in zip(
            *(each.tolist() for each in (*choices.implied_box(), program.is_integer))
        ):
            self.linear.column(*column)
        self.cost = self.linear.column(-inf, inf)  # in the units of `program.scales`
        constants, slopes = program.linearised(np.zeros(len(program.slots)))
        for row in np.flatnonzero(program.degrees <= 1).tolist():
            self._require(row, _form(slopes, row, constants[row]), program.is_equality[row])
        self.envelopes = None
        if not (is_guide or choices.convexity.is_convex):
            self.envelopes = Envelopes(program, self.linear)
            for row, form in self.envelopes.outputs.items():
                self._require(row, form, program.is_equality[row])
        for lesson in lessons:
            self.learn(lesson)

    def learn(self, lesson: Lesson) -> None:
        """Add the tangents at a point."""
        program, convexity = self.program, self.choices.convexity
        x = self.choices.relaxation.lifted(lesson.x)
        values, slopes = program.linearised(x)
        constants, weights = values - slopes @ x, np.zeros(len(values))
        if self.is_guide and lesson.multipliers is not None:
            known = lesson.multipliers[: len(values)]
            weights[: len(known)] = known * program.scales[0]
        for sign, is_convex, needed in zip((1.0, -1.0), convexity.sides, convexity.needed):
            wanted = (program.degrees > 1) & needed & (is_convex | (sign * weights > ACTIVE))
            for row in np.flatnonzero(wanted).tolist():
                tangent = _form(slopes, row, constants[row]) * sign
                if not is_convex[row]:
                    tangent -= (slack := self.linear.column(0.0, inf))
                    self.penalties.append(slack * (PRICE * abs(weights[row])))
                self._require(row, tangent)
        if self.envelopes:
            self.envelopes.add_tangents(x)

    def exclude(self, choice: np.ndarray) -> None:
        """Demand that some integer differs from this choice, if all have bounds."""
        linear, integers = self.linear, self.choices.integers.tolist()
        moves = []
        for k, value in zip(integers, choice.tolist()):
            z, low, high = Form({k: 1.0}), linear.lower[k], linear.upper[k]
            if value in (low, high):
                moves.append((z - value) * (1 if value == low else -1))
            elif high - low < inf and low < value < high:
                down, up = linear.column(0.0, 1.0, True), linear.column(0.0, 1.0, True)
                linear.require(z - high + down * (high - value + 1))
                linear.require(up * (value + 1 - low) + low - z)
                moves += [down, up]
            else:
                return
        linear.require(total(moves) * -1.0 + 1.0)

    def solve(self) -> tuple[float, np.ndarray | None]:
        """A lower bound on the master's cost, and its best x if that promises a better design."""
        choices, unit = self.choices, self.program.scales[0]
        most_nodes = None if choices.convexity.is_convex else MOST_NODES
        found = self.linear.solve(
            total([self.cost, *self.penalties]), choices.cutoff * unit, most_nodes
        )
        choices.effort += SOLVE_COST + PIVOT_COST * found.pivots
        x = None if found.columns is None else np.array(found.columns[: len(self.program.slots)])
        return found.bound / unit, x

    def _require(self, row: int, form: Form, is_equality: bool = False) -> None:
        self.linear.require(form if row else form * self.program.scales[0] - self.cost, is_equality)


def outer_approximation(
    choices: Choices, root: Local, budget: float, is_guide: bool = False
) -> Generator[Iteration | str, None, bool]:
    """Try the choices that a master proposes. True if it shows that no other choice is better."""
    lessons, excluded = [Lesson(root.x, root.multipliers)], list[np.ndarray]()
    master, idle, repeats = None, 0, 0
    while repeats < MOST_REPEATS and choices.effort < budget:
        if master is None or master.program is not choices.program:
            master = Master(choices, lessons, is_guide)
            for choice in excluded:
                master.exclude(choice)
        cutoff, is_convex = choices.cutoff, choices.convexity.is_convex
        bound, x = master.solve()
        if bound >= choices.floor or x is None:
            return bound >= choices.floor and not is_guide
        is_repeat = choices.key(x) in choices.tried
        local = yield from choices.attempt(x)
        new = [Lesson(x)] + ([] if local is None else [Lesson(local.x, local.multipliers)])
        lessons += new
        for lesson in new if master.program is choices.program else ():
            master.learn(lesson)
        # Ipopt can be wrong to call a choice infeasible, so the tangents get the first word.
        if is_repeat or not is_convex or local is None or local.is_solved:
            excluded.append(x[choices.integers].round())
            master.exclude(excluded[-1])
        repeats, idle = repeats + is_repeat, 0 if choices.cutoff < cutoff else idle + 1
        if idle >= PATIENCE and not is_convex:
            break
    return False


def _form(slopes: sparse.csr_array, row: int, constant: float) -> Form:
    own = slice(slopes.indptr[row], slopes.indptr[row + 1])
    pairs = zip(slopes.indices[own].tolist(), slopes.data[own].tolist())
    return Form({k: slope for k, slope in pairs if slope}, float(constant))
