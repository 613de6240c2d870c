"""One tape with its constants folded, ready to run on jets or on numbers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.elementary import CLOSED_DOMAINS
from pyomo_robust.arithmetic.jets import Arithmetic
from pyomo_robust.evaluation.degree import operation_degree
from pyomo_robust.evaluation.tape import UFUNCS, Group, Tape

NONLINEAR = 3  # the degree of whatever is not a polynomial of degree 0, 1 or 2

_FLOATS: dict[str, Callable[..., np.ndarray]] = {
    **UFUNCS,
    "add": lambda *terms: reduce(np.add, terms),
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "pow": np.power,
    "square": np.square,
}


@dataclass(frozen=True)
class Instruction:
    """Node `result` is `name(*arguments)`. `sharp` asks for directed rounding."""

    result: int
    name: str
    arguments: tuple[int, ...]
    sharp: bool


@dataclass(frozen=True, eq=False)
class Block:
    """The uses of a tape in which the same inputs move, sorted by row.

    In use u, node `inputs[i]` is the variable `variables[i, u]`, and node `fixed[j]` is the
    interval `constants[:, j, u]`. `steps` compute the rest, up to the node `output`.
    """

    rows: np.ndarray
    inputs: list[int]
    variables: np.ndarray
    fixed: list[int]
    constants: np.ndarray
    steps: list[Instruction]
    output: int
    degree: int

    def only(self, uses: np.ndarray) -> "Block":
        """These uses alone."""
        variables, constants = self.variables[:, uses], self.constants[:, :, uses]
        return replace(self, rows=self.rows[uses], variables=variables, constants=constants)

    def jet(
        self,
        inputs: Sequence[np.ndarray] | np.ndarray,
        uses: np.ndarray,
        dim: int,
        order: int,
        lenient: bool = False,
    ) -> np.ndarray:
        """The output of these uses, from a jet for each moving input.

        `lenient` pulls arguments back into closed domains, so that only poles stay undefined.
        """
        constants = self.constants.take(uses, axis=2)
        nodes = {node: constants[:, j : j + 1] for j, node in enumerate(self.fixed)}
        nodes.update(zip(self.inputs, inputs))
        arithmetic = Arithmetic(dim, order), Arithmetic(dim, order, sharp=True)
        for step in self.steps:
            arguments = [nodes[k] for k in step.arguments]
            if lenient:
                arguments[0] = _into_domain(step.name, arguments)
            nodes[step.result] = arithmetic[step.sharp].apply(step.name, arguments)
        return nodes[self.output]

    def floats(self, inputs: Sequence[np.ndarray] | np.ndarray, uses: np.ndarray) -> np.ndarray:
        """The output of these uses in floating point."""
        lower, upper = self.constants.take(uses, axis=2)
        nodes = dict(zip(self.fixed, 0.5 * lower + 0.5 * upper))
        nodes.update(zip(self.inputs, inputs))
        for step in self.steps:
            nodes[step.result] = _FLOATS[step.name](*(nodes[k] for k in step.arguments))
        return nodes[self.output]

    @property
    def is_centered(self) -> bool:
        """Whether its gradient is worth narrowing by the Hessian: it is small, and may cancel."""
        return self.degree == NONLINEAR and len(self.inputs) <= 12 and self._repeats_a_node

    @cached_property
    def _repeats_a_node(self) -> bool:
        fixed = set(self.fixed)
        moving = [k for step in self.steps for k in step.arguments if k not in fixed]
        return len(set(moving)) < len(moving)

    def local_work(self) -> list[int]:
        """The work of one use's derivatives by its own inputs, to order 0, 1 and 2."""
        count, dim = len(self.steps) + 1, len(self.inputs)
        if self.degree <= 1:
            return [count, count, 0]
        degrees = node_degrees(self.inputs, self.steps)
        curved = sum(len(step.arguments) for step in self.steps if degrees[step.result] > 1)
        first = (count + dim) * dim
        second = first + curved * dim * dim // 2
        return [count, 2 * second if self.is_centered else first, second]

    def affine_slopes(self) -> np.ndarray:
        """The coefficient of each input of an affine block, by one sweep backwards."""
        constant = dict(zip(self.fixed, self.constants.transpose(1, 0, 2)))
        weights = {self.output: np.ones((2, len(self.rows)))}
        for step in reversed(self.steps):
            weight = weights[step.result]
            for place, node in enumerate(step.arguments):
                if node in constant:
                    continue
                share = weight
                if step.name == "mul":
                    share = iv.mul(weight, constant[step.arguments[1 - place]])
                elif step.name == "div":
                    share = iv.mul(weight, iv.reciprocal(constant[step.arguments[1]]))
                elif (step.name, place) in (("neg", 0), ("sub", 1)):
                    share = iv.neg(weight)
                weights[node] = iv.add(weights[node], share) if node in weights else share
        return np.stack([weights[node] for node in self.inputs], axis=1)


def _into_domain(name: str, arguments: list[np.ndarray]) -> np.ndarray:
    if name == "pow":
        whole = (arguments[1] == np.rint(arguments[1][0])).all(axis=0)
        return np.where(whole, arguments[0], np.maximum(arguments[0], 0.0))
    return np.clip(arguments[0], *CLOSED_DOMAINS[name]) if name in CLOSED_DOMAINS else arguments[0]


def fold(group: Group, values: np.ndarray, variable_of: np.ndarray) -> Iterator[Block]:
    """The blocks of a group. `variable_of` numbers the slots that move, and is -1 elsewhere."""
    order = np.argsort(group.rows, kind="stable")
    rows, slots = group.rows[order], group.slots[order]
    moving = variable_of[slots] >= 0
    while len(rows):
        same = (moving == moving[0]).all(axis=1)
        yield _fold_alike(group.tape, rows[same], slots[same].T, values, variable_of)
        rows, slots, moving = rows[~same], slots[~same], moving[~same]


def _fold_alike(
    tape: Tape, rows: np.ndarray, slots: np.ndarray, values: np.ndarray, variable_of: np.ndarray
) -> Block:
    """Compute, once, every node that does not move."""
    moving = variable_of[slots[:, 0]] >= 0
    inputs = np.flatnonzero(moving).tolist()
    given = iv.point(values[slots])
    known = {k: given[:, k : k + 1] for k in np.flatnonzero(~moving).tolist()}
    arithmetic = Arithmetic(0, 0), Arithmetic(0, 0, sharp=True)
    sharp, steps = _sharp_nodes(tape), []
    for node, (name, arguments, exponent) in enumerate(tape.operations, len(tape.active)):
        if name == "powc":  # its exponent becomes a node of its own
            known[-node] = np.full((2, 1, len(rows)), exponent)
            name, arguments = "pow", (*arguments, -node)
        name, arguments = _simplest(name, arguments, known)
        if all(k in known for k in arguments):
            known[node] = arithmetic[node in sharp].apply(name, [known[k] for k in arguments])
        else:
            steps.append(Instruction(node, name, arguments, node in sharp))
    output = len(tape.active) + len(tape.operations) - 1
    fixed = sorted(known.keys() & {output, *(k for step in steps for k in step.arguments)})
    constants = np.concatenate([given[:, :0], *(known[k] for k in fixed)], axis=1)
    variables = variable_of[slots[inputs]]
    degree = node_degrees(inputs, steps).get(output, 0)
    return Block(rows, inputs, variables, fixed, constants, steps, output, degree)


def _simplest(
    name: str, arguments: tuple[int, ...], known: dict[int, np.ndarray]
) -> tuple[str, tuple[int, ...]]:
    """Recognise squares and first powers."""
    if name == "mul" and arguments[0] == arguments[1]:
        return "square", arguments[:1]
    if name == "pow" and arguments[1] in known:
        for exponent, simpler in ((2, "square"), (1, "add")):
            if (known[arguments[1]] == exponent).all():
                return simpler, arguments[:1]
    return name, arguments


def node_degrees(inputs: list[int], steps: list[Instruction]) -> dict[int, int]:
    """The degree of each moving node in the inputs, up to `NONLINEAR`."""
    degrees = dict.fromkeys(inputs, 1)
    for step in steps:
        degrees[step.result] = _degree(step.name, tuple(degrees.get(k, 0) for k in step.arguments))
    return degrees


@lru_cache(maxsize=1024)
def _degree(name: str, arguments: tuple[int, ...]) -> int:
    if name == "square":  # tapes have no such operation
        name, arguments = "mul", arguments * 2
    return int(min(operation_degree(name, arguments), NONLINEAR))


def _sharp_nodes(tape: Tape) -> set[int]:
    """The functions with an edge or a kink, and all that their arguments are computed from."""
    sharp: set[int] = set()
    for node, (name, arguments, exponent) in reversed(
        list(enumerate(tape.operations, len(tape.active)))
    ):
        is_root = exponent is not None and not float(exponent).is_integer()
        if node in sharp or name in CLOSED_DOMAINS or name in ("pow", "abs") or is_root:
            sharp.update((node, *arguments))
    return sharp
