"""The polynomial degree of a program's outputs, read from its tapes."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from pyomo_robust.evaluation.tape import FUNCTIONS, Program, Tape


def _largest(*degrees: np.ndarray) -> np.ndarray:
    return reduce(np.maximum, degrees)


def _nonlinear(*degrees: np.ndarray) -> np.ndarray:
    return np.where(_largest(*degrees) > 0, np.inf, 0.0)


def _power(degree: np.ndarray, exponent: float) -> np.ndarray:
    if exponent == 0:
        return np.zeros_like(degree)
    return degree * exponent if exponent >= 1 and exponent % 1 == 0 else _nonlinear(degree)


_RULES: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys([*FUNCTIONS, "abs", "pow"], _nonlinear),
    **dict.fromkeys(["add", "sub", "neg"], _largest),
    "mul": np.add,
    "div": lambda numerator, denominator: numerator + _nonlinear(denominator),
    "powc": _power,
    "external": lambda *arguments: _nonlinear(*arguments[:-1]),
}


def operation_degree(name: str, degrees: Sequence[float], constant: object = None) -> float:
    """The degree of one operation of a tape, from those of its arguments; inf if it has none."""
    own = (constant,) if name in ("powc", "external") else ()
    return float(_RULES[name](*degrees, *own))


def tape_degree(tape: Tape, moving: Sequence[Any] | np.ndarray) -> np.ndarray:
    """A tape's degree in the inputs that are marked in `moving`: one flag each, or one a use."""
    return tape.run(list(np.asarray(moving, dtype=float)), _RULES)


def degrees_in_all(program: Program) -> np.ndarray:
    """Each output's degree in all its active inputs; inf if it has none."""
    result = np.zeros(program.size)
    for group in program.groups:
        np.maximum.at(result, group.rows, tape_degree(group.tape, group.tape.active))
    return result


def degrees(program: Program, slots: np.ndarray, size: int) -> np.ndarray:
    """Each output's degree in these slots of a value vector of this size; inf if it has none."""
    of_slot = np.zeros(size)
    of_slot[slots] = 1
    result = np.zeros(program.size)
    for group in program.groups:
        np.maximum.at(result, group.rows, tape_degree(group.tape, of_slot[group.slots.T]))
    return result
