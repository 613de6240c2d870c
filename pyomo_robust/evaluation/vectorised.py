"""Run a CasADi function on many inputs at once, with one NumPy call for each of its instructions.

CasADi interprets every instruction anew for each input, which takes several times as long.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi
import numpy as np

from pyomo_robust.evaluation.tape import UFUNCS

CHUNK = 4096  # inputs at a time, so that the intermediate results stay in the cache

Rule = Callable[..., np.ndarray]
_BY_NAME: dict[str, Rule] = {
    **UFUNCS,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "inv": np.reciprocal,
    "sq": np.square,
    "twice": lambda a: a + a,
    "pow": np.power,
    "constpow": np.power,
    "fabs": np.abs,
    "fmax": np.fmax,
    "sign": np.sign,
}
_RULES = {
    getattr(casadi, code): rule
    for name, rule in _BY_NAME.items()
    if hasattr(casadi, code := f"OP_{name.upper()}")
}


@dataclass(frozen=True, eq=False)
class Vectorised:
    """Each step is a rule, the registers that it reads, and the one that it writes.

    The first registers hold the inputs, and then come the `constants`. The last hold the outputs.
    """

    constants: list[float]
    steps: list[tuple[Rule, list[int], int]]
    outputs: int
    registers: int

    @classmethod
    def of(cls, function: casadi.Function) -> "Vectorised | None":
        """For a function of one vector in SX symbols. None if an instruction has no rule here."""
        codes = list(map(function.instruction_id, range(function.n_instructions())))
        constants: list[float] = []
        steps: list[tuple[Rule, list[int], int]] = []
        first = function.nnz_in(0) + codes.count(casadi.OP_CONST)
        last = first + function.sz_w()
        places: dict[int, int] = {}  # for each of CasADi's registers, ours
        for k, code in enumerate(codes):
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if code == casadi.OP_INPUT:
                places[writes[0]] = reads[1]
            elif code == casadi.OP_CONST:
                places[writes[0]] = function.nnz_in(0) + len(constants)
                constants.append(function.instruction_constant(k))
            elif code == casadi.OP_OUTPUT:
                steps.append((np.asarray, [places[reads[0]]], last + writes[1]))
            elif code in _RULES:
                steps.append((_RULES[code], [places[each] for each in reads], first + writes[0]))
                places[writes[0]] = first + writes[0]
            else:
                return None
        return cls(constants, steps, function.nnz_out(0), last + function.nnz_out(0))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """One row of outputs for each row of inputs."""
        result = np.empty((len(inputs), self.outputs))
        with np.errstate(all="ignore"):
            for start in range(0, len(inputs), CHUNK):
                held = [*inputs[start : start + CHUNK].T.copy(), *self.constants]
                held += [0.0] * (self.registers - len(held))
                for rule, reads, writes in self.steps:
                    held[writes] = rule(*[held[k] for k in reads])
                for column, output in enumerate(held[self.registers - self.outputs :]):
                    result[start : start + CHUNK, column] = output
        return result
