"""F and its overestimator H on a mesh: the numbers behind `overestimator`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.expr import value

from pyomo_robust.analysis.analyze import as_it_stands
from pyomo_robust.analysis.draws import formulate_uncertain, origin
from pyomo_robust.errors import EvaluationError, RobustModelError, names
from pyomo_robust.families.domain import Domain
from pyomo_robust.families.family import Family
from pyomo_robust.families.overestimator import gap
from pyomo_robust.families.problem import Problem
from pyomo_robust.formulation.problem import Row
from pyomo_robust.lower.cases import cases_at
from pyomo_robust.modeling.annotations import LambdaBar, Leaf, Parameters
from pyomo_robust.modeling.marked import check_lambda_bar
from pyomo_robust.plots.mesh import mesh
from pyomo_robust.search.lambdas import curvature_bounds, needed_at
from pyomo_robust.sets.reading import parameters

MOST_PIECES = 20
PROBES = 16  # points at which the curvature is measured, if it cannot be bounded


@dataclass(frozen=True, eq=False)
class Surface:
    """F and H on one convex piece of the set. `places` has an array for each axis."""

    places: list[np.ndarray]
    F: np.ndarray
    H: np.ndarray


@dataclass(frozen=True, eq=False)
class Heights:
    """One row on its set. `is_estimate` says that λ̄ was measured at a few points only."""

    row: Row
    patches: list[Surface]
    axis_names: list[str]
    lambda_bar: float
    is_estimate: bool


def heights(
    model: BlockData,
    component: Component | ComponentData | None,
    lambda_bar: LambdaBar,
    along: Parameters | None,
) -> Heights:
    """Of several rows (two sides, or an indexed component), that with the largest F."""
    check_lambda_bar(lambda_bar, "plots.overestimator")
    problem = as_it_stands(formulate_uncertain(model, "plots.overestimator"))
    with np.errstate(all="ignore"):
        found = [_on_mesh(problem, *pair, along) for pair in _families(problem, component)]
        family, local, cuts, F = max(found, key=lambda each: np.nanmax(each[3]))
        row = problem.formulation.rows[family.rows[local]]
        chosen = row.lambda_bar if lambda_bar is None else lambda_bar
        if chosen is None or isinstance(chosen, str):
            curvature, is_estimate = _curvature(problem, family, local, row)
        else:
            curvature, is_estimate = float(value(chosen)), False
    patches = [Surface(cut.places, own, own + curvature * cut.gap) for cut, own in zip(cuts, F)]
    return Heights(row, patches, cuts[0].names, curvature, is_estimate)


class _Cut:
    """A mesh on one piece of the set, with its parameter values and its axes."""

    def __init__(self, domain: Domain, row: Row, along: Parameters | None) -> None:
        assert row.pieces
        params, matrix = row.pieces[0].params, domain.given.matrix
        shown = _shown(params, matrix, along, row)
        coordinates = np.unique(matrix[shown].nonzero()[1]).tolist()
        t = mesh(domain.given, coordinates)
        self.shape, t = t.shape[:-1], t.reshape(-1, t.shape[-1])
        self.points = domain.params(np.zeros(len(t), dtype=int), domain.lifted(t))
        self.gap = np.maximum(gap(domain.given, list(t.T)), 0.0).reshape(self.shape)
        self.places = [self.points[:, k].reshape(self.shape) for k in shown]
        self.names = [params[k].name for k in shown]


def _shown(params: tuple[Leaf, ...], matrix: Any, along: Parameters | None, row: Row) -> list[int]:
    """The positions of the parameters on the axes."""
    if along is None and matrix.shape[1] <= 2:
        # A flat set has more parameters than dimensions, and any that span it will do.
        shown: list[int] = []
        dense = matrix.toarray()
        unit = dense / np.maximum(np.abs(dense).max(axis=1, keepdims=True), 1e-300)
        for k in np.flatnonzero(unit.any(axis=1)).tolist():
            if len(shown) < dense.shape[1] and np.linalg.matrix_rank(unit[[*shown, k]]) > len(
                shown
            ):
                shown.append(k)
        if len(shown) == dense.shape[1]:
            return shown
    position = {id(param): k for k, param in enumerate(params)}
    given = () if along is None else parameters.read(parameters.sources(along, "cut"), "cut").items
    if len(given) not in (1, 2) or any(id(param) not in position for param in given):
        raise RobustModelError(
            f"The set of '{row.name}' has {matrix.shape[1]} dimensions, and a picture has room for "
            f"two. Name one or two of {names(params)} in along=, for a cut through its middle."
        )
    shown = [position[id(param)] for param in given]
    if len(np.unique(matrix[shown].nonzero()[1])) != len(shown):
        raise RobustModelError(
            f"In the set of '{row.name}', {names(given)} cannot vary freely while the other "
            "parameters stay in the middle. Name others in along=, or use a ball or a box."
        )
    return shown


def _families(
    problem: Problem, component: Component | ComponentData | None
) -> list[tuple[Family, list[int]]]:
    """The families that hold rows of a component, with the positions of those rows."""
    rows = problem.formulation.rows
    if component is None:
        marked = {id(own): own for own in (r.source.parent_component() for r in rows if r.pieces)}
        if len(marked) != 1:
            raise RobustModelError(
                f"The model has {len(marked)} robust components ({names(list(marked.values()))}). "
                "Pass the one to draw."
            )
        (component,) = marked.values()
    wanted = set(map(id, component.values() if component.is_indexed() else [component]))
    pairs = [
        (family, [j for j, k in enumerate(family.rows) if id(rows[k].source) in wanted])
        for family in problem.families
        if not family.is_nominal
    ]
    if not any(own for _, own in pairs):
        raise RobustModelError(
            f"'{component.name}' is not a robust component of '{problem.formulation.model.name}': "
            "it is not marked, or does not depend on the uncertainty. Pass one that is."
        )
    return [(family, own) for family, own in pairs if own]


def _on_mesh(
    problem: Problem, family: Family, candidates: list[int], along: Parameters | None
) -> tuple[Family, int, list[_Cut], list[np.ndarray]]:
    """The highest of some rows of a family, with its values on each piece."""
    row = problem.formulation.rows[family.rows[candidates[0]]]
    widest = max(domain.given.dim for domain in family.domains)
    domains = [domain for domain in family.domains if domain.given.dim == widest]
    if not widest or len(domains) > MOST_PIECES:
        raise RobustModelError(
            f"The set of '{row.name}' consists of single points, or of more than {MOST_PIECES} "
            "pieces, so there is no curve to draw. Use plots.validation for it."
        )
    cuts, start = [_Cut(domain, row, along) for domain in domains], origin(problem, family)
    outputs = [start.point.sample(cut.points)[:, candidates] for cut in cuts]
    outputs = [np.where(np.isfinite(F), F, np.nan) for F in outputs]
    if np.isnan(np.vstack(outputs)).all():
        raise RobustModelError(f"'{row.name}' is undefined on all of its set. Change the design.")
    best = int(np.nanargmax(np.fmax.reduce(np.vstack(outputs))))
    own = [F[:, best].reshape(cut.shape) for cut, F in zip(cuts, outputs)]
    return family, candidates[best], cuts, own


def _curvature(problem: Problem, family: Family, local: int, row: Row) -> tuple[float, bool]:
    """The λ̄ that interval arithmetic proves, or else the largest that a few points need."""
    try:
        realization = problem.anchor(family, problem.values)
        proved = float(curvature_bounds(problem, realization, np.array([local]))[0])
        if np.isfinite(proved):
            return proved, False
        needed = 0.0
        for domain in family.domains:
            piece, t = domain.sample(PROBES, problem.seed)
            probes = cases_at(realization, domain, np.full(len(t), local), piece, t, strict=True)
            needed = max(needed, float(needed_at(probes).max()))
        return needed, True
    except EvaluationError as error:
        raise RobustModelError(
            f"No curvature is found for '{row.name}': {problem.explain(error)}. Give lambda_bar."
        ) from None
