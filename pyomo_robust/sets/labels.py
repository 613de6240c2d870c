"""Match the keys of a mapping, a Series or a DataFrame to the parameters of a set."""

from collections.abc import Iterator, Sequence
from typing import Any

from pyomo_robust.sets.parameters import Parameters


def is_pandas(thing: Any) -> bool:
    """Whether this is a Series or a DataFrame, found without importing pandas."""
    return hasattr(type(thing), "iloc")


def locate(labels: Sequence[Any], params: Parameters) -> list[int | None]:
    """For each parameter, the position of its label: a component, an index or a name."""
    table = {_hashable(label): k for k, label in enumerate(labels)}
    named = any(isinstance(label, str) for label in labels)
    return [
        next((table[alias] for alias in _aliases(item, key, named) if alias in table), None)
        for item, key in zip(params.items, params.keys)
    ]


def align(axis: Any, params: Parameters, name: str) -> list[int]:
    """The positions of the parameters on a pandas axis: by label if all match, else in order."""
    labels = list(axis)
    found = locate(labels, params)
    matched = [k for k in found if k is not None]
    if len(set(matched)) == len(params):
        if len(set(map(_hashable, labels))) < len(labels):
            raise params.error(f"`{name}` has repeated labels. Give each parameter one")
        return matched
    # Some labels that match and some that do not is a slip, unless they are just row numbers.
    if 0 < len(matched) < len(params) and labels != list(range(len(labels))):
        missing = params.items[found.index(None)]
        raise params.error(
            f"`{name}` has labels for some parameters, but none for '{missing.name}'. "
            "Label them all, or pass an array"
        )
    return list(range(len(labels)))


def _hashable(label: Any) -> Any:
    return (id, id(label)) if hasattr(label, "parent_component") else label


def _aliases(item: Any, key: Any, named: bool) -> Iterator[Any]:
    yield (id, id(item))
    yield key
    yield item.index()
    if named:
        yield item.name
        yield item.local_name
        yield str(key)
    yield (id, id(item.parent_component()))
