"""Walk Pyomo expressions, once, into a `Program`."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pyomo.core.expr as EXPR
from pyomo.common.numeric_types import check_if_numeric_type, native_numeric_types
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numvalue import NonNumericValue, NumericConstant, value

from pyomo_robust.errors import RobustModelError
from pyomo_robust.evaluation.external import External, source_of
from pyomo_robust.evaluation.tape import FUNCTIONS, WIDE, Group, Program, Tape

LONGEST_PREFIX = 32  # tokens of constant factors that each term of a split sum may repeat
MOST_EXPONENTS = 16  # further fractional exponents are inputs, so that their powers share a tape

# A shape is a tuple of tokens in prefix order: one of these two inputs, the position of an earlier
# token (a shared subexpression), or (operation, number of arguments, constant).
ACTIVE, PASSIVE = "active", "passive"
SUB, NEG, MUL, DIV = ("sub", 2, None), ("neg", 1, None), ("mul", 2, None), ("div", 2, None)
Walked = tuple[tuple, list[int]]  # a shape, and the slots of its inputs

NUMBER, LEAF, SUM, POWER, FUNCTION, NAMED, OTHER = (object() for _ in range(7))
_KINDS: dict[type, Any] = {}
_CLASSES = (
    (EXPR.SumExpression, SUM),
    (EXPR.NPV_SumExpression, SUM),
    (EXPR.ProductExpression, MUL),
    (EXPR.DivisionExpression, DIV),
    (EXPR.NegationExpression, NEG),
    (EXPR.PowExpression, POWER),
    (EXPR.AbsExpression, ("abs", 1, None)),
    (EXPR.UnaryFunctionExpression, FUNCTION),
    (NamedExpressionData, NAMED),
)


class Unsupported(RobustModelError):
    """An expression that has no derivatives. `row` is its place in the list being compiled."""

    row = -1


def _kind(node: Any) -> Any:
    cls = node.__class__
    if cls in native_numeric_types or cls is bool or check_if_numeric_type(node):
        kind = NUMBER
    elif node is None:
        raise Unsupported("an Expression that has no value. Give it one")
    elif isinstance(node, ObjectiveData) and hasattr(cls, "function"):
        raise Unsupported(f"the robust objective '{node.name}'. Use '{node.name}.function'")
    elif not node.is_expression_type():
        kind = LEAF
    else:
        named = NAMED if node.is_named_expression_type() else OTHER
        kind = next((k for base, k in _CLASSES if isinstance(node, base)), named)
    _KINDS[cls] = kind
    return kind


class _OpenSum(NamedTuple):
    """A sum that is being split: its terms to come, its sign, and its constant factors."""

    terms: Iterator[Any]
    negative: bool
    factors: tuple = ()
    slots: tuple[int, ...] = ()


class Walker:
    """Compiles expressions over one shared vector of values.

    `leaves[k]` is the variable, parameter or number whose value stands in slot k.
    """

    def __init__(self, uncertain: Iterable[Any] = ()) -> None:
        self.leaves: list[Any] = list(uncertain)
        self.tokens: list[str] = [ACTIVE] * len(self.leaves)
        self.slots: dict[int, int] = {id(leaf): k for k, leaf in enumerate(self.leaves)}
        self.numbers: dict[float, int] = {}
        self.exponents: set[float] = set()
        self.externals: dict[tuple, External] = {}
        self._last_wide = 0  # the id of the sum at which a narrow walk has stopped
        # What a compiled program rests on, besides the expressions themselves.
        self.named: dict[int, tuple[Any, Any]] = {}
        self.reusable = True

    def slot(self, leaf: Any) -> int:
        """The slot of a variable or parameter; a new one gets the next."""
        slot = self.slots.get(id(leaf))
        if slot is None:
            slot = self.slots[id(leaf)] = len(self.leaves)
            self.leaves.append(leaf)
            self.tokens.append(ACTIVE if leaf.is_variable_type() and not leaf.fixed else PASSIVE)
        return slot

    def slots_of(self, leaves: Iterable[Any]) -> np.ndarray:
        """The slots of leaves that have one."""
        return np.fromiter(map(self.slots.__getitem__, map(id, leaves)), int)

    def copy(self) -> "Walker":
        """A walker that can go on from here without changing this one."""
        other = Walker()
        other.__dict__ = {name: copy(part) for name, part in self.__dict__.items()}
        return other

    def is_current(self, uncertain: int) -> bool:
        """Whether no variable was fixed or freed, and no named expression changed, since the walk.

        The first `uncertain` leaves are the uncertain parameters.
        """
        leaves, tokens = self.leaves[uncertain:], self.tokens[uncertain:]
        return (
            self.reusable
            and all(node.arg(0) is expr for node, expr in self.named.values())
            and all(
                (t is ACTIVE) != getattr(leaf, "fixed", True) for leaf, t in zip(leaves, tokens)
            )
        )

    def number(self, slot: int) -> float:
        """The value in one slot; NaN if there is none."""
        return number_of(self.leaves[slot])

    def values(self) -> np.ndarray:
        """The value vector as the model stands; NaN where there is no value."""
        numbers = [leaf if leaf.__class__ is float else _number(leaf) for leaf in self.leaves]
        return np.array(numbers, dtype=float)

    def compile(self, differences: Sequence[tuple[Any, Any]]) -> Program:
        """The program whose output k is `a - b`, for the k-th pair `(a, b)`."""
        shapes: dict[tuple, tuple[list[int], list[int]]] = {}
        for row, (left, right) in enumerate(differences):
            try:
                walked = self._walk([SUB], [left, right], True)
                for shape, slots in (walked,) if walked else self._split(left, right):
                    rows, table = shapes.get(shape) or shapes.setdefault(shape, ([], []))
                    rows.append(row)
                    table += slots
            except Unsupported as error:
                error.row = row
                raise
        groups = (
            Group(_tape(shape), np.array(table).reshape(len(rows), -1), np.array(rows))
            for shape, (rows, table) in shapes.items()
        )
        return Program(tuple(groups), len(differences))

    def _split(self, left: Any, right: Any) -> Iterator[Walked]:
        """Walk each term of `left - right` by itself.

        A term's shape starts with a prefix: the constant factors of the sums that it stands in.
        """
        opened: set[int] = set()
        whole: dict[tuple, list[Any]] = {}
        stack = [_OpenSum(iter((right,)), True), _OpenSum(iter((left,)), False)]
        while stack:
            nodes, negative, factors, slots = stack[-1]
            prefix = (*factors, NEG) if negative else factors
            for node in nodes:
                kind = _KINDS.get(node.__class__) or _kind(node)
                # Opening a shared sum again and again could take exponential time.
                if (kind is SUM or kind is NEG or kind is NAMED) and id(node) not in opened:
                    opened.add(id(node))
                    if kind is NAMED:
                        self.named[id(node)] = (node, node.arg(0))
                    stack.append(
                        _OpenSum(iter(node.args), negative != (kind is NEG), factors, slots)
                    )
                    break
                if term := self._term(prefix, node, kind):
                    yield term[0], [*slots, *term[1]]
                    continue
                wide = self._last_wide
                if scaled := self._scaled(factors, node, kind):
                    inner, (longer, more) = scaled
                    stack.append(_OpenSum(iter((inner,)), negative, longer, (*slots, *more)))
                    break
                whole.setdefault((wide, prefix, slots), []).append(node)
            else:
                stack.pop()
        # Many terms that hold one wide sum, as in a variance, stay together and read it once.
        for (_, prefix, slots), terms in whole.items():
            for node in terms if len(terms) <= WIDE else [EXPR.SumExpression(terms)]:
                shape, own = self._walk([*prefix], [node], False)
                yield shape, [*slots, *own]

    def _term(self, prefix: tuple, node: Any, kind: Any) -> Walked | None:
        """As a narrow `_walk`, with short cuts for x, c·x and p·x, which make most wide sums."""
        if kind is LEAF:
            slot = self.slot(node)
            return (*prefix, self.tokens[slot]), [slot]
        if kind is MUL:
            factor, leaf = node.args
            if _KINDS.get(leaf.__class__) is LEAF:
                if factor.__class__ in (int, float) and factor:
                    slots = [self.slot(leaf), self._constant(factor)]
                elif _KINDS.get(factor.__class__) is LEAF and factor is not leaf:
                    slots = [self.slot(leaf), self.slot(factor)]
                else:
                    return self._walk([*prefix], [node], True)
                return (*prefix, MUL, self.tokens[slots[0]], self.tokens[slots[1]]), slots
        return self._walk([*prefix], [node], True)

    def _scaled(self, factors: tuple, node: Any, kind: Any) -> tuple[Any, Walked] | None:
        """For c·e, e·c or e/c with a short constant c: e, and these factors with c after them."""
        orders = (node.args, node.args[::-1]) if kind is MUL else [node.args] * (kind is DIV)
        for inner, factor in orders:
            walked = self._walk([*factors, kind], [factor], True)
            if walked and len(walked[0]) <= LONGEST_PREFIX and ACTIVE not in walked[0]:
                return inner, walked
        return None

    def _constant(self, number: Any) -> int:
        """The slot of a number; a new one gets the next."""
        slot = self.numbers.get(number)
        if slot is None:
            slot = self.numbers[number] = len(self.leaves)
            self.leaves.append(float(number))
            self.tokens.append(PASSIVE)
        return slot

    def _walk(self, shape: list[Any], stack: list[Any], narrow: bool) -> Any:
        """The shape and its slots; None if `narrow` and there is a wide sum.

        This is the hot loop of reading a model. It has its own stack, so depth is no limit.
        """
        slots: list[int] = []
        seen: dict[int, int] = {}
        kinds, known, tokens, numbers = _KINDS, self.slots, self.tokens, self.numbers
        plain = native_numeric_types
        while stack:
            node = stack.pop()
            kind = kinds.get(node.__class__) or _kind(node)
            if kind is NUMBER:
                slot = numbers.get(node)
                slots.append(self._constant(node) if slot is None else slot)
                shape.append(PASSIVE)
                continue
            key = id(node)
            if key in seen:
                shape.append(seen[key])
                continue
            if kind is LEAF:
                slot = known.get(key)
                if slot is None:
                    slot = self.slot(node)
                seen[key] = len(shape)
                slots.append(slot)
                shape.append(tokens[slot])
                continue
            arguments = node.args
            if kind is MUL:
                a, b = arguments
                if (a.__class__ in plain and not a) or (b.__class__ in plain and not b):
                    # A model in matrix form is full of these, and they are no dependence.
                    self._slots_in(node)
                    stack.append(0.0)
                    continue
            elif kind is SUM:
                if narrow and len(arguments) > WIDE:
                    self._last_wide = key
                    return None
                if not arguments:
                    stack.append(0.0)
                    continue
                kind = ("add", len(arguments), None)
            elif kind.__class__ is not tuple:
                kind, arguments = self._special(node, kind)
                if kind is None:
                    stack += arguments
                    continue
                if kind is PASSIVE:
                    slots.append(arguments[0])
                    arguments = ()
            seen[key] = len(shape)
            shape.append(kind)
            stack += arguments
        return tuple(shape), slots

    def _special(self, node: Any, kind: Any) -> tuple[Any, Sequence[Any]]:
        """The token and arguments of a rarer node. No token means: walk the argument instead."""
        if kind is POWER:
            base, exponent = node.args
            if exponent.__class__ in native_numeric_types or exponent.__class__ is NumericConstant:
                exponent = float(value(exponent))
                if len(self.exponents) < MOST_EXPONENTS:
                    self.exponents.add(exponent)
                if exponent in self.exponents or (2 * exponent).is_integer():
                    return ("powc", 1, exponent), (base,)
            return ("pow", 2, None), node.args
        if kind is NAMED:
            self.named[id(node)] = (node, node.arg(0))
            return None, (node.arg(0),)
        if kind is FUNCTION and node.getname() in FUNCTIONS:
            return (node.getname(), 1, None), node.args
        if self._is_constant(node):
            self.leaves.append(node)
            self.tokens.append(PASSIVE)
            return PASSIVE, (len(self.leaves) - 1,)
        if isinstance(node, EXPR.Expr_ifExpression) and self._is_constant(node.arg(0)):
            self.reusable = False
            condition = number_of(node.arg(0))
            if np.isnan(condition):
                raise Unsupported(f"the condition '{node.arg(0)}', which has no value. Give it one")
            return None, (node.arg(1 if condition else 2),)
        if isinstance(node, EXPR.ExternalFunctionExpression):
            return self._external(node)
        raise Unsupported(
            f"'{node.getname()}' of a variable or an uncertain parameter, which has no derivatives "
            "that can be bounded. Write it with Pyomo's smooth functions, or as several constraints"
        )

    def _external(self, node: Any) -> tuple[Any, Sequence[Any]]:
        """The token of a call of an external function, and those arguments that are numbers."""
        component, name = node._fcn, node._fcn.name
        # Pyomo ends the arguments of a Python function with its own number for it.
        arguments = node.args[:-1] if isinstance(component, PythonCallbackFunction) else node.args
        texts = tuple(map(_text, arguments))
        self.reusable &= not any(t and isinstance(a, ParamData) for t, a in zip(texts, arguments))
        fixed = tuple(text is not None or self._is_constant(a) for text, a in zip(texts, arguments))
        try:
            source = source_of(component)
        except LookupError as error:
            raise Unsupported(f"the external function '{name}', which {error}") from None
        key = (id(component), *map(repr, texts), *fixed)
        external = self.externals.setdefault(key, External(name, source, texts, fixed, component))
        numbers = [argument for argument, text in zip(arguments, texts) if text is None]
        return ("external", len(numbers), external), numbers

    def _is_constant(self, root: Any) -> bool:
        return all(self.tokens[slot] is PASSIVE for slot in self._slots_in(root))

    def _slots_in(self, root: Any) -> list[int]:
        """The slots of the leaves of an expression that is not compiled. New ones get a slot."""
        slots = []
        for node in nodes_of(root):
            if node.is_named_expression_type():
                self.named[id(node)] = (node, node.arg(0))
            elif node.is_variable_type() or node.is_parameter_type():
                slots.append(self.slot(node))
        return slots


def _text(argument: Any) -> Any:
    """What an argument of an external function holds if that is no number; else None."""
    if isinstance(argument, NonNumericValue):
        return argument.value
    if isinstance(argument, ParamData):
        held = value(argument, exception=False)
        return held if isinstance(held, str) else None
    return argument if isinstance(argument, str | bytes | bool) else None


def nodes_of(root: Any, into_params: bool = False) -> Iterator[Any]:
    """Each Pyomo object in an expression, once, however deep or often it stands there."""
    stack, seen = [root], set()
    while stack:
        node = stack.pop()
        if id(node) in seen or not hasattr(node, "is_expression_type"):
            continue
        seen.add(id(node))
        yield node
        if node.is_expression_type():
            stack += node.args
        elif into_params and node.is_parameter_type():
            stack.append(getattr(node, "_value", None))  # `set_value` lets it hold an expression


def number_of(expr: Any) -> float:
    """The value of a number or an expression; NaN if it has none that is real."""
    try:
        number = value(expr, exception=False)
        return np.nan if isinstance(number, str) else float(number)
    except (ArithmeticError, TypeError, ValueError):
        return np.nan


def _number(leaf: Any) -> Any:
    if leaf.__class__ is ParamData and leaf._value.__class__ in (int, float):
        return leaf._value  # the common case, without three calls
    return leaf.value if leaf.is_variable_type() else number_of(leaf)


def _tape(shape: tuple) -> Tape:
    """Decode a shape. Arguments were walked last to first."""
    active = tuple(token is ACTIVE for token in shape if token.__class__ is str)
    operations: list[tuple[str, tuple[int, ...], Any]] = []
    node_at: dict[int, int] = {}
    waiting: list[tuple[int, tuple, list[int]]] = []
    inputs = 0
    for position, token in enumerate(shape):
        if token.__class__ is tuple:
            waiting.append((position, token, []))
            continue
        if token.__class__ is str:
            node = node_at[position] = inputs
            inputs += 1
        else:
            node = node_at[token]
        while waiting:
            start, (name, count, constant), arguments = waiting[-1]
            arguments.append(node)
            if len(arguments) < count:
                break
            waiting.pop()
            node = node_at[start] = len(active) + len(operations)
            operations.append((name, tuple(reversed(arguments)), constant))
    return Tape(active, tuple(operations))
