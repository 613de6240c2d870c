"""Match labels to the parameters of a set. Case, spaces and type (2030, "2030") do not count."""

import re
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from numbers import Real

from pyomo_robust.sets.reading.parameters import Parameter, Parameters

Labels = Sequence[object]

SHOWN = 8
_IGNORED = re.compile(r"[\s'\"\ufeff\u200b]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")


def folded(label: object) -> Hashable:
    """The form in which two labels are compared."""
    if hasattr(label, "parent_component"):
        return _exact(label)
    text = ",".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = _IGNORED.sub("", unicodedata.normalize("NFKC", text)).casefold()
    parts = text[1:-1].split(",") if text[:1] + text[-1:] in ("()", "[]") else text.split(",")
    return tuple(float(part) if _NUMBER.fullmatch(part) else part for part in parts)


def is_number(label: object) -> bool:
    """Whether a label is a number, or the text of one."""
    return isinstance(label, Real) or bool(_NUMBER.fullmatch(str(label).strip()))


def counts_from(labels: Labels, first: int) -> bool:
    """Whether the labels just number the entries."""
    return all(folded(label) == (k,) for k, label in enumerate(labels, first))


def shown(labels: Labels) -> str:
    """Some labels, for a message."""
    listed = ", ".join(quoted(label) for label in labels[:SHOWN])
    return f"{listed} and {len(labels) - SHOWN} more" if len(labels) > SHOWN else listed


def quoted(label: object) -> str:
    """One label, for a message."""
    if hasattr(label, "parent_component") or isinstance(label, str):
        return repr(str(label)[:60])
    return str(label)


def locate(labels: Labels, params: Parameters, name: str) -> list[int | None]:
    """For each parameter, the position of its label: a component, an index or a name."""
    exact = _places([_exact(label) for label in labels])
    named = any(isinstance(label, str) for label in labels)
    found = [
        next((exact[a] for a in map(_exact, _aliases(item, key, named)) if a in exact), [])
        for item, key in zip(params.items, params.keys)
    ]
    # A label that is one parameter's as it stands is not another's by its spelling.
    taken = {k for places in found for k in places}
    if len(taken) < len(labels):
        near = _places([None if k in taken else folded(label) for k, label in enumerate(labels)])
        owners: dict[int, Parameter] = {}
        for k, (item, key) in enumerate(zip(params.items, params.keys)):
            if not found[k]:
                aliases = map(folded, _aliases(item, key, named))
                found[k] = next((near[alias] for alias in aliases if alias in near), [])
                other = owners.setdefault(found[k][0], item) if found[k] else item
                if other.index() != item.index() and folded(other.name) == folded(item.name):
                    raise params.error(
                        f"the label {quoted(labels[found[k][0]])} of `{name}` fits both "
                        f"'{other.name}' and '{item.name}'. Spell it as the index is spelled"
                    )
            elif len(found[k]) == 1:
                found[k] = found[k] + near.get(folded(labels[found[k][0]]), [])
    for item, places in zip(params.items, found):
        if len(places) == 1 and isinstance(label := labels[places[0]], str):
            places = places + exact.get(f"{label}.1", [])  # how pandas renames a second one
            places = places if places[-1] not in taken else places[:1]
        if len(places) > 1:
            raise params.error(
                f"`{name}` has repeated labels for '{item.name}' "
                f"({shown([labels[k] for k in places])}). Give each parameter one"
            )
    return [places[0] if places else None for places in found]


def _places(keys: list[Hashable]) -> dict[Hashable, list[int]]:
    places: dict[Hashable, list[int]] = {}
    for k, key in enumerate(keys):
        places.setdefault(key, []).append(k)
    return places


def _exact(label: object) -> Hashable:
    if hasattr(label, "parent_component"):
        return (id, id(label))
    return label if isinstance(label, Hashable) else str(label)


def _aliases(item: Parameter, key: object, named: bool) -> Iterator[object]:
    yield item
    if key is not None:
        yield key
    if item.index() is not None:
        yield item.index()
    if named:
        yield item.name
        yield item.local_name
    yield item.parent_component()
