"""Compute something for a Pyomo expression from the leaves up, once for each shared part."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import pyomo.core.expr as EXPR
from pyomo.core.expr.base import ExpressionBase

from pyomo_robust.modeling.annotations import Expr

T = TypeVar("T")


class ExpressionFold(Generic[T]):
    """Calls `of_leaf(leaf)` and `of_operation(node, results of its arguments)`.

    Pyomo's own visitors go through a shared part each time that it occurs. Named expressions and
    an `Expr_if`, whose condition must be constant, are looked through.
    """

    def __init__(
        self, of_leaf: Callable[[Expr], T], of_operation: Callable[[ExpressionBase, list[T]], T]
    ) -> None:
        self._of_leaf, self._of_operation = of_leaf, of_operation
        self._done: dict[int, tuple[Expr, T]] = {}  # the node is kept, so that its id is not reused

    def __call__(self, root: Expr) -> T:
        done, stack = self._done, [root]
        while stack:
            node = stack[-1]
            if id(node) in done:
                stack.pop()
            elif not getattr(node, "is_expression_type", bool)():
                done[id(node)] = node, self._of_leaf(node)
            else:
                arguments, is_alias = _arguments(node)
                if missing := [each for each in arguments if id(each) not in done]:
                    stack += missing
                    continue
                results = [done[id(each)][1] for each in arguments]
                done[id(node)] = node, results[0] if is_alias else self._of_operation(node, results)
        return done[id(root)][1]


def _arguments(node: ExpressionBase) -> tuple[Sequence[Expr], bool]:
    """A node's arguments, and whether it merely stands for the one that it has."""
    if isinstance(node, EXPR.Expr_ifExpression):
        return [node.arg(1 if EXPR.value(node.arg(0)) else 2)], True
    return node.args, node.is_named_expression_type()
