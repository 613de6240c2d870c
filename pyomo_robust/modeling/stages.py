"""`Decisions` and `Adjustable`: what is chosen before the uncertainty is known, and what after."""

from collections.abc import Callable, Iterable, Iterator

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ModelComponentFactory
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.param import Param
from pyomo.core.base.var import Var, VarData

from pyomo_robust.errors import RobustModelError
from pyomo_robust.modeling.annotations import Leaf, Parameters, Variables
from pyomo_robust.modeling.rule import DecisionRule

Listing = Callable[[BlockData], Variables]


def _flatten(items: object, ctypes: tuple[type, ...], owner: str) -> list[Component]:
    """Components and slices, out of any nesting of lists. Indexed ones stay whole."""
    if isinstance(items, IndexedComponent_slice) or getattr(items, "ctype", None) in ctypes:
        return [items]
    if isinstance(items, Iterable) and not isinstance(items, str | Component):
        return [leaf for item in items for leaf in _flatten(item, ctypes, owner)]
    kinds = " or ".join(f"{ctype.__name__}s" for ctype in ctypes)
    raise RobustModelError(
        f"{owner} was given '{getattr(items, 'name', items)}', a {type(items).__name__}. "
        f"Pass {kinds}, their elements or slices, or lists of those."
    )


def _elements(items: Iterable[Component], ctypes: tuple[type, ...], owner: str) -> Iterator[Leaf]:
    """The elements as they are now, which after a discretisation may be more than were given."""
    for item in items:
        if isinstance(item, IndexedComponent_slice):
            yield from _elements(_flatten(list(item), ctypes, owner), ctypes, owner)
        elif not item.is_indexed():
            yield item
        elif item.ctype is Param:
            yield from (item[index] for index in item.index_set())
        else:
            yield from item.values()


class _Stage(Component):
    """A list of variables."""

    def __init__(
        self, variables: Variables, ctype: type, rule: Listing | None = None, **options: object
    ) -> None:
        super().__init__(ctype=ctype, **options)
        self._given = _flatten(variables, (Var,), ctype.__name__)
        self._rule = rule

    def construct(self, data: object = None) -> None:
        if self._rule is not None:
            self._given += _flatten(self._rule(self.parent_block()), (Var,), f"'{self.name}'")
        self._rule = None  # it has done its work, and may not be picklable
        self._constructed = True

    @property
    def variables(self) -> list[VarData]:
        """The variables, one element each."""
        return list(_elements(self._given, (Var,), f"'{self.name}'"))

    def _pprint(self) -> tuple[list[tuple[str, int]], object, object, object]:
        rows = enumerate(self._given, 1)
        return [("Size", len(self._given))], rows, ("Variable",), lambda _, item: [str(item)]


@ModelComponentFactory.register("Variables that are chosen before the uncertainty is known.")
class Decisions(_Stage):
    """The variables that are chosen before the uncertainty is known.

    Every other unfixed variable is then a state: the model's equalities determine it anew for each
    point of the set. A model may have several `Decisions`; without any, every variable is one.

    Args:
        *variables: `Var`s, their elements or slices, or lists of those.
        rule: A function of the block that returns them, as an `AbstractModel` needs for elements.
    """

    def __init__(
        self, *variables: Variables, rule: Listing | None = None, **options: object
    ) -> None:
        super().__init__(variables, Decisions, rule, **options)


@ModelComponentFactory.register("Variables that are chosen as a polynomial in the uncertainty.")
class Adjustable(_Stage):
    """Variables that are chosen afterwards, as a polynomial in the uncertain parameters.

    After a solve, `adjustable[variable]` is the variable's `DecisionRule`.

    Args:
        *variables: `Var`s, their elements or slices, or lists of those.
        order: The degree of the polynomial: 0, 1 or 2.
        on: The parameters that the rule may read. The default is all.
        rule: As for `Decisions`.
    """

    def __init__(
        self,
        *variables: Variables,
        order: int = 1,
        on: Parameters | None = None,
        rule: Listing | None = None,
        **options: object,
    ) -> None:
        if isinstance(order, bool) or order not in (0, 1, 2):
            raise RobustModelError(
                f"Adjustable has order={order!r}, which no decision rule has. Use 0, 1 or 2."
            )
        super().__init__(variables, Adjustable, rule, **options)
        self.order = int(order)
        self._on = None if on is None else _flatten(on, (Param, Var), "Adjustable's on=")
        self.rules: list[DecisionRule] = []

    @property
    def on(self) -> list[Leaf] | None:
        """The parameters that the rules may read, one element each; None for all."""
        if self._on is None:
            return None
        return list(_elements(self._on, (Param, Var), f"'{self.name}'"))

    def __getitem__(self, variable: VarData) -> DecisionRule:
        for rule in reversed(self.rules):  # solving one block adds to those of the whole
            if rule.variable is variable:
                return rule
        raise KeyError(f"'{self.name}' has no rule for '{variable}'. Solve the model first.")

    def _pprint(self) -> tuple[list[tuple[str, int]], object, object, object]:
        table = super()._pprint()
        table[0].append(("Order", self.order))
        return table


def decision_rule(variable: VarData) -> DecisionRule:
    """The rule that the last solve found for an adjustable variable."""
    if not isinstance(variable, VarData | Var):
        raise RobustModelError(f"decision_rule was given '{variable}'. Pass a variable.")
    for adjustable in variable.model().component_objects(Adjustable, active=True):
        if any(rule.variable is variable for rule in adjustable.rules):
            return adjustable[variable]
    raise RobustModelError(
        f"'{variable.name}' has no decision rule. Pass one element of a variable that is marked "
        "Adjustable, after the model is solved."
    )
