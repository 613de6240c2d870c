"""`validate`: a Monte Carlo test of a design as it stands."""

from concurrent.futures import Executor
from contextlib import suppress
from numbers import Real

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_robust.analysis.analyze import as_it_stands
from pyomo_robust.analysis.draws import check_count, draw, formulate_uncertain, origin
from pyomo_robust.analysis.progress import check_executor, mapped
from pyomo_robust.analysis.validation import Sampled, Validation
from pyomo_robust.errors import EvaluationError, RobustModelError
from pyomo_robust.evaluation.system import Point
from pyomo_robust.families.family import Family
from pyomo_robust.families.realization import Realization
from pyomo_robust.formulation.checks import logger, warn_of_unmarked
from pyomo_robust.numerics.context import numerics
from pyomo_robust.search.verification import row_tolerance

MOST_NUMBERS = 200_000_000  # samples, times the rows and parameters that are kept for each
TASK_WORK = 10_000_000  # operations in one batch
TASK_SAMPLES = 10_000


def validate(
    model: BlockData,
    samples: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    feasibility_tol: float = 1e-6,
    progress: bool | None = None,
) -> Validation:
    """Try the decisions as they stand at random points of the sets, without changing the model.

    A sample is one uniform draw from each set. The states are solved for it, and adjustable
    variables follow the rules of the last solve. A sample at which the states or a constraint have
    no value counts as a violation.

    Args:
        model: A model with robust components, whose decisions have values.
        samples: The number of draws.
        seed: Of the draws.
        executor: Shares out the batches. The answer is the same as without it.
        feasibility_tol: The value that still counts as satisfied, as for the solver. It shrinks
            for a constraint with very small terms.
        progress: Whether to show a bar. By default it appears after two seconds.

    Raises:
        RobustModelError: The model has no set, a decision has no value, or the states cannot be
            found at the nominal point.
    """
    _check(samples, seed, executor, feasibility_tol)
    formulation = formulate_uncertain(model, "validate")
    warn_of_unmarked(formulation)
    problem, rng = as_it_stands(formulation, seed), np.random.default_rng(seed)
    families = [family for family in problem.families if not family.is_nominal]
    _check_size(model, families, samples)
    with numerics():
        realizations = [origin(problem, family) for family in families]
        points = [draw(family.domains, samples, rng) for family in families]
        tasks = [
            (realization.point, _batches(realization.point, own))
            for realization, own in zip(realizations, points)
        ]
        outputs = map(np.vstack, mapped(_evaluate, tasks, executor, progress, "validate"))
        parts = []
        for family, realization, own, F in zip(families, realizations, points, outputs):
            rows = [formulation.rows[k] for k in family.rows]
            parts.append(Sampled(rows, own, F, _tolerances(realization, own, F, feasibility_tol)))
    report = Validation(parts, int(samples), formulation.sense)
    if report.failures:
        logger.warning(report.failure_message())
    return report


def _check(samples: object, seed: object, executor: object, feasibility_tol: object) -> None:
    check_count(samples, 1, "samples", "validate")
    check_count(seed, 0, "seed", "validate")
    check_executor(executor, "validate")
    if not (isinstance(feasibility_tol, Real) and 0 <= float(feasibility_tol) < np.inf):
        raise ValueError(
            f"validate has feasibility_tol={feasibility_tol!r}. Give a finite number ≥ 0."
        )


def _check_size(model: BlockData, families: list[Family], samples: int) -> None:
    width = sum(len(family.rows) + len(family.system.inputs) for family in families)
    if int(samples) * max(width, 1) > MOST_NUMBERS:
        raise RobustModelError(
            f"The model '{model.name}' has {width:,} robust rows and parameters, so validate can "
            f"keep {MOST_NUMBERS // max(width, 1):,} samples, not {samples:,}. Make several calls "
            "with different seeds."
        )


def _batches(start: Point, points: np.ndarray) -> list[np.ndarray]:
    """The split depends on the model alone, so that an executor cannot change a digit."""
    size = int(np.clip(TASK_WORK // max(start.system.work, 1), 1, TASK_SAMPLES))
    return [points[k : k + size] for k in range(0, len(points), size)]


def _evaluate(start: Point, points: np.ndarray) -> np.ndarray:
    F = start.sample(points)
    return np.where(np.isfinite(F), F, np.nan)


def _tolerances(
    realization: Realization, points: np.ndarray, F: np.ndarray, tolerance: float
) -> np.ndarray:
    """As in the solver, a row whose terms are all tiny has a tolerance to match."""
    size = np.fmax.reduce(np.abs(F))
    if ((F > 0) & (F <= tolerance)).any():
        realizations = [realization]
        with suppress(EvaluationError):  # in the middle of the set, all terms may vanish
            realizations.append(realization.moved(realization.x, points[0]))
        size = size + sum(each.sizes + each.behind for each in realizations)
    return np.fmin(row_tolerance(tolerance, size), tolerance)
