"""Put values into a model for a while, and take them out again."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from pyomo_robust.modeling.annotations import Leaf


def assign(leaves: Iterable[Leaf], values: Iterable[float | None]) -> None:
    """Set variables or mutable parameters, whatever their bounds and domains say."""
    for leaf, value in zip(leaves, values):
        if leaf.is_variable_type():
            leaf.set_value(value, skip_validation=True)
        else:
            leaf._value = value  # `set_value` has no way past a Param's `within` and `validate`


@contextmanager
def keeping_values(leaves: Sequence[Leaf]) -> Iterator[None]:
    """On exit, for any reason, these variables and parameters have the values they had."""
    saved = [leaf.value for leaf in leaves]
    stale = [leaf for leaf in leaves if getattr(leaf, "stale", False)]
    try:
        yield
    finally:
        assign(leaves, saved)
        for variable in stale:
            variable.stale = True
