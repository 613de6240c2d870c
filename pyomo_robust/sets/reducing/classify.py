"""Sort the constraints of a `ConvexSet` into linear rows, ellipsoids and general convex rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pyomo.core.expr as EXPR
from pyomo.core.base.constraint import Constraint, ConstraintData

from pyomo_robust.evaluation.degree import degrees_in_all
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.evaluation.walker import Unsupported
from pyomo_robust.geometry.inequalities import ConvexRows
from pyomo_robust.sets.reading.entries import frozen
from pyomo_robust.sets.reading.parameters import NotReady, Parameters
from pyomo_robust.sets.reducing.reduction import not_convex
from pyomo_robust.sets.reducing.system import NormRow, SetSystem, compiled, free

# A number, or any node of a Pyomo expression. They have no common class.
Node: TypeAlias = Any


def system_of(constraints: list[Node], params: Parameters) -> SetSystem:
    """The system of these Pyomo relations in the parameters."""
    pairs = [pair for relation in constraints for pair in _functions(relation, params)]
    pairs += [(g, False) for g in _domain([g for g, _ in pairs], params)]
    system = free(params.items)
    if not pairs:
        return system
    functions, is_equality = [g for g, _ in pairs], np.array([equal for _, equal in pairs])
    try:
        convex = compiled(functions, params.items)[0]
    except Unsupported as error:
        raise params.error(f"'{functions[error.row]}' has {error}") from None
    degrees = _degrees(convex.program, functions, params)
    for k in np.flatnonzero(is_equality & (degrees > 1)):
        raise params.error(
            f"the equality '{functions[k]} == 0' is not linear, so the set is not convex. "
            "Make it an inequality"
        )
    rows = ConvexRows(convex, system.center, system.matrix)
    slopes, sides = rows.jacobian(system.center), -rows(system.center)
    for k in np.flatnonzero((degrees <= 2) & ~np.isfinite(sides + slopes.sum(axis=1))):
        raise params.error(f"'{functions[k]}' holds NaN or infinity. Give finite numbers")
    linear = (degrees <= 1) & ~is_equality
    system = system.with_rows(slopes[linear], sides[linear])
    system = system.with_equalities(slopes[is_equality], sides[is_equality])
    for k in np.flatnonzero(degrees > 1):
        conic = _with_quadratic(system, rows, k, functions[k], params) if degrees[k] == 2 else None
        system = conic or replace(system, constraints=(*system.constraints, functions[k]))
    return system


def _functions(relation: Node, params: Parameters) -> Iterator[tuple[Node, bool]]:
    """Each g of a relation, and whether it says g = 0 or g ≤ 0."""
    if isinstance(relation, Constraint | ConstraintData):
        if not relation.parent_component().is_constructed():
            raise params.error(f"'{relation.name}' is not constructed. Add it to a model", NotReady)
        for each in relation.values() if relation.is_indexed() else [relation]:
            yield from _functions(each.expr, params)
    elif isinstance(relation, EXPR.EqualityExpression):
        left, right = (_numeric(side, params) for side in relation.args)
        yield left - right, True
    elif isinstance(relation, EXPR.InequalityExpression | EXPR.RangedExpression | tuple):
        chain = relation if isinstance(relation, tuple) else relation.args
        sides = [_numeric(side, params) for side in chain if side is not None]
        for left, right in zip(sides, sides[1:]):
            yield from ((g, False) for g in _smooth(left, right))
    elif relation is False or relation is np.False_:
        yield 1.0, False
    elif not (relation is True or relation is np.True_ or relation is Constraint.Skip):
        raise params.error(
            f"`constraints` holds '{relation}', which is no relation. Give inequalities such as "
            "`m.w[1] + m.w[2] <= 1`"
        )


def _numeric(side: Node, params: Parameters) -> Node:
    """The side with no leaves but the set's parameters."""
    side = frozen(side, params, "constraints", params.items)
    own = set(map(id, params.items))
    for variable in EXPR.identify_variables(side):
        if id(variable) not in own:
            raise params.error(
                f"`constraints` has the unfixed Var '{variable.name}'. Fix it: only the centre and "
                "size of a Ball or a Box may depend on decisions"
            )
    return side


def _smooth(left: Node, right: Node) -> list[Node]:
    """left ≤ right as functions g ≤ 0, without the kink of one abs or square root."""
    if isinstance(left, float) and left == -np.inf or isinstance(right, float) and right == np.inf:
        return []
    terms = _terms(left, 1.0) + _terms(right, -1.0)
    kinks = [k for k, (factor, term) in enumerate(terms) if factor > 0 and _has_kink(term)]
    if len(kinks) != 1:
        return [left - right]
    factor, term = terms.pop(kinks[0])
    inner, limit = term.arg(0), sum(-c / factor * other for c, other in terms)
    if isinstance(term, EXPR.AbsExpression):
        return [inner - limit, -inner - limit]
    if isinstance(limit, int | float):
        return [inner - limit**2] if limit >= 0 else [1.0]
    # A cone. The square of a norm over its limit is convex, and smooth but at the tip.
    return [-limit, inner / limit - limit]


def _terms(node: Node, factor: float) -> list[tuple[float, Node]]:
    """The node as a sum of multiples."""
    if isinstance(node, EXPR.SumExpression) or _is_named(node):
        return [term for part in node.args for term in _terms(part, factor)]
    if isinstance(node, EXPR.NegationExpression):
        return _terms(node.arg(0), -factor)
    if isinstance(node, EXPR.ProductExpression):
        for number, other in (node.args, node.args[::-1]):
            if isinstance(number, int | float):
                return _terms(other, factor * number)
    if isinstance(node, EXPR.DivisionExpression) and isinstance(node.arg(1), int | float):
        return _terms(node.arg(0), factor / node.arg(1))
    return [(factor, node)]


def _is_named(node: Node) -> bool:
    return hasattr(node, "is_named_expression_type") and node.is_named_expression_type()


def _has_kink(node: Node) -> bool:
    if isinstance(node, EXPR.UnaryFunctionExpression):
        return node.getname() in ("abs", "sqrt")
    return isinstance(node, EXPR.PowExpression) and _is(node.arg(1), 0.5)


def _domain(functions: list[Node], params: Parameters) -> list[Node]:
    """The linear g ≤ 0 that keep logarithms and roots defined. They may be edges of the set."""
    stack, seen, signed = list(functions), set(), []
    while stack:
        node = stack.pop()
        if id(node) in seen or not hasattr(node, "args"):
            continue
        seen.add(id(node))
        stack += node.args
        if isinstance(node, EXPR.PowExpression):
            if isinstance(node.arg(1), float) and not node.arg(1).is_integer():
                signed.append(-node.arg(0))
        elif isinstance(node, EXPR.UnaryFunctionExpression):
            if node.getname() in ("log", "log10", "sqrt"):
                signed.append(-node.arg(0))
    try:
        programs = [convex.program for convex in compiled(signed, params.items)]
    except Unsupported:
        return []  # reported for the constraint that holds it
    return [g for p in programs for g, d in zip(signed, _degrees(p, signed, params)) if d == 1]


def _is(node: Node, number: float) -> bool:
    return isinstance(node, int | float) and node == number


def _degrees(program: Program, functions: list[Node], params: Parameters) -> np.ndarray:
    """The polynomial degree of each output; inf if it has none."""
    for k in np.flatnonzero(program.using("abs")):
        raise params.error(
            f"'{functions[k]}' is not smooth, as it has an abs. Use a Budget, or write one "
            "inequality for each sign"
        )
    for k in np.flatnonzero(program.using("external")):
        raise params.error(
            f"'{functions[k]}' has an external function, which cannot be bounded. Write it as a "
            "Pyomo expression"
        )
    return degrees_in_all(program)


def _with_quadratic(
    system: SetSystem, rows: ConvexRows, k: np.integer, g: Node, params: Parameters
) -> SetSystem | None:
    """Add g = ½ (w - c)ᵀ H (w - c) - depth ≤ 0 as a cone. None if g has no such minimum c."""
    H = rows.hessian(system.center, np.eye(1, rows.size, int(k))[0])
    scale = np.sqrt(np.abs(np.diag(H)))
    used = scale > 0
    if H[~used].any() or not used.any():
        if H.any():
            raise not_convex([g], params)
        return None
    eigenvalues, vectors = np.linalg.eigh((H[used][:, used] / scale[used]) / scale[used, None])
    if eigenvalues[0] < -1e-10:
        raise not_convex([g], params)
    kept = eigenvalues > 1e-13 * eigenvalues[-1]
    root, inverse = np.zeros((2, kept.sum(), system.dim))  # H = rootᵀ root
    root[:, used] = (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T * scale[used]
    inverse[:, used] = (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T / scale[used]
    c = np.zeros(system.dim)
    first = np.abs(rows.jacobian(c)[k])
    for _ in range(3):  # the later steps remove rounding
        c = c - inverse.T @ (inverse @ rows.jacobian(c)[k])
    if (np.abs(rows.jacobian(c)[k]) > 1e-12 * (first + np.abs(H) @ np.abs(c))).any():
        return None
    depth = -rows(c)[k]
    if depth < -1e-15 * (c @ H @ c):
        return system.with_rows(np.zeros((1, system.dim)), -np.ones(1))
    if depth <= 0:
        return system.with_equalities(root, root @ c)
    M = root / np.sqrt(2 * depth)
    reach = np.where(used & kept.all(), np.sqrt(2 * depth * (inverse**2).sum(axis=0)), np.inf)
    return replace(
        system,
        lower=np.maximum(system.lower, c - reach),
        upper=np.minimum(system.upper, c + reach),
        cones=(*system.cones, NormRow(M, -M @ c, 2)),
    )
