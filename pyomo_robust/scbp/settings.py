"""What the iteration needs to know of the solver's options."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Settings:
    """docs/options.md explains each."""

    max_iter: int
    tol: float
    feasibility_tol: float
    guarantee: str
    hessian: str
    subsolver: Any
    executor: Executor | None
    newton: bool
