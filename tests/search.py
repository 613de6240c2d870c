"""A search for the worst case of a reference problem, which shares no code with the solver.

It evaluates the problem's formulas with NumPy on a dense grid, and climbs from the best points
with SciPy. The decisions `x` are a sequence of numbers, or the model's `m.x`.
"""

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from pyomo_robust.examples.sip import Box

POINTS = 2**15
CLIMBS = 24


def worst_violation(problem, x):
    """The largest excess of any constraint or bound; at most 0 if x is robustly feasible."""
    x = _decisions(x)
    excesses = [_maximum(problem, x, formula) for formula in problem.robust]
    excesses += [formula(x, None, None, np) for formula in problem.plain]
    for k, (lower, upper) in problem.bounds.items():
        excesses += [] if lower is None else [lower - x[k]]
        excesses += [] if upper is None else [x[k] - upper]
    return float(np.max(excesses, initial=-np.inf))


def worst_objective(problem, x):
    """The largest value of the objective on the set."""
    x = _decisions(x)
    if problem.worst_case:
        return _maximum(problem, x, problem.objective)
    return float(problem.objective(x, None, None, np))


def _decisions(x):
    numbers = [variable.value for variable in x.values()] if hasattr(x, "is_indexed") else x
    return dict(enumerate(map(float, numbers), 1))


def _maximum(problem, x, formula):
    """NaN if the formula is undefined at a point of the grid."""
    region, size = problem.set.at(x), len(problem.nominal)

    def values(points):
        w = dict(enumerate(_into(region, points).T, 1))
        return formula(x, w, _states(problem, x, w), np) + np.zeros(len(points))

    points = _grid(size)
    with np.errstate(over="ignore"):
        heights = values(points)
        peaks = [_climb(values, start) for start in _best_apart(points, heights)]
    return float(np.max([heights.max(), *peaks]))


def _into(region, points):
    """Map the cube [−1, 1]ⁿ onto the set, so that climbing needs only bounds."""
    if isinstance(region, Box):
        lower, upper = np.array(region.lower, float), np.array(region.upper, float)
        return np.clip(lower + (upper - lower) * (points + 1) / 2, lower, upper)
    # The ball of radius 1/2 fills the set, and the rest of the cube lands on its surface.
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    return np.array(region.center) + region.radius * points / np.maximum(lengths, 0.5)


def _states(problem, x, w):
    if not problem.equations:
        return {}
    (equation,), (start,) = problem.equations, problem.state_start  # no problem has more
    guess = np.full(len(w[1]), float(start))
    return {1: optimize.newton(lambda y: equation(x, w, {1: y}, np), guess, tol=1e-11)}


def _grid(size):
    if size > 3:
        # Stretched and clipped, so that faces and corners get their share.
        return np.clip(3 * qmc.Sobol(size, seed=0).random(POINTS) - 1.5, -1, 1)
    axis = np.linspace(-1, 1, int(POINTS ** (1 / size)) | 1)
    return np.stack(np.meshgrid(*[axis] * size), axis=-1).reshape(-1, size)


def _best_apart(points, heights):
    """The highest points, no two of them close, so that they lie on different hills."""
    candidates = points[np.argsort(-heights)[: POINTS // 8]]
    apart = 0.02 if points.shape[1] == 1 else 0.1
    starts = []
    while len(candidates) and len(starts) < CLIMBS:
        starts.append(candidates[0])
        candidates = candidates[abs(candidates - candidates[0]).max(axis=1) > apart]
    return starts


def _climb(values, start):
    steps = 1e-6 * np.eye(len(start))

    def depth(point):
        ahead, behind = np.minimum(point + steps, 1), np.maximum(point - steps, -1)
        heights = values(np.vstack([point, ahead, behind]))
        rises = np.subtract(*heights[1:].reshape(2, -1))
        return -heights[0], -rises / (ahead - behind).diagonal()

    bounds, options = [(-1, 1)] * len(start), {"ftol": 1e-14, "maxiter": 60}
    end = optimize.minimize(depth, start, jac=True, method="SLSQP", bounds=bounds, options=options)
    return -depth(np.clip(end.x, -1, 1))[0]
