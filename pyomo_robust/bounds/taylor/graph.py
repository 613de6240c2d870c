"""Sums of blocks as one graph, in which equal subexpressions are merged.

Every output is linear in the variables and in the atoms. An atom is a product or an elementary
function, whose arguments are linear in the inputs and in earlier atoms. An input is a linear form
of the variables, such as the span of a spring. So whatever cancels in a linear form is seen to.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pyomo_robust.arithmetic import directed
from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.elementary import VALUES
from pyomo_robust.arithmetic.matrices import IntervalMatrix
from pyomo_robust.bounds.expressions.blocks import Block, Instruction
from pyomo_robust.bounds.expressions.terms import BlockSum

MAX_FACTORS = 8  # of a product that is searched for the top of a logarithmic mean
MAX_WHOLE_POWER = 32  # up to here a power is a chain of products, and may pass through zero


@dataclass(frozen=True, eq=False)
class Atoms:
    """Atom k is `names[k]` of row k of each of `arguments`, with the constant `constants[:, k]`.

    The columns of those are the nodes: the number one, the inputs, and the atoms. An atom reads
    only atoms of lower `levels`.
    """

    names: np.ndarray
    levels: np.ndarray
    constants: np.ndarray
    arguments: tuple[IntervalMatrix, IntervalMatrix]
    inputs: int


@dataclass(frozen=True, eq=False)
class Graph:
    """`inputs` reads the variables; `outputs` reads the number one, these, and the atoms."""

    inputs: IntervalMatrix
    atoms: Atoms
    outputs: IntervalMatrix


@dataclass(frozen=True, eq=False)
class _Term:
    """`factors` times the variables or the atoms with these `numbers`, for each use of a block.

    The `level` is that of the atoms, 0 for variables, and -1 for the number one.
    """

    numbers: np.ndarray
    factors: np.ndarray
    level: int


_Form = dict[Hashable, _Term]
_Triplets = list[tuple[np.ndarray, np.ndarray, np.ndarray]]


def graph_of(parts: Sequence[BlockSum], variables: int, logarithmic: np.ndarray) -> Graph:
    """The graph whose outputs are those of each of `parts` in turn.

    Where the mask `logarithmic` is true, the graph's variable is the logarithm of the terms'.
    """
    builder, triplets, start = _Builder(), [], 0
    for terms in parts:
        for block in (part for b in terms.blocks for part in _alike(b, logarithmic)):
            for term in builder.read(block, logarithmic[block.variables[:, 0]]).values():
                offset = 0 if term.level < 0 else 1 if term.level == 0 else 1 + variables
                triplets.append((start + block.rows, offset + term.numbers, term.factors))
        start += terms.size
    atoms = builder.atoms()
    outputs = _matrix(triplets, (start, 1 + variables + len(atoms.names)))
    return Graph(_matrix(builder.input_rows, (atoms.inputs, variables)), atoms, outputs)


def _alike(block: Block, logarithmic: np.ndarray) -> list[Block]:
    """The block, split into those in which the same inputs are logarithmic."""
    flags = logarithmic[block.variables]
    if (flags == flags[:, :1]).all():
        return [block]
    kinds = np.unique(flags, axis=1, return_inverse=True)[1].ravel()
    return [block.only(np.flatnonzero(kinds == kind)) for kind in range(kinds.max() + 1)]


def _matrix(triplets: _Triplets, shape: tuple[int, int]) -> IntervalMatrix:
    nothing = np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros((2, 0))
    rows, columns, values = map(np.hstack, zip(nothing, *triplets))
    return IntervalMatrix.summed(rows, columns, values, shape)


def _sum(forms: Sequence[_Form]) -> _Form:
    total: _Form = {}
    for form in forms:
        for key, term in form.items():
            if key in total:
                term = replace(term, factors=directed.add(term.factors, total[key].factors))
            total[key] = term
    return total


def _times(form: _Form, factor: np.ndarray) -> _Form:
    return {k: _Term(t.numbers, _scaled(t.factors, factor), t.level) for k, t in form.items()}


def _scaled(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b, which is exact where one of them is 1 or -1."""
    for unit, other in ((a, b), (b, a)):
        if abs(unit[0, 0]) == 1 and (unit == unit[0, 0]).all():
            return other if unit[0, 0] > 0 else iv.neg(other)
    return iv.mul(a, b)


def _is_zero(*forms: _Form) -> bool:
    return not any(term.factors.any() for term in _sum(forms).values())


def _negative(form: _Form) -> _Form:
    return {k: _Term(t.numbers, iv.neg(t.factors), t.level) for k, t in form.items()}


def _number(values: np.ndarray) -> _Form:
    return {None: _Term(np.zeros(values.shape[1], dtype=int), values, -1)}


def _constant(form: _Form) -> np.ndarray | None:
    return form[None].factors if list(form) == [None] else None


class _Builder:
    """Reads blocks, and numbers each different input and atom once."""

    def __init__(self) -> None:
        self.input_numbers: dict[tuple[str, bytes], int] = {}
        self.atom_numbers: dict[tuple[str, bytes], int] = {}
        self.input_rows: _Triplets = []
        self.argument_rows: tuple[list[tuple[np.ndarray, _Term]], ...] = ([], [])
        self.names: list[str] = []
        self.levels: list[int] = []
        self.constants = [np.zeros((2, 0))]

    def atoms(self) -> Atoms:
        inputs, size = len(self.input_numbers), len(self.names)
        first, second = (
            _matrix(
                [(rows, (0, 1, 1 + inputs)[min(t.level + 1, 2)] + t.numbers, t.factors)
                 for rows, t in terms],
                (size, 1 + inputs + size),
            )
            for terms in self.argument_rows
        )  # fmt: skip
        names, levels = np.array(self.names, dtype=str), np.array(self.levels, dtype=int)
        return Atoms(names, levels, np.hstack(self.constants), (first, second), inputs)

    def read(self, block: Block, logarithmic: np.ndarray) -> _Form:
        """The output of a block."""
        self.ones = np.ones((2, len(block.rows)))
        self.steps = {step.result: step for step in block.steps}
        self.forms = {node: _number(block.constants[:, j]) for j, node in enumerate(block.fixed)}
        self.exponentials: dict[Hashable, tuple[_Form, _Form]] = {}  # atoms e^a b, with a and b
        for node, numbers, is_logarithm in zip(block.inputs, block.variables, logarithmic):
            form: _Form = {node: _Term(numbers, self.ones, 0)}
            self.forms[node] = self._function("exp", form) if is_logarithm else form
        for step in block.steps:
            self.forms[step.result] = self._step(step)
        return self.forms[block.output]

    def _step(self, step: Instruction) -> _Form:
        name, forms = step.name, [self.forms[k] for k in step.arguments]
        if name == "add":
            return _sum(forms)
        if name in ("sub", "neg"):
            return _sum([*forms[:-1], _negative(forms[-1])])
        if name == "mul":
            return self._product(*forms)
        if name == "div":
            return self._mean(*step.arguments) or self._quotient(*forms)
        if name == "square":
            return self._product(forms[0], forms[0])
        if name in ("pow", "sqrt"):
            return self._power(step)
        return self._function(name, forms[0])

    def _exponent(self, step: Instruction) -> np.ndarray | None:
        """The exponent of a power or a root, if it is an exact number."""
        p = 0.5 * self.ones if step.name == "sqrt" else _constant(self.forms[step.arguments[1]])
        return p if p is not None and (p[0] == p[1]).all() else None

    def _mean(self, top: int, bottom: int) -> _Form | None:
        """c (a - b) / log(a / b) as c b e^z sinh(z) / z, with z = ½ log(a / b).

        That is the logarithmic mean of a heat exchanger. It has its limit where a = b.
        """
        ratio = self._ratio(bottom)
        factors, k = [top], 0
        while ratio and k < len(factors):
            step, form = self.steps.get(factors[k]), self.forms[factors[k]]
            for sign, (a, b) in ((1.0, ratio), (-1.0, ratio[::-1])):
                if _is_zero(form, _negative(a), b):
                    z = _times(self.forms[bottom], 0.5 * self.ones)
                    shape = self._atom("sinhc", [self._product(z, z)])
                    mean = self._product(self._product(ratio[1], self._function("exp", z)), shape)
                    others = [self.forms[node] for node in factors[:k] + factors[k + 1 :]]
                    return reduce(self._product, others, _times(mean, sign * self.ones))
            if step and step.name == "mul" and len(factors) < MAX_FACTORS:
                factors[k : k + 1] = step.arguments
            else:
                k += 1
        return None

    def _ratio(self, node: int) -> tuple[_Form, _Form] | None:
        """a and b, if the node is log(a / b) or log a - log b."""
        step = self.steps.get(node)
        if step and step.name == "log" and (inner := self.steps.get(step.arguments[0])):
            return self._fraction(inner)
        if step is None or step.name not in ("add", "sub") or len(step.arguments) != 2:
            return None
        first, second = map(self.steps.get, step.arguments)
        if step.name == "add":
            second = (
                self.steps.get(second.arguments[0]) if second and second.name == "neg" else None
            )
        if first and second and first.name == second.name == "log":
            return self.forms[first.arguments[0]], self.forms[second.arguments[0]]
        return None

    def _fraction(self, step: Instruction) -> tuple[_Form, _Form] | None:
        """a and b, if the step is a / b. Pyomo writes that as (1 / b) a where b is a parameter."""
        forms = [self.forms[node] for node in step.arguments]
        if step.name == "div":
            return forms[0], forms[1]
        for node, other in zip(step.arguments, forms[::-1]) if step.name == "mul" else ():
            if (inner := self.steps.get(node)) and inner.name == "div":
                if _is_zero(self.forms[inner.arguments[0]], _number(-self.ones)):
                    return other, self.forms[inner.arguments[1]]
        return None

    def _quotient(self, top: _Form, bottom: _Form) -> _Form:
        if (number := _constant(bottom)) is not None:
            return _times(top, iv.reciprocal(number))
        if _constant(top) is not None:
            return self._product(top, self._atom("pow", [bottom], -self.ones))
        return self._atom("div", [top, bottom])

    def _power(self, step: Instruction) -> _Form:
        base, p = self.forms[step.arguments[0]], self._exponent(step)
        if p is None:
            logarithm = self._function("log", base)
            return self._function("exp", self._product(self.forms[step.arguments[1]], logarithm))
        if (p == 0.5).all() and (parts := self._square_plus_number(step.arguments[0])):
            return self._atom("hypot", [parts[0]], parts[1])
        if (p == p[0, 0]).all() and p[0, 0] in range(1, MAX_WHOLE_POWER + 1):
            result = base
            for digit in f"{int(p[0, 0]):b}"[1:]:
                result = self._product(result, result)
                result = self._product(result, base) if digit == "1" else result
            return result
        return self._atom("pow", [base], p)

    def _square_plus_number(self, node: int) -> tuple[_Form, np.ndarray] | None:
        """x and c, if the node is x² + c with c > 0."""
        step = self.steps.get(node)
        if step is None or step.name != "add" or len(step.arguments) != 2:
            return None
        for first, second in (step.arguments, step.arguments[::-1]):
            square, c = self.steps.get(first), _constant(self.forms[second])
            if square and square.name == "square" and c is not None and (c > 0).all():
                return self.forms[square.arguments[0]], c
        return None

    def _function(self, name: str, form: _Form) -> _Form:
        if name == "log" and (simpler := self._logarithm(form)):
            return simpler
        result = self._atom(name, [form])
        if name == "exp":
            self.exponentials[next(iter(result))] = form, _number(self.ones)
        return result

    def _logarithm(self, form: _Form) -> _Form | None:
        """The logarithm of a number, or of a multiple of an exponential."""
        (key, term), *others = form.items()
        if others or (key is not None and key not in self.exponentials):
            return None
        if key is None:
            return _number(VALUES["log"](term.factors))
        exponent, rest = self.exponentials[key]
        return _sum([exponent, self._function("log", _times(rest, term.factors))])

    def _product(self, a: _Form, b: _Form) -> _Form:
        for one, other in ((a, b), (b, a)):
            if (number := _constant(one)) is not None:
                return _times(other, number)
        # Factors stay outside, so that 2 x y and 3 x y share an atom.
        factors, forms = [], []
        for form in (a, b):
            if len(form) == 1:
                ((key, term),) = form.items()
                factors.append(term.factors)
                form = {key: _Term(term.numbers, self.ones, term.level)}
            forms.append(form)
        result = self._atom("square", forms[:1]) if a is b else self._atom("mul", forms)
        for one, other in (forms, forms[::-1]):
            if len(one) == 1 and (parts := self.exponentials.get(next(iter(one)))):
                self.exponentials[next(iter(result))] = parts[0], self._product(parts[1], other)
                break
        for factor in factors:
            result = result if factor is self.ones else _times(result, factor)
        return result

    def _atom(self, name: str, forms: list[_Form], constant: np.ndarray | None = None) -> _Form:
        constant = self.ones if constant is None else constant
        arguments = [self._with_input(form) for form in forms]
        level = 1 + max(0, *(term.level for terms in arguments for term in terms))
        kind = f"{name}{[[min(term.level, 1) for term in terms] for terms in arguments]}"
        terms = [term for terms in arguments for term in terms]
        numbers, new = _numbered(self.atom_numbers, kind, terms, constant)
        for rows, terms in zip(self.argument_rows, arguments) if len(new) else ():
            rows += [
                (numbers[new], _Term(t.numbers[new], t.factors[:, new], t.level)) for t in terms
            ]
        self.names += [name] * len(new)
        self.levels += [level] * len(new)
        self.constants.append(constant[:, new])
        return {object(): _Term(numbers, self.ones, level)}

    def _with_input(self, form: _Form) -> list[_Term]:
        """The terms of a form, with all those of the variables as one input."""
        linear = [term for term in form.values() if term.level == 0]
        rest = [term for term in form.values() if term.level != 0]
        if not linear:
            return rest
        factors = self.ones
        if len(linear) == 1:
            factors, linear = linear[0].factors, [_Term(linear[0].numbers, self.ones, 0)]
        numbers, new = _numbered(self.input_numbers, "", linear, self.ones)
        self.input_rows += [(numbers[new], t.numbers[new], t.factors[:, new]) for t in linear]
        return [_Term(numbers, factors, 0), *rest]


def _numbered(
    known: dict[tuple[str, bytes], int], kind: str, terms: list[_Term], constant: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The number of each use, by what it is made of, and the uses that have brought a new one."""
    parts = [constant, *(term.factors for term in terms), *(term.numbers for term in terms)]
    table = np.ascontiguousarray(np.vstack(parts).T)
    keys, before = table.view(f"V{table.shape[1] * table.itemsize}").ravel().tolist(), len(known)
    numbers = np.array([known.setdefault((kind, key), len(known)) for key in keys])
    if len(numbers) == 1:
        return numbers, np.flatnonzero(numbers >= before)
    distinct, first = np.unique(numbers, return_index=True)
    return numbers, first[distinct >= before]
