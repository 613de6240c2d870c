"""How a solver's run can end, in the same words for every solver."""

from typing import Literal

# "inaccurate" stands for a usable point of reduced accuracy.
Status = Literal["optimal", "inaccurate", "infeasible", "unbounded", "time_limit", "failed"]
USABLE = ("optimal", "inaccurate")
