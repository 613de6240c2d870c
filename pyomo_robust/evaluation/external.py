"""Pyomo's external functions, in Python or in an AMPL library, as an operation of a tape.

To CasADi such a function is a callback, whose derivative is another callback. So an external
function works wherever a kernel does, in Ipopt too.
"""

import ctypes
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import casadi
import numpy as np
from pyomo.core.base.external import _ARGLIST, AMPLExternalFunction, PythonCallbackFunction

from pyomo_robust.errors import RobustModelError

DIFFERENCE = 6e-6  # the cube root of the rounding error, which is best for central differences

_IN_LIBRARY = threading.Lock()  # few libraries are thread-safe
_raised = threading.local()  # an exception on its way round CasADi, which would swallow it


@dataclass(frozen=True)
class PythonSource:
    """The callbacks of an `ExternalFunction`: the first three, or `fgh` alone."""

    function: Callable[..., Any] | None
    gradient: Callable[..., Any] | None
    hessian: Callable[..., Any] | None
    fgh: Callable[..., Any] | None

    def __call__(self, arguments: list[Any], fixed: list[bool], order: int) -> Any:
        """The derivative of this order as Pyomo lays it out, or None if there is none."""
        if self.fgh:
            result = self.fgh(arguments, order, fixed)[order]
        elif order == 0:
            result = self.function and self.function(*arguments)
        else:
            derivative = self.gradient if order == 1 else self.hessian
            result = derivative and derivative(arguments, fixed)
        if result is None and order < 2:
            raise TypeError(f"it returned no {('value', 'gradient')[order]}")
        return result


@dataclass(frozen=True)
class LibrarySource:
    """A function in an AMPL library. Pyomo's own call would overlook the errors that it reports."""

    library: str
    name: str

    def __call__(self, arguments: list[Any], fixed: list[bool], order: int) -> Any:
        """As `PythonSource`. A library that computes no derivative leaves zeros."""
        given = _ARGLIST(arguments, order, fixed)
        with _IN_LIBRARY:
            value = _loaded(self.library)._known_functions[self.name][0](ctypes.byref(given))
        if given.Errmsg or not order:
            return None if given.Errmsg else value
        real = np.array([isinstance(argument, int | float) for argument in arguments])
        if order == 2:
            real = np.outer(real, real)[np.tril_indices(len(real))]
        result = np.zeros(len(real))
        result[real] = (given.derivs if order == 1 else given.hes)[: real.sum()]
        return result if result.any() else None


@cache
def _loaded(library: str) -> AMPLExternalFunction:
    function = AMPLExternalFunction(library=library)
    function.load_library()
    return function


def source_of(component: Any) -> PythonSource | LibrarySource:
    """What evaluates an `ExternalFunction`. A `LookupError` names what it lacks, and the remedy."""
    if isinstance(component, PythonCallbackFunction):
        if not (component._grad or component._fgh):
            raise LookupError("has no derivatives. Give it gradient= or fgh=")
        return PythonSource(component._fcn, component._grad, component._hess, component._fgh)
    library, name = component._library, component._function
    try:
        known = _loaded(library)._known_functions
    except (OSError, AttributeError) as error:
        raise LookupError(f"cannot be loaded ({error}). Check its library=") from None
    if name not in known:
        raise LookupError(f"is not in its library. Set function= to one of {sorted(known)}")
    return LibrarySource(library, name)


@dataclass(frozen=True, eq=False)
class External:
    """One way to call an external function.

    `texts` has an entry for each argument: None for a number, and else what is passed there.
    `fixed` says which arguments are constant. Methods take the numbers alone.
    """

    name: str
    source: PythonSource | LibrarySource
    texts: tuple[Any, ...]
    fixed: tuple[bool, ...]
    component: Any = None  # Pyomo's `ExternalFunction`, which stays out of pickles

    def __reduce__(self) -> tuple[Any, ...]:
        return External, (self.name, self.source, self.texts, self.fixed)

    @cached_property
    def places(self) -> np.ndarray:
        """Where the numbers stand among the arguments."""
        return np.flatnonzero([text is None for text in self.texts])

    @cached_property
    def moving(self) -> np.ndarray:
        """A mask of the numbers that are not constant."""
        return ~np.array(self.fixed)[self.places]

    def _arguments(self, numbers: Sequence[Any]) -> list[Any]:
        unused = iter(numbers)
        return [next(unused) if text is None else text for text in self.texts]

    def expression(self, numbers: Sequence[Any]) -> Any:
        """The call as a Pyomo expression."""
        return self.component(*self._arguments(numbers))

    def values(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """The value at each entry of these arrays, of which there is one for each number."""
        table = np.stack(np.broadcast_arrays(*columns), axis=-1)
        found = [self.derivative(numbers, 0) for numbers in table.reshape(-1, len(columns))]
        return np.reshape(found, table.shape[:-1])

    def derivative(self, numbers: np.ndarray, order: int) -> np.ndarray:
        """The value, the gradient or the Hessian; NaN where the function is undefined."""
        undefined = np.full((len(numbers),) * order, np.nan)
        if not np.isfinite(numbers).all():
            return undefined
        try:
            result = self.source(self._arguments(numbers.tolist()), list(self.fixed), order)
            if result is not None:
                return undefined if np.iscomplexobj(result) else self._unpacked(result, order)
        except (ArithmeticError, ValueError):
            return undefined
        except Exception as error:
            raise RobustModelError(
                f"The external function '{self.name}' failed at {tuple(numbers.tolist())}: "
                f"{error}. Mend it. Where it has no value, let it raise a ValueError."
            ) from error
        return self._differences(numbers, order) if order else undefined

    def _unpacked(self, result: Any, order: int) -> np.ndarray:
        count, result = len(self.texts), np.asarray(result, dtype=float).ravel()
        if len(result) != (size := (1, count, count * (count + 1) // 2)[order]):
            what = ("value", "gradient", "Hessian's upper triangle")[order]
            raise TypeError(f"the length of its {what} is {len(result)}, not {size}")
        if order < 2:
            return np.where(self.moving, result[self.places], 0.0) if order else result[0]
        low, high = np.minimum.outer(*[self.places] * 2), np.maximum.outer(*[self.places] * 2)
        triangle = result[low + high * (high + 1) // 2]
        return np.where(np.outer(self.moving, self.moving), triangle, 0.0)

    def _differences(self, numbers: np.ndarray, order: int) -> np.ndarray:
        """A derivative from the one below it; one-sided at the edge of the function's domain."""
        result = np.zeros((len(numbers),) * order)
        for k in np.flatnonzero(self.moving):
            step = np.zeros(len(numbers))
            step[k] = DIFFERENCE * (abs(numbers[k]) or 1.0)
            below, above = (self.derivative(numbers + s * step, order - 1) for s in (-1, 1))
            result[k] = (above - below) / (2 * step[k])
            if not np.isfinite(result[k]).all():
                here = self.derivative(numbers, order - 1)
                result[k] = np.where(np.isfinite(above), above - here, here - below) / step[k]
        return (result + result.T) / 2

    @cached_property
    def callback(self) -> casadi.Function:
        """The function of one vector of numbers, for CasADi."""
        return _Callback(self, 0)


class _Callback(casadi.Callback):
    """The derivative of one order. CasADi also passes in the lower ones, which play no part."""

    def __init__(self, external: External, order: int) -> None:
        super().__init__()
        count = len(external.places)
        self.external, self.order = external, order
        self.inputs = [(count, 1), (1, 1), (1, count)][: order + 1]
        self.outputs = [[(1, 1)], [(1, count)], [(count, count), (count, 1)]][order]
        self.higher = _Callback(external, order + 1) if order < 2 else None
        self.construct(f"external_{order}", {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, k: int) -> casadi.Sparsity:
        return (casadi.Sparsity if k else casadi.Sparsity.dense)(*self.inputs[k])

    def get_sparsity_out(self, k: int) -> casadi.Sparsity:
        return (casadi.Sparsity if k else casadi.Sparsity.dense)(*self.outputs[k])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        if outputs[0] is not None:
            result = np.frombuffer(outputs[0])
            try:
                result[:] = np.ravel(self.external.derivative(np.frombuffer(inputs[0]), self.order))
            except BaseException as error:
                result[:], _raised.error = np.nan, error
        return 0

    def has_jacobian(self) -> bool:
        return self.higher is not None

    def get_jacobian(self, name: str, inputs: Any, outputs: Any, options: Any) -> casadi.Function:
        assert self.higher is not None
        given = [casadi.MX.sym("v", self.higher.sparsity_in(k)) for k in range(len(inputs))]
        return casadi.Function(name, given, self.higher.call(given), inputs, outputs, options)


def raise_what_callbacks_met() -> None:
    """Raise the exception that an external function raised inside CasADi, if one did."""
    if error := vars(_raised).pop("error", None):
        raise error
