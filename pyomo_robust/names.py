"""Results as plain data, in which a component's name stands for the component."""

from collections import UserDict
from collections.abc import MutableMapping, Sequence
from typing import NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap


class Name(str):
    """The name of a component. Like the component, it has a `name`."""

    @classmethod
    def of(cls, component: object) -> "Name":
        return (
            component if isinstance(component, cls) else cls(getattr(component, "name", component))
        )

    @property
    def name(self) -> str:
        return str(self)


class ByName(UserDict):
    """A dict whose keys are names. A component finds the entry of its name."""

    def __getitem__(self, key: object) -> object:
        return self.data[Name.of(key)]

    def __setitem__(self, key: object, entry: object) -> None:
        self.data[Name.of(key)] = entry

    def __contains__(self, key: object) -> bool:
        return Name.of(key) in self.data


class Changes(NamedTuple):
    """The vector `base`, with other entries at some places."""

    base: np.ndarray
    places: np.ndarray
    entries: np.ndarray

    def whole(self) -> np.ndarray:
        vector = self.base.copy()
        vector[self.places] = self.entries
        return vector


class Shelf:
    """Stores points of sets briefly: those of one set share its names, and a base point."""

    def __init__(self) -> None:
        self._sets: dict[int, tuple[Sequence[object], list[Name], np.ndarray]] = {}

    def kept(
        self, params: Sequence[object], values: np.ndarray | Changes
    ) -> tuple[list[Name], Changes]:
        vector = values.whole() if isinstance(values, Changes) else values
        if id(params) not in self._sets:
            self._sets[id(params)] = params, list(map(Name.of, params)), vector
        _, names, base = self._sets[id(params)]
        places = np.flatnonzero(vector != base)
        return names, Changes(base, places, vector[places])


def mapping(keys: Sequence[object], values: np.ndarray | Changes) -> MutableMapping:
    """The numbers by component or, if the keys are names, by name."""
    vector = values.whole() if isinstance(values, Changes) else np.asarray(values, dtype=float)
    pairs = zip(keys, (vector + 0.0).tolist())
    return ByName(pairs) if len(keys) and isinstance(keys[0], Name) else ComponentMap(pairs)
