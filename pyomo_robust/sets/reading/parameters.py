"""Read the `params` argument of a set into single parameters."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from pyomo.core.base.component import Component
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.var import Var, VarData
from pyomo.dae import ContinuousSet

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.sets import limits
from pyomo_robust.sets.reading import slices

logger = logging.getLogger("pyomo.robust")

Parameter: TypeAlias = ParamData | VarData
Source: TypeAlias = IndexedComponent_slice | Param | Var | ParamData | VarData


class NotReady(RobustModelError):
    """Something is missing that the model may still get before it is solved."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """The parameters of a set. `keys` are their indices, or their wildcards in a slice.

    `said` holds the warnings that the set has given.
    """

    kind: str
    items: tuple[Parameter, ...]
    keys: tuple[object, ...]
    said: set[str] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.items)

    def __str__(self) -> str:
        return f"the {self.kind} on {names(self.items, 3)}"

    def error(self, cause: str, kind: type[RobustModelError] = RobustModelError) -> Exception:
        """An error that names this set."""
        return kind(f"In {self}: {cause}")

    def warn(self, cause: str) -> None:
        """Log a warning that names this set, once."""
        if cause not in self.said:
            self.said.add(cause)
            logger.warning("In %s: %s", self, cause)

    def nominal(self) -> np.ndarray:
        """The current values."""
        try:
            values = np.array([item.value for item in self.items], dtype=float)
        except (TypeError, ValueError):
            values = np.array([self._value(item) for item in self.items])
        if not np.isfinite(values).all():
            self._value(self.items[np.isfinite(values).argmin()])
        return values

    def _value(self, item: Parameter) -> float:
        value = item(exception=False)
        if value is None:
            raise self.error(f"'{item.name}' has no value. Give it its nominal value", NotReady)
        if isinstance(value, str) or not np.isscalar(value) or not np.isfinite(value):
            raise self.error(f"'{item.name}' is {value!r}. Give it a finite nominal value")
        return float(value)  # type: ignore[arg-type]


def sources(params: object, kind: str) -> list[Source]:
    """The components, elements and slices in a `params` argument."""
    if isinstance(params, Source):
        return [params]
    if isinstance(params, Iterable) and not (isinstance(params, str) or hasattr(params, "ctype")):
        entries = params.values() if isinstance(params, Mapping) else params
        return [source for entry in entries for source in sources(entry, kind)]
    raise _not_a_parameter(params, kind)


def read(given: list[Source], kind: str, said: set[str] | None = None) -> Parameters:
    """The single parameters in these sources, as the model stands."""
    pairs: list[tuple[object, Parameter]] = []
    checked = None
    for source in given:
        is_element = source.__class__ in (ParamData, VarData)
        if is_element and checked is not None and source.parent_component() is checked:
            pairs.append((source.index(), source))
            continue
        pairs += _expand(source, kind)
        checked = source.parent_component() if is_element else None
        if len(pairs) > limits.PARAMETERS:
            limits.require(len(pairs), limits.PARAMETERS, "parameters or more", f"A {kind}")
    if not pairs:
        raise NotReady(f"A {kind} has no parameters. Give it a mutable Param or a fixed Var")
    keys, items = zip(*pairs)
    params = Parameters(kind, items, keys, set() if said is None else said)
    _check(params)
    return params


def is_settled(params: Parameters) -> bool:
    """Whether no discretisation can still add parameters."""
    components = {id(c): c for c in (item.parent_component() for item in params.items)}
    return all(
        "scheme" in grid.get_discretization_info()
        for component in components.values()
        for grid in _grids_above(component)
    )


def _check(params: Parameters) -> None:
    for item in params.items:
        if isinstance(item, VarData):
            if not item.fixed:
                raise params.error(
                    f"the Var '{item.name}' is not fixed. Fix it at its nominal value"
                )
        elif not isinstance(item, ParamData):
            raise _not_a_parameter(item, params.kind)
    if len(set(map(id, params.items))) < len(params):
        last = {id(item): k for k, item in enumerate(params.items)}
        twice = next(item for k, item in enumerate(params.items) if last[id(item)] != k)
        raise params.error(f"'{twice.name}' is listed twice. List each parameter once")


def _expand(source: Source, kind: str) -> list[tuple[object, Parameter]]:
    if isinstance(source, IndexedComponent_slice):
        return _expand_slice(source, kind)
    component = source.parent_component()
    if component is None:
        raise RobustModelError(f"A parameter of a {kind} has been deleted. Make the set anew")
    if component.is_reference() and isinstance(component.referent, IndexedComponent_slice):
        return _expand_slice(component.referent, kind)
    if isinstance(component, Param) and not (component.mutable or component.is_reference()):
        raise RobustModelError(
            f"The Param '{component.name}' in a {kind} is immutable, so its value is already "
            "folded into the model's expressions. Declare it with mutable=True"
        )
    if not component.is_constructed():
        raise NotReady(
            f"'{component.name}' in a {kind} is not constructed. Add it to a model, and call "
            "create_instance() on an AbstractModel"
        )
    if not source.is_indexed():
        return [(source.index(), source)]
    pairs = _elements(source, kind)
    if not pairs:
        raise NotReady(f"'{source.name}' in a {kind} has no values. Give it its nominal values")
    return pairs


def _elements(component: Param | Var, kind: str) -> list[tuple[object, Parameter]]:
    # Discretisation adds points to a Param's index set, but makes no entries for them.
    keys = component.index_set() if _lags(component) else component
    if len(keys) > limits.PARAMETERS:
        limits.require(
            len(keys), limits.PARAMETERS, "parameters", f"'{component.name}' in a {kind}"
        )
    return [(key, component[key]) for key in keys]


def _expand_slice(source: IndexedComponent_slice, kind: str) -> list[tuple[object, Parameter]]:
    pairs, parents = slices.wildcard_items(source), {}
    for _, item in pairs:
        if not isinstance(item, ParamData | VarData):
            raise _not_a_parameter(item, kind)
        parents[id(item.parent_component())] = item.parent_component()
    has_grown = False
    for parent in parents.values():
        if not parent.is_indexed():
            _expand(parent, kind)
        elif _lags(parent) and len(parent) < len(parent.index_set()):
            has_grown = True
            for key in parent.index_set():
                parent[key]  # noqa: B018 (reading an entry creates it)
    return slices.wildcard_items(source) if has_grown else pairs


def _lags(component: Param | Var) -> bool:
    return isinstance(component, Param) and bool(_grids(component))


def _grids(component: Param | Var) -> list[ContinuousSet]:
    if not component.is_indexed():
        return []
    return [s for s in component.index_set().subsets() if isinstance(s, ContinuousSet)]


def _grids_above(component: Component | None) -> Iterator[ContinuousSet]:
    while component is not None:
        yield from _grids(component.parent_component())
        component = component.parent_block()


def _not_a_parameter(thing: object, kind: str) -> RobustModelError:
    if isinstance(thing, int | float | np.number):
        return RobustModelError(
            f"A {kind} was given the number {thing} as a parameter, which is what an entry of an "
            "immutable Param turns into. Declare the Param with mutable=True"
        )
    shown = f"'{thing}'" if hasattr(thing, "ctype") else f"a {type(thing).__name__}"
    return RobustModelError(
        f"A {kind} was given {shown} as a parameter. Give it mutable Params or fixed Vars"
    )
