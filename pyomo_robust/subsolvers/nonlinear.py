"""Read a smooth Pyomo model as a nonlinear program for CasADi's Ipopt."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi
import numpy as np
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.base.block import BlockData

from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.walker import Unsupported, Walker
from pyomo_robust.subsolvers.embedded import active_parts, continuous_bounds

GOLDEN = 0.618034  # its multiples are spread evenly between the integers
# For `nlpsol`: print nothing, and build only the derivatives that Ipopt itself calls.
QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}


class NonlinearProgram:
    """Minimise output 0 of `program`, with bounds on its other outputs and on the variables."""

    def __init__(self, model: BlockData) -> None:
        goal, self.constraints = active_parts(model)
        self.sense = 1.0 if goal is None else float(goal.sense)
        cost = 0.0 if goal is None else goal.expr
        relations = [c.to_bounded_expression(True) for c in self.constraints]
        rows = [(cost, 0.0) if self.sense > 0 else (0.0, cost)] + [(r[1], 0.0) for r in relations]
        walker = Walker()
        try:
            self.program = walker.compile(rows)
        except Unsupported as error:
            owner = self.constraints[error.row - 1] if error.row or goal is None else goal
            raise IncompatibleModelError(f"'{owner.name}' holds {error}.") from None
        self.slots = np.unique(self.program.incidence()[1])
        self.variables = [walker.leaves[slot] for slot in self.slots]
        self.row_bounds = _bounds([(lower, upper) for lower, _, upper in relations])
        self.bounds = _bounds([continuous_bounds(variable) for variable in self.variables])
        self.values = walker.values()
        given = self.values[self.slots]
        self.values[self.slots] = np.where(np.isnan(given), generic(*self.bounds), given)
        for slot in np.flatnonzero(np.isnan(self.values)):
            name = getattr(walker.leaves[slot], "name", "A coefficient")
            raise IncompatibleModelError(f"'{name}' has no value, or is NaN. Give it a number.")

    def conflict(self) -> str | None:
        """Names a lower bound that lies above its upper bound, on which CasADi would raise."""
        pairs = ((self.variables, self.bounds), (self.constraints, self.row_bounds))
        for owners, (lower, upper) in pairs:
            for k in np.flatnonzero(lower > upper):
                return f"The lower bound of '{owners[k].name}' is above its upper bound."
        return None

    def solve(self, options: Mapping[str, Any]) -> tuple[str, dict[str, np.ndarray]]:
        """Ipopt's ending, and CasADi's solution."""
        problem = for_casadi(Functions(self.program), self.values, self.slots)
        solver = casadi.nlpsol("nlp", "ipopt", problem, {**QUIET, "ipopt": dict(options)})
        solution = solver(
            x0=self.values[self.slots],
            lbx=self.bounds[0],
            ubx=self.bounds[1],
            lbg=self.row_bounds[0],
            ubg=self.row_bounds[1],
        )
        return solver.stats()["return_status"], {k: v.full().ravel() for k, v in solution.items()}


def for_casadi(
    functions: Functions,
    constants: np.ndarray,
    slots: np.ndarray,
    scales: np.ndarray | float = 1.0,
    written_out: bool = False,
) -> dict[str, Any]:
    """The problem for `nlpsol`, with x in these slots and the outputs times their `scales`.

    It has one mapped call for each expression shape, unless all operations are `written_out`.
    """
    symbols: Any = casadi.SX if written_out else casadi.MX
    x, groups = symbols.sym("x", len(slots)), functions.program.groups
    places = len(slots) + np.arange(len(constants))
    places[slots] = np.arange(len(slots))
    values, terms = casadi.vertcat(x, casadi.DM(constants.tolist())), [casadi.DM(0, 1)]
    for group, kernel in zip(groups, functions.kernels(0)):
        (count, width), inputs = group.slots.shape, values[places[group.slots.ravel()].tolist()]
        mapped = kernel.function.map(count)
        terms.append(mapped(inputs) if count == 1 else mapped(inputs.reshape((width, count))).T)
    rows = [row for group in groups for row in group.rows.tolist()]
    pattern = casadi.Sparsity(functions.size, len(rows), list(range(len(rows) + 1)), rows)
    sums = casadi.DM(pattern, (scales * np.ones(functions.size))[rows].tolist())
    outputs = casadi.densify(casadi.mtimes(sums, casadi.vertcat(*terms)))
    return {"x": x, "f": outputs[0], "g": outputs[1:, 0]}


def _bounds(pairs: Sequence[tuple[float | None, float | None]]) -> tuple[np.ndarray, np.ndarray]:
    return (
        np.array([-np.inf if lower is None else lower for lower, _ in pairs], dtype=float),
        np.array([np.inf if upper is None else upper for _, upper in pairs], dtype=float),
    )


def generic(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A point of the box near 1, where logarithms exist, and uneven, so that no difference is 0."""
    margin = np.minimum((upper - lower) / 2, 1.0)
    unevenness = 0.01 * margin * (np.arange(len(lower)) * GOLDEN % 1)
    return np.clip(1.0, lower + margin, upper - margin) + unevenness
