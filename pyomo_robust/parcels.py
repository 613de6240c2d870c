"""Hand large tasks and results from one process to another through files.

An executor copies each array several times on its way, and Dask hashes it too. A file that stays in
the system's cache is several times cheaper. It serves only workers on the same machine.
"""

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from tempfile import TemporaryDirectory, mkstemp
from typing import Any

LARGE = 2**17  # bytes; anything smaller goes through the executor
NOT_PICKLED = (pickle.PicklingError, AttributeError, TypeError)


@dataclass(frozen=True)
class Parcel:
    """An object that waits in a file."""

    path: str


@contextmanager
def depot() -> Iterator[str | None]:
    """A folder for parcels that only this user can read, if one can be made."""
    try:
        folder = TemporaryDirectory(prefix="pyomo-robust-", ignore_cleanup_errors=True)
    except OSError:
        yield None
        return
    with folder as path:
        yield path


def packed(content: Any, folder: str | None) -> Any:
    """A parcel in the folder. What is small, or cannot be written there, stays as it is."""
    with suppress(OSError, *NOT_PICKLED):
        if folder and _size(content) >= LARGE:
            handle, path = mkstemp(dir=folder)
            with open(handle, "wb") as file:
                pickle.dump(content, file, protocol=5)
            return Parcel(path)
    return content


def unpacked(sent: Any) -> Any:
    """What `packed` was given. Raises `OSError` if its file is out of reach."""
    if not isinstance(sent, Parcel):
        return sent
    with open(sent.path, "rb") as file:
        return pickle.load(file)


def discard(sent: Any) -> None:
    """Remove the file, if there is one."""
    if isinstance(sent, Parcel):
        with suppress(OSError):
            os.remove(sent.path)


def _size(content: Any) -> int:
    """The bytes of its pickle. Contiguous arrays are not copied to find that."""
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(content, protocol=5, buffer_callback=arrays.append)
    return len(rest) + sum(memoryview(array).nbytes for array in arrays)
