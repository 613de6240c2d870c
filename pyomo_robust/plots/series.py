"""Read a variable as one or more series in time."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from pyomo.core.base import Expression, Reference, Var
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.set import Set
from pyomo.dae import ContinuousSet

from pyomo_robust.errors import RobustModelError

MOST_SERIES = 60


@dataclass(frozen=True, eq=False)
class Series:
    """The elements of a variable that differ in time only, in the order of time."""

    name: str
    times: np.ndarray
    elements: list[ComponentData]


def read_series(
    variable: Component | ComponentData, time: Set | None
) -> tuple[list[Series], str, str]:
    """The series of a variable, its name, and the name of its time."""
    component = Reference(variable) if isinstance(variable, IndexedComponent_slice) else variable
    is_ours = getattr(component, "ctype", None) in (Var, Expression)
    name = _name(variable, component) if is_ours else ""
    if not (is_ours and component.is_indexed() and len(component)):
        raise RobustModelError(
            f"'{name or variable}' is not a Var or an Expression with a time index. Pass one, or a "
            "slice such as m.x[:, 1]."
        )
    position, time_name = _time_position(component, time, name)
    groups: dict[tuple, list[tuple[float, ComponentData]]] = {}
    for index, element in component.items():
        index = index if isinstance(index, tuple) else (index,)
        rest = (*index[:position], ":", *index[position + 1 :])
        groups.setdefault(rest, []).append((index[position], element))
    if len(groups) > MOST_SERIES:
        raise RobustModelError(
            f"'{name}' has {len(groups)} trajectories, and a picture has room for {MOST_SERIES}. "
            "Pass a slice that fixes the other indices, such as m.x[:, 1]."
        )
    return [_series(rest, pairs, name) for rest, pairs in groups.items()], name, time_name


def _series(rest: tuple, pairs: list[tuple[float, ComponentData]], name: str) -> Series:
    if not all(isinstance(moment, Real) for moment, _ in pairs):
        raise RobustModelError(
            f"'{name}' has times that are not numbers. Name its time set in time=, or pass a slice "
            "that leaves only the time open."
        )
    times, elements = zip(*sorted(pairs, key=lambda pair: pair[0]))
    return Series(f"[{','.join(map(str, rest))}]", np.array(times, dtype=float), list(elements))


def _name(variable: Component | ComponentData, component: Component) -> str:
    if isinstance(variable, IndexedComponent_slice):
        return str(variable)
    if component.parent_block() is None and component.is_indexed() and len(component):
        return next(iter(component.values())).parent_component().name  # a loose Reference
    return component.name


def _time_position(component: Component, time: Set | None, name: str) -> tuple[int, str]:
    """The given set, or else the first ContinuousSet, or else the first index that is a number."""
    position = 0
    for subset in component.index_set().subsets():
        if isinstance(subset, ContinuousSet) if time is None else subset is time:
            return position, subset.local_name
        position += subset.dimen if isinstance(subset.dimen, int) else 1
    if time is not None:
        raise RobustModelError(
            f"'{name}' is not indexed by '{getattr(time, 'name', time)}'. Pass one of its index "
            "sets as time=, or leave that out."
        )
    index = next(iter(component))
    entries = enumerate(index if isinstance(index, tuple) else (index,))
    return next((k for k, entry in entries if isinstance(entry, Real)), 0), "time"
