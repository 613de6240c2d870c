"""Remove the kinks of `abs` where it enters a row convexly, as in `abs(e) <= t`.

`a + c|e|` with c ≥ 0 is the larger of `a + ce` and `a - ce`, so one row becomes two smooth ones.
Where e is the same for the whole set, a new decision s ≥ ±e does that without doubling the rows.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import pyomo.core.expr as EXPR
from pyomo.core.base import Var

from pyomo_robust.formulation.problem import Epigraph, Row
from pyomo_robust.formulation.relations import leaves_of
from pyomo_robust.modeling.annotations import Expr, Leaf

FEW_TERMS = 2  # up to this many are always split by sign
MOST_ROWS = 512  # that one row may become


def remove_abs(row: Row, varies: Callable[[Leaf], bool], epigraphs: list[Epigraph]) -> list[Row]:
    """Smooth rows that mean the same. `varies(leaf)` says if a leaf moves with the uncertainty."""
    done: list[Row] = []
    waiting = [row]
    while waiting:
        row = waiting.pop()
        rest, terms = _convex_terms(row, varies)
        moving = [
            (factor, inner)
            for factor, inner in terms
            if len(terms) <= FEW_TERMS or (row.pieces and any(map(varies, leaves_of(inner))))
        ]
        split = (len(done) + len(waiting) + 1) * 2 ** len(moving) <= MOST_ROWS
        if not terms or (not split and len(moving) == len(terms)):
            done.append(row)
            continue
        is_moving = {id(inner) for _, inner in moving}
        for factor, inner in terms:
            if id(inner) not in is_moving:
                epigraphs.append(_epigraph(row, inner))
                rest.append(factor * epigraphs[-1].variable)
        # Plain products, unsimplified, give all the rows one shape.
        choices = [
            [EXPR.ProductExpression((sign * c, e)) for sign in (1, -1)] if split else [c * abs(e)]
            for c, e in moving
        ]
        rows = [replace(row, left=sum([*rest, *signed]), right=0) for signed in product(*choices)]
        (waiting if split else done).extend(rows)
    return done


def _epigraph(row: Row, inner: Expr) -> Epigraph:
    variable = Var(name=f"abs in {row.name}", initialize=0.0)
    variable.construct()
    above, below = (Row(row.source, e, variable, dual_sign=0.0) for e in (inner, -inner))
    return Epigraph(variable, (above, below))


def _convex_terms(
    row: Row, varies: Callable[[Leaf], bool]
) -> tuple[list[Expr], list[tuple[Expr, Expr]]]:
    """F as other terms, and the pairs (c, e) of its terms c|e| with c > 0."""

    def constant(expr: Expr) -> bool:
        return not any(
            varies(leaf) or (leaf.is_variable_type() and not leaf.fixed) for leaf in leaves_of(expr)
        )

    rest, terms, opened = [], [], set()
    stack: list[tuple[Expr, EXPR.NumericValue]] = [(-1, row.right), (1, row.left)]
    while stack:
        factor, node = stack.pop()
        if isinstance(node, EXPR.AbsExpression) and EXPR.value(factor) > 0 and not constant(node):
            terms.append((factor, node.arg(0)))
        elif id(node) in opened or not getattr(node, "is_expression_type", bool)():
            rest.append(factor * node)
        elif node.is_named_expression_type() or isinstance(
            node, EXPR.SumExpression | EXPR.NPV_SumExpression
        ):
            stack += [(factor, argument) for argument in reversed(node.args)]
        elif isinstance(node, EXPR.NegationExpression):
            stack.append((-factor, node.arg(0)))
        elif isinstance(node, EXPR.ProductExpression) and constant(node.arg(0)):
            stack.append((factor * node.arg(0), node.arg(1)))
        elif isinstance(node, EXPR.ProductExpression) and constant(node.arg(1)):
            stack.append((factor * node.arg(1), node.arg(0)))
        elif isinstance(node, EXPR.DivisionExpression) and constant(node.arg(1)):
            stack.append((factor / node.arg(1), node.arg(0)))
        else:
            rest.append(factor * node)
        opened.add(id(node))
    return rest, terms
