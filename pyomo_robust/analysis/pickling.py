"""Pickle a constructed model for a worker, whatever functions it was built with.

Components keep their rules, and pickle cannot name a lambda, a local function or one from a
notebook. A constructed model has no more use for its rules, so they stay behind.
"""

import io
import pickle
import sys
import weakref
from functools import reduce
from types import FunctionType
from typing import Any, NoReturn


class LeftBehind:
    """Stands in for a function that was not sent."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *args: object, **options: object) -> NoReturn:
        raise RuntimeError(f"The function '{self.__name__}' was not sent to this worker.")


class _Pickler(pickle.Pickler):
    def reducer_override(self, item: object) -> Any:
        if isinstance(item, FunctionType) and not _is_importable(item):
            return LeftBehind, (item.__name__,)
        if type(item) is weakref.ref and item() is not None:
            return weakref.ref, (item(),)  # pyomo.dae ties a state to its derivatives with these
        return NotImplemented


def _is_importable(function: FunctionType) -> bool:
    module: object = sys.modules.get(function.__module__)
    path = function.__qualname__.split(".")
    found = reduce(lambda owner, name: getattr(owner, name, None), path, module)
    return found is function and function.__module__ != "__main__"


def packed(item: object) -> bytes:
    """The pickle of an item, without the functions that another process could not import."""
    stream = io.BytesIO()
    _Pickler(stream, pickle.HIGHEST_PROTOCOL).dump(item)
    return stream.getvalue()
