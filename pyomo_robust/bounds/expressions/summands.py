"""Take a block that is a sum apart, so that terms of the same shape share one block.

The walker does this for a wide sum at the top of a row. But a sum of parameters alone arrives as a
deep chain of additions, and one that is scaled, as in 3 Σ, arrives whole.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_robust.bounds.expressions.blocks import Block, Instruction, node_degrees

# The operations that lead from a term up to the sum: a name, and the constant that it takes.
Factors = tuple[tuple[str, tuple[int, ...]], ...]
MAX_FACTORS = 8


def summands(block: Block) -> list[Block]:
    """Blocks with the same sum; the block itself if its terms have too much in common."""
    steps = {step.result: step for step in block.steps}
    inputs = {node: k for k, node in enumerate(block.inputs)}
    fixed = {node: k for k, node in enumerate(block.fixed)}
    shapes: dict[tuple, list[list[int]]] = {}
    allowed = 4 * sum(len(step.arguments) + 1 for step in block.steps) + 8
    for term, factors in _terms(block.output, steps, fixed):
        shape, leaves = _shape(term, factors, steps)
        allowed -= len(shape) + len(leaves) - len(factors)
        if allowed < 0:
            return [block]
        key = (shape, tuple(leaf in inputs for leaf in leaves))
        shapes.setdefault(key, []).append([inputs.get(k, fixed.get(k, 0)) for k in leaves])
    return [
        _gathered(block, shape, moves, np.array(table)) for (shape, moves), table in shapes.items()
    ]


def _terms(
    root: int, steps: dict[int, Instruction], fixed: dict[int, int]
) -> Iterator[tuple[int, Factors]]:
    stack: list[tuple[int, Factors]] = [(root, ())]
    opened: set[int] = set()
    while stack:
        node, factors = stack.pop()
        step = steps.get(node)
        inner = [] if step is None or node in opened else _opened(step, factors, steps, fixed)
        opened.add(node)
        stack += inner
        if not inner:
            yield node, factors


def _opened(
    step: Instruction, factors: Factors, steps: dict[int, Instruction], fixed: dict[int, int]
) -> list[tuple[int, Factors]]:
    """The arguments of a step that is linear in them, with their factors."""
    name, arguments = step.name, step.arguments
    if name == "add":
        return [(k, factors) for k in arguments]
    if len(factors) >= MAX_FACTORS:
        return []
    if name in ("sub", "neg"):
        negated = factors[1:] if factors[:1] == (("neg", ()),) else (("neg", ()), *factors)
        return [*((k, factors) for k in arguments[:-1]), (arguments[-1], negated)]
    if name == "mul" and arguments[0] in fixed:
        arguments = arguments[::-1]
    if name in ("mul", "div") and arguments[1] in fixed and arguments[0] in steps:
        return [(arguments[0], ((name, arguments[1:]), *factors))]
    return []


def _shape(term: int, factors: Factors, steps: dict[int, Instruction]) -> tuple[tuple, list[int]]:
    """A term's operations and leaves. Operation k is node k, and leaf k is node -1 - k."""
    found, stack = set(), [term]
    while stack:
        node = stack.pop()
        if node in steps and node not in found:
            found.add(node)
            stack += steps[node].arguments
    own = [steps[node] for node in sorted(found)]
    number = {step.result: k for k, step in enumerate(own)}
    leaves: list[int] = []

    def renamed(node: int) -> int:
        if node not in number:
            leaves.append(node)
            number[node] = -len(leaves)
        return number[node]

    shape = [(step.name, tuple(map(renamed, step.arguments)), step.sharp) for step in own]
    last = renamed(term)
    for name, constants in factors:
        shape.append((name, (last, *map(renamed, constants)), False))
        last = len(shape) - 1
    return tuple(shape), leaves


def _gathered(block: Block, shape: tuple, moves: tuple[bool, ...], table: np.ndarray) -> Block:
    """One block for all the terms of a shape. `table` has the places of each term's leaves."""
    is_input, nodes = np.array(moves), -1 - np.arange(len(moves))
    uses, terms = np.divmod(np.arange(len(block.rows) * len(table)), len(table))
    inputs = nodes[is_input].tolist()
    steps = [Instruction(node, *operation) for node, operation in enumerate(shape)]
    return Block(
        block.rows[uses],
        inputs,
        block.variables[table[terms].T[is_input], uses],
        nodes[~is_input].tolist(),
        block.constants[:, table[terms].T[~is_input], uses],
        steps,
        len(shape) - 1,
        node_degrees(inputs, steps).get(len(shape) - 1, 0),
    )
