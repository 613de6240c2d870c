"""Register the solvers and the transformations with Pyomo, without importing SciPy."""

from importlib import import_module
from typing import Any

from pyomo.core.base.transformation import TransformationFactory

import pyomo_robust.solver.plugin
import pyomo_robust.subsolvers  # noqa: F401

TRANSFORMATIONS = {
    "robust.annotate": "Mark all that depends on the uncertainty.",
    "robust.counterpart": "The exact counterpart of affine rows.",
    "robust.kkt": "Lower-level problems as their KKT conditions.",
    "robust.linearize": "The conservative linearised counterpart.",
    "robust.nominal": "The ordinary model at the nominal point.",
    "robust.overestimate": "Show the lower-level concave problems.",
}


def _register_on_demand(name: str, doc: str) -> None:
    @TransformationFactory.register(name, doc=doc)
    def create(**options: object) -> Any:
        # The module registers its class under the same name, in place of this function.
        import_module(f"pyomo_robust.transforms.{name.removeprefix('robust.')}")
        return TransformationFactory.get_class(name)(**options)


for _name, _doc in TRANSFORMATIONS.items():
    _register_on_demand(_name, _doc)
