"""On which decisions a function's curvature in t can depend, read from its structure."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from pyomo_robust.evaluation.tape import FUNCTIONS, Program


class _Reads(NamedTuple):
    """The slots on which a value, its gradient and its Hessian depend, as bits from the second on.

    A derivative that vanishes is 0. Any other has the first bit.
    """

    value: int = 0
    gradient: int = 0
    hessian: int = 0


def _add(*terms: _Reads) -> _Reads:
    return _Reads(*(reduce(int.__or__, parts) for parts in zip(_Reads(), *terms)))


def _mul(a: _Reads, b: _Reads) -> _Reads:
    def both(derivative: int, other: int) -> int:
        return derivative | other if derivative else 0

    cross = both(a.gradient, b.gradient) if b.gradient else 0
    return _Reads(
        a.value | b.value,
        both(a.gradient, b.value) | both(b.gradient, a.value),
        both(a.hessian, b.value) | both(b.hessian, a.value) | cross,
    )


def _function(*arguments: _Reads) -> _Reads:
    a = _add(*arguments)
    return (
        _Reads(a.value, a.value | a.gradient, a.value | a.gradient | a.hessian) if a.gradient else a
    )


def _divide(a: _Reads, b: _Reads) -> _Reads:
    return _mul(a, _function(b))


def _power(a: _Reads, exponent: float) -> _Reads:
    return a if exponent == 1 else (_mul(a, a) if exponent == 2 else _function(a))


_RULES: dict[str, Callable[..., _Reads]] = {
    **{name: _function for name in (*FUNCTIONS, "abs", "pow")},
    **{name: _add for name in ("add", "sub", "neg")},
    "external": lambda *arguments: _function(*arguments[:-1]),
    "mul": _mul,
    "div": _divide,
    "powc": _power,
}


def influential(
    F: Program, h: Program, dim: int, decisions: np.ndarray, states: np.ndarray, moving: np.ndarray
) -> np.ndarray:
    """A mask of `decisions`. The first `dim` slots are t, and the `moving` states depend on it."""
    reads = {slot: _Reads(0, 1, 0) for slot in range(dim)}
    reads |= {slot: _Reads(2 << k) for k, slot in enumerate(decisions.tolist())}
    # The states together read whatever their equations do, which takes a few rounds to settle.
    state, earlier = _Reads(0, 1, 0), None
    while state != earlier:
        reads |= {s: state if m else _Reads(state.value) for s, m in zip(states.tolist(), moving)}
        state, earlier = _add(state, _of(h, reads)), state
    hessian = _of(F, reads).hessian
    return np.array([hessian >> (k + 1) & 1 for k in range(len(decisions))], dtype=bool)


def _of(program: Program, reads: dict[int, _Reads]) -> _Reads:
    uses = {
        (k, tuple(reads.get(slot, _Reads()) for slot in slots))
        for k, group in enumerate(program.groups)
        for slots in group.slots.tolist()
    }
    return _add(*(program.groups[k].tape.run(inputs, _RULES) for k, inputs in uses))
