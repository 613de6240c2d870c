"""Decision rules: each adjustable variable becomes a state, whose equation is a polynomial."""

from collections.abc import Iterable
from itertools import combinations_with_replacement
from math import comb, prod
from operator import mul

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base import Var
from pyomo.core.base.set import Any as AnyIndex
from pyomo.core.base.var import VarData
from pyomo.core.expr import SumExpression

from pyomo_robust.errors import RobustModelError
from pyomo_robust.formulation.marking import Marking
from pyomo_robust.formulation.problem import Row, Rule
from pyomo_robust.limits import MOST_RULE_COEFFICIENTS
from pyomo_robust.modeling.annotations import Leaf
from pyomo_robust.modeling.rule import DecisionRule
from pyomo_robust.modeling.stages import Adjustable


def make_rules(adjustables: list[tuple[Adjustable, list[VarData]]], marking: Marking) -> list[Rule]:
    """A rule for each of these variables that is not fixed, started from its last solution."""
    plans = [(a, [v for v in own if not v.fixed], _params(a, marking)) for a, own in adjustables]
    count = sum(len(found) * comb(len(on) + a.order, a.order) for a, found, on in plans)
    if count > MOST_RULE_COEFFICIENTS:
        raise RobustModelError(
            f"The decision rules of '{plans[0][0].name}' need {count:,} coefficients, and the "
            f"limit is {MOST_RULE_COEFFICIENTS:,}. Lower the order, or restrict them with on=."
        )
    rules: list[Rule] = []
    if not plans:
        return rules
    owner = Var(AnyIndex, dense=False, name="rule", initialize=0.0)
    owner.construct()
    for adjustable, variables, params in plans:
        center = np.array([param.value for param in params], dtype=float)
        scale = np.array([abs(marking.reach[id(param)]) for param in params], dtype=float)
        deviation = [(p - float(c)) / float(s) for p, c, s in zip(params, center, scale)]
        monomials = tuple(
            monomial
            for degree in range(adjustable.order + 1)
            for monomial in combinations_with_replacement(range(len(params)), degree)
        )
        basis = [prod(deviation[k] for k in monomial) for monomial in monomials]
        earlier = ComponentMap((rule.variable, rule) for rule in adjustable.rules)
        for variable in variables:
            name = variable.name
            coefficients = tuple(owner[name, k] for k in range(len(basis)))
            coefficients[0].set_value(variable.value)
            polynomial = SumExpression([coefficients[0], *map(mul, coefficients[1:], basis[1:])])
            equation = Row(variable, variable, polynomial, is_equality=True)
            fields = (params, center, scale, monomials, coefficients, equation, owner)
            rules.append(Rule(adjustable, variable, *fields))
            if variable in earlier:
                _resume(rules[-1], earlier[variable])
    return rules


def fitted(rule: Rule, values: Iterable[float]) -> DecisionRule:
    """The rule with these values of its coefficients, in the parameters' own units."""
    coefficients = {
        monomial: float(value / prod(rule.scale[k] for k in monomial))
        for monomial, value in zip(rule.monomials, values)
    }
    return DecisionRule(rule.variable, rule.params, tuple(rule.center.tolist()), coefficients)


def _resume(rule: Rule, earlier: DecisionRule) -> None:
    """Set the coefficients to the same polynomial, whose centre and scale may have changed."""
    position = ComponentMap((param, k) for k, param in enumerate(rule.params))
    totals = dict.fromkeys(rule.monomials, 0.0)
    for monomial, coefficient in earlier.coefficients.items():
        terms: list[tuple[tuple[int, ...], float]] = [((), coefficient)]
        for old in monomial:
            param = earlier.params[old]
            grown = [(m, c * (param.value - earlier.center[old])) for m, c in terms]
            if param in position:
                k = position[param]
                grown += [(tuple(sorted((*m, k))), c * rule.scale[k]) for m, c in terms]
            terms = grown
        for term, value in terms:
            if term in totals:
                totals[term] += value
    for variable, value in zip(rule.coefficients, totals.values()):
        variable.set_value(float(value))


def _params(adjustable: Adjustable, marking: Marking) -> tuple[Leaf, ...]:
    on = adjustable.on
    for param in on or ():
        if id(param) not in marking.reach:
            raise RobustModelError(
                f"'{adjustable.name}' reads '{getattr(param, 'name', param)}', which is in no "
                "uncertainty set. Take it out of on=, or add it to a set."
            )
    chosen = marking.params if on is None else ComponentSet(on)
    return tuple(param for param in chosen if marking.reach[id(param)] and adjustable.order)
