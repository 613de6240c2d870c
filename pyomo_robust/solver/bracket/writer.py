"""A finite program as a Pyomo model, in the functions that all global solvers have."""

import math
from collections.abc import Callable
from operator import mul, neg, sub, truediv

import numpy as np
import pyomo.core as pyo

from pyomo_robust.modeling.annotations import Expr
from pyomo_robust.solver.finite.program import FiniteProgram


def written(program: FiniteProgram, ceiling: float) -> pyo.ConcreteModel:
    """The model, whose variables are `x`. Its cost is at most `ceiling`, and is scaled."""
    model = pyo.ConcreteModel("relaxation")
    model.x = pyo.Var(
        range(len(program.slots)),
        within=lambda _, k: pyo.Integers if program.is_integer[k] else pyo.Reals,
        bounds=lambda _, k: (float(program.lower[k]), float(program.upper[k])),
    )
    model.angles, model.rows = pyo.VarList(), pyo.ConstraintList()
    leaves: list[Expr] = program.values.tolist()
    for slot, variable in zip(program.slots, model.x.values()):
        leaves[slot] = variable
    rules, terms = _rules(model), [[] for _ in range(program.program.size)]  # type: ignore[var-annotated]
    for group in program.program.groups:
        for row, slots in zip(group.rows, group.slots):
            terms[row].append(group.tape.run([leaves[slot] for slot in slots], rules))
    cost = pyo.quicksum(terms[0])
    model.cost = pyo.Objective(expr=cost)
    outputs = [cost - ceiling, *map(pyo.quicksum, terms[1:])]
    for k in range(0 if np.isfinite(ceiling) else 1, len(outputs)):
        if pyo.is_potentially_variable(outputs[k]):
            body = outputs[k] * float(program.scales[k])
            model.rows.add(body == 0 if program.is_equality[k] else body <= 0)
    return model


def _rules(model: pyo.ConcreteModel) -> dict[str, Callable[..., Expr]]:
    def inverse(
        name: str, low: float, residual: Callable[[Expr, Expr], Expr]
    ) -> Callable[[Expr], Expr]:
        """An inverse trigonometric function, as a new angle in the half turn from `low`."""

        def rule(argument: Expr) -> Expr:
            if not pyo.is_potentially_variable(argument):
                return getattr(math, name)(argument)
            angle = model.angles.add()
            angle.bounds = (low, low + math.pi)
            model.rows.add(residual(angle, argument) == 0)
            return angle

        return rule

    def power(base: Expr, exponent: Expr) -> Expr:
        if pyo.is_potentially_variable(exponent):
            return pyo.exp(exponent * pyo.log(base))
        return base**exponent

    return {
        **{name: getattr(pyo, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos")},
        "add": lambda *terms: pyo.quicksum(terms),
        "sub": sub,
        "mul": mul,
        "div": truediv,
        "neg": neg,
        "abs": abs,
        "pow": power,
        "powc": power,
        "tan": lambda u: pyo.sin(u) / pyo.cos(u),
        "sinh": lambda u: (pyo.exp(u) - pyo.exp(-u)) / 2,
        "cosh": lambda u: (pyo.exp(u) + pyo.exp(-u)) / 2,
        "tanh": lambda u: 1 - 2 / (pyo.exp(2 * u) + 1),
        "asinh": lambda u: pyo.log(u + pyo.sqrt(u**2 + 1)),
        "acosh": lambda u: pyo.log(u + pyo.sqrt(u**2 - 1)),
        "atanh": lambda u: pyo.log((1 + u) / (1 - u)) / 2,
        "asin": inverse("asin", -math.pi / 2, lambda a, u: pyo.sin(a) - u),
        "acos": inverse("acos", 0.0, lambda a, u: pyo.cos(a) - u),
        "atan": inverse("atan", -math.pi / 2, lambda a, u: pyo.sin(a) - u * pyo.cos(a)),
    }
