"""The polynomial degree of a program's outputs, read from its tapes."""

from functools import reduce
from typing import Any

import numpy as np

from pyomo_robust.evaluation.tape import FUNCTIONS, Program


def _largest(*degrees: np.ndarray) -> np.ndarray:
    return reduce(np.maximum, degrees)


def _nonlinear(*degrees: np.ndarray) -> np.ndarray:
    return np.where(_largest(*degrees) > 0, np.inf, 0.0)


def _power(degree: np.ndarray, exponent: float) -> np.ndarray:
    return degree * exponent if exponent >= 1 and exponent % 1 == 0 else _nonlinear(degree)


_RULES: dict[str, Any] = {
    **dict.fromkeys([*FUNCTIONS, "abs", "pow"], _nonlinear),
    **dict.fromkeys(["add", "sub", "neg"], _largest),
    "mul": np.add,
    "div": lambda numerator, denominator: numerator + _nonlinear(denominator),
    "powc": _power,
    "external": lambda *arguments: _nonlinear(*arguments[:-1]),
}


def degrees(program: Program, slots: np.ndarray, size: int) -> np.ndarray:
    """Each output's degree in these slots of a value vector of this size; inf if it has none."""
    of_slot = np.zeros(size)
    of_slot[slots] = 1
    result = np.zeros(program.size)
    for group in program.groups:
        np.maximum.at(result, group.rows, group.tape.run(list(of_slot[group.slots.T]), _RULES))
    return result
