"""The package's exceptions."""

from collections.abc import Sequence
from typing import Any


class RobustModelError(ValueError):
    """The model cannot be posed. The message names the component, the cause and the remedy."""


class EvaluationError(ArithmeticError):
    """A function is undefined at a point, or the states cannot be found there."""


def names(components: Sequence[Any], limit: int = 8) -> str:
    """The names of some components, for a message."""
    shown = ", ".join(f"'{c.name}'" for c in components[:limit])
    rest = len(components) - limit
    return f"{shown} and {rest} more" if rest > 0 else shown
