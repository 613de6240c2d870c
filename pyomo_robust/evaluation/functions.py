"""A `Program` in floating point: values and exact sparse derivatives, one CasADi call a shape."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache, reduce
from math import prod
from operator import add, mul, neg, sub, truediv
from typing import Any

import casadi
import numpy as np

from pyomo_robust.evaluation.external import raise_what_callbacks_met
from pyomo_robust.evaluation.tape import FUNCTIONS, UFUNCS, Program, Tape
from pyomo_robust.evaluation.vectorised import Vectorised
from pyomo_robust.evaluation.wide import WideHessian, wide_hessian

_RULES = {
    **{name: getattr(casadi, name) for name in FUNCTIONS},
    "add": lambda *terms: reduce(add, terms),
    "sub": sub,
    "mul": mul,
    "div": truediv,
    "neg": neg,
    "abs": casadi.fabs,
    "pow": lambda base, exponent: base**exponent,
    "powc": lambda base, exponent: base**exponent,
    "external": lambda *arguments: arguments[-1].callback(casadi.vertcat(*arguments[:-1])),
}

_NUMPY_RULES = {
    **_RULES,
    **UFUNCS,
    "abs": np.abs,
    "external": lambda *arguments: arguments[-1].values(arguments[:-1]),
}
MAGNITUDE = -1  # in place of the order of a derivative
MANY = 500  # from this many uses on, NumPy's loops are faster than CasADi's
SMALL = 5000  # operations, in a program whose calls take longer than its arithmetic
MAPS_KEPT, FEW_NUMBERS = 32, 1000  # for each kernel; and in arrays that are kept with a map
OFTEN = 50  # calls, after which it pays to fuse the kernels of such a program


@contextmanager
def _as_written() -> Iterator[None]:
    """Keep CasADi from simplifying, which would give sqrt(x)² a value where x < 0."""
    before = casadi.GlobalOptions.getSimplificationOnTheFly()
    casadi.GlobalOptions.setSimplificationOnTheFly(False)
    try:
        yield
    finally:
        casadi.GlobalOptions.setSimplificationOnTheFly(before)


class _Call:
    """A CasADi function, mapped over a fixed number of rows, for one thread."""

    def __init__(self, function: Any, count: int, outputs: int) -> None:
        self.function = function.map(count) if count > 1 else function
        self.buffer, self.run = self.function.buffer()
        self.shape, self.kept = (count, outputs), None
        # To show CasADi an array takes longer than to copy a small one.
        if count * (function.nnz_in(0) + outputs) <= FEW_NUMBERS:
            inputs = np.empty((count, function.nnz_in(0)))
            self.kept = inputs, self._bound(inputs)

    def _bound(self, inputs: np.ndarray) -> np.ndarray:
        result = np.empty(self.shape)
        self.buffer.set_arg(0, inputs.data)
        self.buffer.set_res(0, result.data)
        return result

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        if self.kept is None:
            result = self._bound(inputs)
            self.run()
            return result
        self.kept[0][:] = inputs
        self.run()
        return self.kept[1].copy()


class _Mapped:
    """A CasADi function of one vector, called for each row of an array."""

    def __init__(self, inputs: Any, output: Any) -> None:
        self.function = casadi.Function("kernel", [inputs], [output])
        self.computed = output.nnz()
        self.local = threading.local()

    @cached_property
    def vectorised(self) -> Vectorised | None:
        return Vectorised.of(self.function) if self.function.is_a("SXFunction") else None

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        count = len(inputs)
        if not count * self.computed:
            return np.empty((count, self.computed))
        if count >= MANY and self.vectorised:
            return self.vectorised(inputs)
        mapped = vars(self.local).setdefault("mapped", {})
        if count not in mapped:
            if len(mapped) > MAPS_KEPT:
                mapped.clear()
            mapped[count] = _Call(self.function, count, self.computed)
        result = mapped[count](inputs)
        raise_what_callbacks_met()
        return result


class _Kernel(_Mapped):
    """One function of a tape's inputs, for many uses.

    Entry k of its output is the derivative by inputs `first[k]` and `second[k]`.
    """

    def __init__(self, shape: "_Shape", output: Any, active: np.ndarray) -> None:
        super().__init__(shape.inputs, output)
        self.tape, self.calls_out = shape.tape, shape.calls_out  # the tape keeps callbacks alive
        self.size = output.nnz()
        rows, columns = output.sparsity().get_triplet()
        self.first = active[np.array(columns, dtype=int)] if len(active) else active
        self.second = active[np.array(rows, dtype=int)] if len(active) else active


class _WideKernel(_Kernel):
    """A Hessian with a dense block, which NumPy multiplies out from CasADi's parts."""

    def __init__(self, shape: "_Shape", wide: WideHessian) -> None:
        super().__init__(shape, wide.parts, shape.active[:0])
        self.wide, self.size = wide, len(wide.first)
        self.first, self.second = shape.active[wide.first], shape.active[wide.second]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self.wide.entries(super().__call__(inputs))


class _Shape:
    """The kernels of one tape, each built when it is first needed."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.calls_out = tape, tape.uses("external")
        self.symbols: Any = casadi.MX if self.calls_out else casadi.SX  # only MX holds a callback
        self.inputs: Any
        self.active, count = np.flatnonzero(tape.active), len(tape.active)
        if self.calls_out:
            nodes = [casadi.MX.sym("v") for _ in range(count)]
            self.inputs = casadi.vertcat(*nodes)
            self.varying = casadi.vertcat(*(nodes[k] for k in self.active))
        else:
            self.inputs = casadi.SX.sym("v", count)
            nodes, self.varying = casadi.vertsplit(self.inputs), self.inputs[self.active.tolist()]
        self.nodes, self.output = nodes, casadi.densify(tape.run(nodes, _RULES))
        self.kernels: dict[int, _Kernel] = {}

    def build(self, order: int) -> _Kernel:
        output, active = self.output, self.active
        if order == 0:
            with _as_written():
                output = casadi.densify(self.tape.run(self.nodes, _RULES))
        elif order == MAGNITUDE:
            output, active = self._magnitude(), active[:0]
        elif order and not len(active):
            output = self.symbols(1, 1)
        elif order == 1:
            output = casadi.jacobian(output, self.varying)
        elif order == 2:
            if not self.calls_out and (wide := wide_hessian(self.tape, self.inputs, _RULES)):
                return self.kernels.setdefault(order, _WideKernel(self, wide))
            output = casadi.hessian(output, self.varying)[0]
        self.kernels[order] = _Kernel(self, output, active)
        return self.kernels[order]

    def _magnitude(self) -> casadi.SX:
        """Σ |∂output/∂v · v|, over each input and each intermediate result v."""
        count = len(self.tape.active)
        ones = self.symbols.sym("one", count + len(self.tape.operations))
        unused = iter(casadi.vertsplit(ones)[count:])
        rules = {
            name: lambda *arguments, rule=_RULES[name]: rule(*arguments) * next(unused)
            for name, _, _ in self.tape.operations
        }
        output = self.tape.run(casadi.vertsplit(self.inputs * ones[:count]), rules)
        slopes = casadi.gradient(output, ones)
        terms = casadi.substitute(slopes, ones, self.symbols.ones(ones.shape))
        sizes = casadi.fabs(terms)
        if not rules.keys() <= {"add", "sub", "mul", "neg"}:
            sizes = casadi.fmax(sizes, 0)  # which is slow, but drops the NaN of an infinite slope
        return casadi.densify(casadi.sum1(sizes))


_shape = lru_cache(maxsize=1024)(_Shape)
BUILDING = threading.Lock()  # CasADi's symbolic layer is not thread-safe


class Functions:
    """Evaluates a program. Every method takes one value vector, or a batch with one in each row.

    Derivatives come as the entries of a fixed pattern, in which repeated positions add up.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.size = program.size
        self._kernels: dict[int, list[_Kernel]] = {}
        self._calls: Counter[int] = Counter()
        self._fused: dict[int, _Mapped] = {}
        self._rows = _join([group.rows for group in program.groups])
        self._one_term_each = len(self._rows) == program.size

    def __reduce__(self) -> tuple[Any, ...]:
        return Functions, (self.program,)

    def kernels(self, order: int) -> list[_Kernel]:
        """For each group, the kernel of its derivative of this order."""
        if order not in self._kernels:
            with BUILDING:
                shapes = [_shape(group.tape) for group in self.program.groups]
                self._kernels[order] = [s.kernels.get(order) or s.build(order) for s in shapes]
        return self._kernels[order]

    @cached_property
    def _slots(self) -> np.ndarray:
        return _join([group.slots.ravel() for group in self.program.groups])

    @cached_property
    def _slots_by_input(self) -> list[np.ndarray]:
        return [np.ascontiguousarray(group.slots.T) for group in self.program.groups]

    def _fuse(self, order: int) -> None:
        """Make one function of all the kernels of a small program."""
        kernels, groups = self.kernels(order), self.program.groups
        plain = not any(kernel.calls_out or isinstance(kernel, _WideKernel) for kernel in kernels)
        if plain and len(groups) > 1 and self.program.work <= SMALL:
            with BUILDING, _as_written():
                inputs = [casadi.SX.sym("v", *group.slots.shape[::-1]) for group in groups]
                outputs = [k.function.map(v.shape[1])(v) for k, v in zip(kernels, inputs)]
                entries = casadi.veccat(*(output.nz[:] for output in outputs))
                self._fused[order] = _Mapped(casadi.veccat(*inputs), entries)

    def _entries(self, order: int, values: np.ndarray) -> np.ndarray:
        batch = values.shape[:-1]
        if (fused := self._fused.get(order)) and len(self._rows) * prod(batch) < 4 * MANY:
            inputs = values.take(self._slots, axis=-1).reshape(-1, len(self._slots))
            return fused(inputs).reshape(*batch, fused.computed)
        self._calls[order] += 1
        if self._calls[order] == OFTEN:
            self._fuse(order)
        parts = []
        for k, (group, kernel) in enumerate(zip(self.program.groups, self.kernels(order))):
            if order == 0 and (kernel.calls_out or len(group.rows) * prod(batch) >= MANY):
                columns = list(values.take(self._slots_by_input[k], axis=-1).swapaxes(0, -2))
                with np.errstate(all="ignore"):
                    parts.append(group.tape.run(columns, _NUMPY_RULES))
            elif kernel.size:
                inputs = values.take(group.slots, axis=-1).reshape(-1, group.slots.shape[1])
                parts.append(kernel(inputs).reshape(*batch, len(group.rows) * kernel.size))
        return np.concatenate(parts, axis=-1) if parts else np.zeros((*batch, 0))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The outputs; NaN or infinite where one is undefined."""
        return self._summed(self._entries(0, values))

    def magnitudes(self, values: np.ndarray) -> np.ndarray:
        """The size of the terms in each output. Its rounding error is about 1e-16 of that."""
        terms = self._entries(MAGNITUDE, values)
        return self._summed(np.where(np.isfinite(terms), terms, 0.0))

    def _summed(self, terms: np.ndarray) -> np.ndarray:
        if self._one_term_each:
            result = np.empty(terms.shape)
            result[..., self._rows] = terms
            return result
        if terms.ndim == 1:
            return np.bincount(self._rows, terms, self.size)
        rows = (self._rows + self.size * np.arange(len(terms))[:, None]).ravel()
        return np.bincount(rows, terms.ravel(), len(terms) * self.size).reshape(-1, self.size)

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """The entries of `jacobian_pattern`."""
        return self._entries(1, values)

    def hessian(self, values: np.ndarray) -> np.ndarray:
        """The entries of `hessian_pattern`."""
        return self._entries(2, values)

    def jacobian_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The output and the slot of each first derivative."""
        pairs = list(zip(self.program.groups, self.kernels(1)))
        return (
            _join([np.repeat(g.rows, k.size) for g, k in pairs]),
            _join([g.slots[:, k.first].ravel() for g, k in pairs]),
        )

    def hessian_pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The output and the two slots of each second derivative, both triangles."""
        pairs = list(zip(self.program.groups, self.kernels(2)))
        return (
            _join([np.repeat(g.rows, k.size) for g, k in pairs]),
            _join([g.slots[:, k.first].ravel() for g, k in pairs]),
            _join([g.slots[:, k.second].ravel() for g, k in pairs]),
        )


def _join(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if parts else np.zeros(0, dtype=int)
