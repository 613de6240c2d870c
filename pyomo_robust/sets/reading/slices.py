"""The elements of a slice, in time that grows with the slice.

Pyomo scans the whole component for each slice, so `m.a[i, :]` for every i would take quadratic
time. Here the component's indices are grouped once.
"""

from weakref import WeakKeyDictionary

from pyomo.core.base.component import ComponentData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

Index = tuple[object, ...]
Groups = dict[Index, list[Index]]

LARGE = 200  # elements, below which a scan costs little

# For each component: the state of its index set, and its groups by the places that are fixed.
_known: WeakKeyDictionary[object, tuple[object, dict[tuple[int, ...], Groups]]]
_known = WeakKeyDictionary()


def wildcard_items(source: IndexedComponent_slice) -> list[tuple[object, ComponentData]]:
    """Each element, with the part of its index that the slice leaves open."""
    simple = _simple(source)
    if simple is None:
        return list(source.wildcard_items())
    component, fixed, open_places = simple
    indices = _groups(component, tuple(fixed)).get(tuple(fixed.values()), [])
    keys = [tuple(index[k] for k in open_places) for index in indices]
    return [(key[0] if len(key) == 1 else key, component[i]) for key, i in zip(keys, indices)]


def _simple(
    source: IndexedComponent_slice,
) -> tuple[IndexedComponent, dict[int, object], list[int]] | None:
    """The parts of `component[i, :]` for a large, dense component; None for any other slice."""
    try:  # Pyomo has no public way to take a slice apart.
        (step,) = source._call_stack[: source._len]
        component, fixed, sliced, ellipsis = step[1]
    except (AttributeError, TypeError, ValueError):
        return None
    indices = component.index_set()
    if ellipsis is not None or not fixed or component.is_reference() or not indices.isordered():
        return None
    is_dense = LARGE < len(component) == len(indices)
    fits = is_dense and indices.dimen == len(fixed) + len(sliced)
    return (component, fixed, sorted(sliced)) if fits else None


def _groups(component: IndexedComponent, places: tuple[int, ...]) -> Groups:
    indices = component.index_set()
    state = len(indices), indices.last()
    if component not in _known or _known[component][0] != state:
        _known[component] = state, {}
    by_places = _known[component][1]
    if places not in by_places:
        groups: Groups = {}
        for index in indices:
            groups.setdefault(tuple(index[k] for k in places), []).append(index)
        by_places[places] = groups
    return by_places[places]
