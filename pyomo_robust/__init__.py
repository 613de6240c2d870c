"""Nonlinear robust optimisation for Pyomo.

Importing this package registers the solver `scbp` and the transformations `robust.*`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import pyomo_robust.subsolvers
import pyomo_robust.transforms  # noqa: F401
from pyomo_robust.errors import RobustModelError
from pyomo_robust.modeling.constraint import RobustConstraint
from pyomo_robust.modeling.objective import RobustObjective
from pyomo_robust.modeling.robustify import robustify
from pyomo_robust.modeling.rule import DecisionRule
from pyomo_robust.modeling.stages import Adjustable, Decisions, decision_rule
from pyomo_robust.scbp.plugin import iterations
from pyomo_robust.sets import *

if TYPE_CHECKING:
    from pyomo_robust.analysis.analyze import analyze

# These need the numerical modules or Matplotlib, so they are imported on first use.
_LAZY = {"analyze": "analysis.analyze"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'pyomo_robust' has no attribute '{name}'")
    module = import_module(f"pyomo_robust.{_LAZY[name]}")
    return getattr(module, name, module)
