"""Nonlinear robust optimisation for Pyomo.

Importing this package registers the solver `scbp` and the transformations `robust.*`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import pyomo_robust.plugins  # noqa: F401
from pyomo_robust.errors import RobustModelError
from pyomo_robust.modeling.constraint import RobustConstraint
from pyomo_robust.modeling.objective import RobustObjective
from pyomo_robust.modeling.rule import DecisionRule
from pyomo_robust.modeling.stages import Adjustable, Decisions, decision_rule
from pyomo_robust.solver.stepping import iterations

if TYPE_CHECKING:
    from pyomo_robust import plots as plots
    from pyomo_robust.analysis.analyze import analyze
    from pyomo_robust.analysis.sweep import sweep as sweep
    from pyomo_robust.analysis.validate import validate as validate
    from pyomo_robust.formulation.robustify import robustify
    from pyomo_robust.sets import (
        Ball,
        Box,
        Budget,
        ConvexSet,
        Ellipsoid,
        Polytope,
        Scenarios,
        UncertaintySet,
        from_pyros,
    )

__version__ = "0.1.0"

# These need NumPy, SciPy or Matplotlib, so each is imported from its module on first use.
_LAZY = {
    "Ball": "sets",
    "Box": "sets",
    "Budget": "sets",
    "ConvexSet": "sets",
    "Ellipsoid": "sets",
    "Polytope": "sets",
    "Scenarios": "sets",
    "UncertaintySet": "sets",
    "from_pyros": "sets",
    "robustify": "formulation.robustify",
    "analyze": "analysis.analyze",
    "plots": "plots",
    "sweep": "analysis.sweep",
    "validate": "analysis.validate",
}

__all__ = [
    "Adjustable",
    "Ball",
    "Box",
    "Budget",
    "ConvexSet",
    "DecisionRule",
    "Decisions",
    "Ellipsoid",
    "Polytope",
    "RobustConstraint",
    "RobustModelError",
    "RobustObjective",
    "Scenarios",
    "UncertaintySet",
    "analyze",
    "decision_rule",
    "from_pyros",
    "iterations",
    "robustify",
]
# `import *` must work without the optional Matplotlib.
__all__ += [name for name in _LAZY if name not in (*__all__, "plots")]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'pyomo_robust' has no attribute '{name}'")
    module = import_module(f"pyomo_robust.{_LAZY[name]}")
    globals()[name] = getattr(module, name, module)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY, "__version__"})
