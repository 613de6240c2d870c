"""What a theorem of existence gives on a patch: a tube that holds the states, and the rows."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.taylor.patch import Patch

MAX_INFLATIONS = 5
# A tube is wider than its solution needs, by these shares of how far an input moves and of its
# size. So a neighbouring patch, or the claim's own states, can be seen to lie in it.
SWEEP_SHARE, SIZE_SHARE = 3e-4, 1e-10


@dataclass(frozen=True, eq=False)
class Tube:
    """For each t in the patch, the equations have one solution with inputs within `room` of ŷ's.

    It is continuous in t, and its inputs are within `radius` of those. `inputs` has ŷ's, and
    `states` has the coefficients of ŷ itself, up to a low degree.
    """

    patch: Patch
    inputs: TaylorModel
    radius: np.ndarray
    room: np.ndarray
    states: np.ndarray

    def guess(self, t: np.ndarray) -> np.ndarray:
        """The states at t, roughly."""
        powers = self.inputs.space.monomials(self.patch.local(t)[None])[0]
        return self.states @ powers[: self.states.shape[1]]

    def at(self, t: np.ndarray) -> np.ndarray:
        """Intervals that hold the solution's inputs."""
        return iv.add(self.inputs.at(self.patch.local(t)), np.array([-self.radius, self.radius]))

    def holds(self, t: np.ndarray, inputs: np.ndarray) -> bool:
        """Whether a solution at t whose inputs lie in these intervals is the tube's."""
        distance = iv.magnitude(iv.sub(inputs, self.inputs.at(self.patch.local(t))))
        return bool((distance <= self.room).all())


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The tube, and a model of each row along its solution.

    If `is_smooth`, the rows' tails shrink as |τ|². `blame[k, e]` is the part of row k's error that
    is due to element e, if that is known.
    """

    tube: Tube
    rows: TaylorModel
    is_smooth: bool
    blame: np.ndarray | None = None


def least_room(inputs: TaylorModel) -> np.ndarray:
    """The room that a tube has beyond what its solution needs."""
    return SWEEP_SHARE * inputs.spread() + SIZE_SHARE * inputs.norms[0] + 16 * inputs.noise
