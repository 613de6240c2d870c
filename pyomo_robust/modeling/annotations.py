"""Names for the kinds of Pyomo objects that this package passes around."""

from collections.abc import Iterable
from typing import TypeAlias

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.var import Var, VarData
from pyomo.core.expr.numvalue import NumericValue

# A number, a variable, a parameter, or an expression in those.
Expr: TypeAlias = NumericValue | float

# One variable or mutable parameter. An uncertain parameter may be either.
Leaf: TypeAlias = VarData | ParamData

# Components, their elements or slices, or any nesting of lists of those.
Variables: TypeAlias = Var | VarData | IndexedComponent_slice | Iterable["Variables"]
Parameters: TypeAlias = Param | ParamData | Variables | Iterable["Parameters"]

# What a row comes from. A variable stands for its bounds, or for its decision rule.
Source: TypeAlias = ConstraintData | ObjectiveData | VarData

# None for the exact problem, "interval", or the curvature bound itself.
LambdaBar: TypeAlias = NumericValue | float | str | None
