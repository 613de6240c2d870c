"""What goes to the work on one patch, and what comes back. All of it can be sent to a worker."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.bounds.claim import Verdict
from pyomo_robust.bounds.taylor.equations import Equations
from pyomo_robust.bounds.taylor.patch import Patch
from pyomo_robust.bounds.taylor.tube import Tube
from pyomo_robust.geometry.region import Region

TOO_COARSE = "the expansion of the states is too coarse at the highest order that can be afforded"


@dataclass(frozen=True, eq=False)
class Goal:
    """What all patches share: the rows of `equations` have these `targets`, and were `seen`."""

    equations: Equations
    region: Region
    targets: np.ndarray
    seen: np.ndarray


@dataclass(frozen=True, eq=False)
class Part:
    """A patch on which `rows` are still open, and known to be at most `bounds`.

    Where Theorem 3 has left it, about this `order` should close it.
    """

    patch: Patch
    rows: np.ndarray
    bounds: np.ndarray
    order: int = 0


@dataclass(frozen=True, eq=False)
class Job:
    """A part, with states that are about right at the point `start`.

    `parent` is a tube that is on the branch and meets the patch, if there is one.
    """

    part: Part
    start: np.ndarray
    states: np.ndarray
    parent: Tube | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """The job's rows are at most `bounds` on its patch, but for what the `children` take over.

    `findings` are the rows that end here unproved, and `tube` is the patch's if it has no parent.
    `is_lost` if Newton's method has found no states at the centre.
    """

    bounds: np.ndarray
    children: list[Job]
    findings: dict[int, Verdict]
    tube: Tube | None
    is_lost: bool
