"""Find a point inside a system, or else the equalities that make it flat."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from pyomo_robust.geometry import barrier
from pyomo_robust.numerics.programs import Infeasible, LinearProgram
from pyomo_robust.sets.reducing.system import SetSystem

# A set that is thinner than this share of its extent is flat.
FLAT = 1e-10
# Stands in for a missing bound, in units of the nominal value.
FAR = 1e18


class NotConvexSet(Exception):
    """One of the constraints in the argument is not convex."""


class UndefinedConstraint(Exception):
    """One of the constraints in the argument has no value where the search needs one."""


def rows(system: SetSystem) -> barrier.Rows:
    """All inequalities of a system without 1-norms: the linear ones, cones, then convex rows."""
    A, b = _linear(system)
    curved = curved_rows(system)
    return barrier.Rows(
        lambda s: np.concatenate([s @ A.T - b, curved.values(s)], axis=-1),
        lambda s: np.vstack([A, curved.jacobian(s)]),
        lambda s, weights: curved.curvature(s, weights[len(b) :]),
    )


def curved_rows(system: SetSystem) -> barrier.Rows:
    """‖M s + q‖² - 1 for each 2-norm, then the convex rows."""
    cones = [cone for cone in system.cones if cone.order == 2]
    convex = system.convex_rows() if system.constraints else None
    grams = cache(lambda: [2 * M.T @ M for M, _, _ in cones])

    def values(s: np.ndarray) -> np.ndarray:
        squares = [((s @ M.T + q) ** 2).sum(axis=-1, keepdims=True) - 1 for M, q, _ in cones]
        return np.concatenate([s[..., :0], *squares, *([convex(s)] if convex else [])], axis=-1)

    def jacobian(s: np.ndarray) -> np.ndarray:
        slopes = [2 * (M @ s + q) @ M for M, q, _ in cones]
        return np.vstack(
            [np.zeros((0, len(s))), *slopes, *([convex.jacobian(s)] if convex else [])]
        )

    def curvature(s: np.ndarray, weights: np.ndarray) -> np.ndarray:
        total = sum((w * gram for w, gram in zip(weights, grams())), np.zeros((len(s),) * 2))
        return total + convex.hessian(s, weights[len(cones) :]) if convex else total

    return barrier.Rows(values, jacobian, curvature)


def find(system: SetSystem, guess: np.ndarray, tol: float) -> np.ndarray | SetSystem:
    """An interior point; or, if there is none, the same set with more equalities.

    The system has no equalities and no 1-norms. It is empty if it misses by more than `tol`.
    """
    found = _in_polyhedron(system, tol)
    if isinstance(found, SetSystem) or not system.is_curved:
        return found
    all_rows, linear = rows(system), len(_linear(system)[1])
    for start in _starts(found, guess):
        values = all_rows.values(start)
        defined = np.isfinite(values).all() and np.isfinite(all_rows.jacobian(start)).all()
        if defined and (values[:linear] < -FLAT / 2).all():
            return _in_curved(system, all_rows, linear, start, tol)
    raise UndefinedConstraint(system.constraints)


def check_convex(system: SetSystem, points: np.ndarray) -> None:
    """Raise if a convex row curves the wrong way at one of these points."""
    if not system.constraints:
        return
    convex = system.convex_rows()
    for s in points:
        slopes = np.abs(convex.jacobian(s)).sum(axis=1)
        for g, weights, slope in zip(system.constraints, np.eye(convex.size), slopes):
            hessian = convex.hessian(s, weights)
            if np.isfinite(hessian).all():
                eigenvalues = np.linalg.eigvalsh(hessian)
                if eigenvalues[0] < -1e-8 * (abs(eigenvalues[-1]) + slope):
                    raise NotConvexSet([g])


def check_connected(system: SetSystem, all_rows: barrier.Rows, inside: np.ndarray) -> None:
    """Raise if a ray from an interior point leaves the set and comes back."""
    if not system.constraints:
        return
    dim = len(inside)
    rays = np.vstack([np.eye(dim)[:8], np.random.default_rng(0).standard_normal((8, dim))])
    rays /= np.sqrt(np.abs(np.diag(barrier.hessian(all_rows, inside))) + 1e-300)
    steps = np.geomspace(0.1, 1e4, 200)[:, None]
    for ray in np.vstack([rays, -rays]):
        within = all_rows.values(inside + steps * ray).max(axis=1) < 0
        if (within[1:] & ~within[:-1]).any():
            raise NotConvexSet(system.constraints)


def _linear(system: SetSystem) -> tuple[np.ndarray, np.ndarray]:
    """The bounds and the rows, each of length 1."""
    boxed = replace(
        system, lower=np.maximum(system.lower, -FAR), upper=np.minimum(system.upper, FAR)
    )
    both = boxed.with_rows(*boxed.bounds_as_rows())
    lengths = np.linalg.norm(both.A, axis=1)
    return both.A / lengths[:, None], both.b / lengths


def _in_polyhedron(system: SetSystem, tol: float) -> np.ndarray | SetSystem:
    """The centre of the largest ball. If that has no size, its multipliers mark the tight rows."""
    A, b = _linear(system)
    A, b = A[b < FAR / 2], b[b < FAR / 2]
    if (b > 1e-3).all():
        return np.zeros(system.dim)
    far = np.full(system.dim, np.inf)
    program = LinearProgram(
        np.column_stack([A, np.ones(len(b))]), b, np.append(-far, -np.inf), np.append(far, 1.0)
    )
    optimum = program.maximize(np.eye(1, system.dim + 1, system.dim)[0])
    if optimum is None or optimum.x[-1] < -tol:
        raise Infeasible
    s = optimum.x[:-1]
    if (b - A @ s).min() > FLAT:
        return s
    tight = optimum.multipliers > 1e-9 * optimum.multipliers.max()
    return system.with_equalities(A[tight], b[tight])


def _starts(inside: np.ndarray, guess: np.ndarray) -> Iterator[np.ndarray]:
    """Points to try in turn, since a convex row may be undefined in much of the polyhedron."""
    yield guess
    yield inside
    for share in (0.01, 0.5):
        yield guess + share * (inside - guess)
    rng = np.random.default_rng(0)
    for size in np.tile(np.geomspace(1e-3, 1e3, 13), 10):
        step = size * rng.standard_normal(len(inside))
        yield inside + np.abs(step)
        yield inside + step


def _in_curved(
    system: SetSystem, all_rows: barrier.Rows, linear: int, s: np.ndarray, tol: float
) -> np.ndarray | SetSystem:
    """Maximise the margin of the curved rows, in units that make it a distance."""
    units = _units(all_rows, linear, s)
    if (all_rows.values(s) < -1e-3 * units).all():
        return s
    check_convex(system, s[None])
    for _ in range(12):
        s, margin, weights = _widest_margin(all_rows, s, units)
        previous, units = units, _units(all_rows, linear, s)
        if (all_rows.values(s) < -FLAT * units).all():
            return s
        # Units taken far from a small set say nothing about its size.
        if margin < -tol or (units >= previous / 10).all():
            break
    check_convex(system, s[None])
    if margin < -tol:
        raise Infeasible
    return _pinned(system, s, weights[linear:] > 1e-4 * weights[linear:].max())


def _units(all_rows: barrier.Rows, linear: int, s: np.ndarray) -> np.ndarray:
    units = np.abs(all_rows.values(s)) + np.linalg.norm(all_rows.jacobian(s), axis=1)
    units[units == 0] = 1
    units[:linear] = 0
    return units


def _widest_margin(
    all_rows: barrier.Rows, s: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """max m with B(s) + m · units ≤ 0: the point, a bound on m, and the multipliers."""
    widened = barrier.Rows(
        lambda x: all_rows.values(x[:-1]) + x[-1] * units,
        lambda x: np.column_stack([all_rows.jacobian(x[:-1]), units]),
        lambda x, weights: np.pad(all_rows.curvature(x[:-1], weights), (0, 1)),
    )
    c = np.eye(1, len(s) + 1, len(s))[0]
    x, gap = barrier.maximize(widened, np.append(s, -2.0), c, 1e-13, enough=1e-3)
    return x[:-1], x[-1] + gap, units / -widened.values(x)


def _pinned(system: SetSystem, s: np.ndarray, tight: np.ndarray) -> SetSystem:
    """A convex function that is constant on the set has no slope and no curvature along it."""
    on_cones, on_rows = tight[: len(system.cones)], tight[len(system.cones) :]
    normals = [cone.M for cone, pinned in zip(system.cones, on_cones) if pinned]
    if on_rows.any():
        convex = system.convex_rows()
        for k in np.flatnonzero(on_rows):
            normals += [convex.jacobian(s)[k : k + 1], convex.hessian(s, np.eye(convex.size)[k])]
    E = np.vstack(normals)
    E = E[E.any(axis=1)]
    return replace(
        system.with_equalities(E, E @ s),
        cones=tuple(cone for cone, pinned in zip(system.cones, on_cones) if not pinned),
        constraints=tuple(g for g, pinned in zip(system.constraints, on_rows) if not pinned),
    )
