"""What every transformation of this package does first."""

from typing import ClassVar

from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import Transformation

from pyomo_robust.errors import RobustModelError
from pyomo_robust.formulation.inventory import check_is_model


class RobustTransformation(Transformation):
    """Checks the model and the names of the options. A subclass implements `_apply_to`."""

    name: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()

    def apply_to(self, model: BlockData, **options: object) -> BlockData:
        """Transform the model in place, and return the block that it gains."""
        self._check(model, options)
        return super().apply_to(model, **options)

    def create_using(self, model: BlockData, **options: object) -> BlockData:
        """A transformed copy of the model."""
        self._check(model, options)
        return super().create_using(model, **options)

    def _check(self, model: BlockData, options: dict[str, object]) -> None:
        check_is_model(model)
        if unknown := [option for option in options if option not in self.options]:
            known = f"Its options are {', '.join(self.options)}" if self.options else "It has none"
            raise RobustModelError(f"'{self.name}' has no option '{unknown[0]}'. {known}.")
