"""Bring a system into unit coordinates: bounded, free of equalities, and not thin."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from pyomo_robust.errors import names
from pyomo_robust.geometry import barrier
from pyomo_robust.geometry.inequalities import ConvexRows
from pyomo_robust.geometry.region import Norm, Piece, Region
from pyomo_robust.geometry.search import spread
from pyomo_robust.geometry.simple import center_and_half, columns, point_region
from pyomo_robust.numerics.programs import Infeasible
from pyomo_robust.sets.reading.parameters import Parameters
from pyomo_robust.sets.reducing import bounding, interior
from pyomo_robust.sets.reducing.system import NormRow, SetSystem, compiled, lifted
from pyomo_robust.sets.reducing.zoom import zoomed
from pyomo_robust.status import time_left

# Past these dimensions a finite bound is not worth two solves to tighten.
TIGHT_POLYHEDRON, TIGHT_CURVED = 40, 12
# Past these, a thin set is left as it lies.
TURNED_POLYHEDRON, TURNED_CURVED = 200, 40
# A set is turned to its own axes if its barrier's Hessian is conditioned worse than this.
THIN = 1e3
SPECK = 1e-5


def pieces_of(systems: list[SetSystem], params: Parameters) -> tuple[Piece, ...]:
    """The pieces of the systems that are not empty. At least one must not be."""
    pieces, nominal = [], params.nominal()
    for system in systems:
        time_left()
        try:
            with np.errstate(all="ignore"):  # far from the set, its functions may overflow
                pieces.append(_reduce(system, nominal))
        except Infeasible:
            continue
        except bounding.Unbounded as error:
            loose = names([item for item, marked in zip(params.items, error.args[0]) if marked])
            raise params.error(
                f"the set is unbounded in {loose}. Add bounds, or intersect it with a Box"
            ) from None
        except interior.NotConvexSet as error:
            raise not_convex(error.args[0], params) from None
        except interior.UndefinedConstraint as error:
            raise params.error(
                f"{_shown(error.args[0])} is undefined where the set was searched. Add "
                "constraints that keep it defined, and put the nominal point in the set"
            ) from None
    if not pieces:
        raise params.error("the set is empty, as no point meets all its constraints. Relax them")
    return tuple(pieces)


def not_convex(constraints: Sequence[NumericValue], params: Parameters) -> Exception:
    """The error for constraints g ≤ 0, of which at least one is not convex."""
    return params.error(
        f"{_shown(constraints)} is not convex. Write it as a convex function ≤ a concave one, "
        "or split the set into a union of convex sets"
    )


def _shown(constraints: Sequence[NumericValue]) -> str:
    return " or ".join(f"'{str(g)[:120]} <= 0'" for g in constraints[:3])


def _reduce(system: SetSystem, nominal: np.ndarray) -> Piece:
    system = bounding.propagated(system)
    limits = _limits(system)
    boxed = _boxed(system, nominal)
    found, inside = _settled(boxed, nominal, is_loose=boxed is not system)
    if boxed.is_curved and found.dim < boxed.dim:
        # Tangents may have been too few to show the set's size. From a point of it, they do.
        closer = _boxed(boxed, found.center + found.matrix @ inside[: found.dim])
        if closer is not boxed:
            found, inside = _settled(closer, nominal, is_loose=True)
    system = found
    if _is_thin(system, inside):
        system, inside = _settled(_turned(system, inside), nominal)
    if not system.matrix.any():
        return Piece(system.params, point_region(np.clip(system.center, *limits)))
    region = _region(system, inside[: system.dim], limits)
    if system.constraints:
        interior.check_convex(system, spread(region, 30, 0, solves=False))
    return Piece(system.params, region, constraints=system.constraints)


def _boxed(system: SetSystem, near: np.ndarray) -> SetSystem:
    system = zoomed(system, _nominal_in(system, near))
    if system.unbounded.any() and not system.is_curved:
        raise bounding.Unbounded(system.matrix[:, system.unbounded].any(axis=1))
    return system


def _settled(
    system: SetSystem, nominal: np.ndarray, is_loose: bool = False
) -> tuple[SetSystem, np.ndarray]:
    """The system in its own bounding box, and the analytic centre of its lifted form.

    Each pass but the last removes a dimension or a constraint, or at least halves a width.
    """
    while True:
        system = _scaled(system, nominal)
        if len(system.e):
            system = bounding.propagated(_eliminated(system))
            continue
        if not (len(system.b) or system.cones or system.constraints):
            if system.unbounded.any():
                raise bounding.Unbounded(system.matrix[:, system.unbounded].any(axis=1))
            return system, np.zeros(system.dim)
        found = _interior_point(system, nominal)
        if isinstance(found, SetSystem):
            system = found
            continue
        tight, is_loose = _tightened(system, found, is_loose), False
        if (tight.upper - tight.lower > (system.upper - system.lower) / 2).all():
            if tight is not system:
                center, half = center_and_half(tight.lower, tight.upper)
                found[: system.dim] = (found[: system.dim] - center) / half
            return _centered(_scaled(tight, nominal), found)
        system = tight


def _interior_point(system: SetSystem, nominal: np.ndarray) -> np.ndarray | SetSystem:
    full = lifted(system)
    guess = _nominal_in(full, nominal) if full.constraints else np.zeros(full.dim)
    return interior.find(full, guess, _resolution(system))


def _centered(system: SetSystem, inside: np.ndarray) -> tuple[SetSystem, np.ndarray]:
    full = lifted(system)
    if len(inside) != full.dim:  # a 1-norm has turned out to be redundant
        inside = _interior_point(system, system.center)  # type: ignore[assignment]
    return system, barrier.center(interior.rows(full), inside)


def _tightened(system: SetSystem, inside: np.ndarray, is_loose: bool) -> SetSystem:
    which = np.ones(system.dim, dtype=bool)
    if not is_loose and system.dim > (TIGHT_CURVED if system.is_curved else TIGHT_POLYHEDRON):
        # Only the coordinates along which the set is a speck in its box.
        rows, steps = interior.rows(lifted(system)), SPECK * np.eye(system.dim, len(inside))
        up, down = (rows.values(inside + step).max(axis=1) for step in (steps, -steps))
        which = system.unbounded | ~((up < 0) | (down < 0))
    if not which.any():
        return system
    if system.is_curved:
        return bounding.by_barrier(system, which, inside)
    tight = bounding.by_linear_programs(system, which)
    if tight.unbounded.any():
        raise bounding.Unbounded(tight.matrix[:, tight.unbounded].any(axis=1))
    return tight


def _scaled(system: SetSystem, nominal: np.ndarray) -> SetSystem:
    """The system with its bounds mapped to ±1, rows of length 1, and nothing that those imply."""
    loose = system.unbounded
    origin, half = center_and_half(*np.where(loose, 0.0, [system.lower, system.upper]))
    lower, upper = -np.ones(system.dim), np.ones(system.dim)
    if loose.any():
        near = np.clip(_nominal_in(system, nominal), system.lower, system.upper)[loose]
        origin[loose], half[loose] = near, np.where(np.abs(near) > 1e-12, np.abs(near), 1.0)
        lower[loose] = (system.lower[loose] - near) / half[loose]
        upper[loose] = (system.upper[loose] - near) / half[loose]
    moving = half > 0
    basis = columns(half) if system.dim > 100 else np.diag(half)[:, moving]
    system = system.substituted(origin, basis, lower[moving], upper[moving])
    return _without_constants(_pruned(system))


def _pruned(system: SetSystem) -> SetSystem:
    lengths, sizes = np.linalg.norm(system.A, axis=1), np.linalg.norm(system.E, axis=1)
    A, b = system.A / lengths[:, None], system.b / lengths
    system = replace(system, A=A, b=b, E=system.E / sizes[:, None], e=system.e / sizes)
    if system.unbounded.any():
        return system
    needed = np.abs(A).sum(axis=1) > b + 1e-14
    cones = (c for c in system.cones if _largest_norm(c) > 1 + 1e-14)
    return replace(system, A=A[needed], b=b[needed], cones=tuple(cones))


def _largest_norm(cone: NormRow) -> np.floating:
    return np.linalg.norm(np.abs(cone.M).sum(axis=1) + np.abs(cone.q), cone.order)


def _without_constants(system: SetSystem) -> SetSystem:
    """Check and drop the convex rows whose parameters are all fixed."""
    if not system.constraints:
        return system
    convex = compiled(system.constraints, system.params)[0]
    outputs, slots = convex.program.incidence()
    constant = np.ones(len(system.constraints), dtype=bool)
    constant[outputs[system.matrix[slots].any(axis=1)]] = False
    if not constant.any():
        return system
    rows = ConvexRows(convex, system.center, np.diag(np.abs(system.center)))
    at = np.zeros(len(system.center))
    blur = 1e-9 * np.nan_to_num(np.abs(rows.jacobian(at)), posinf=0.0).sum(axis=1)
    if not (rows(at)[constant] <= blur[constant]).all():
        raise Infeasible
    return replace(
        system, constraints=tuple(g for g, c in zip(system.constraints, constant) if not c)
    )


def _eliminated(system: SetSystem) -> SetSystem:
    """Solve the equalities for some coordinates, whose bounds become rows on the others."""
    from scipy.linalg import qr, solve_triangular

    Q, R, order = qr(system.E, mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(R)) > interior.FLAT * abs(R[0, 0])).sum())
    solved, rest = order[:rank], order[rank:]
    origin, basis = np.zeros(system.dim), np.eye(system.dim)[:, rest]
    origin[solved] = solve_triangular(R[:rank, :rank], Q[:, :rank].T @ system.e)
    basis[solved] = -solve_triangular(R[:rank, :rank], R[:rank, rank:])
    basis[np.abs(basis) < 1e-14] = 0
    tol = 10 * _resolution(system)
    if np.abs(system.E @ origin - system.e).max() > tol:
        raise Infeasible
    system = replace(system.with_rows(*system.bounds_as_rows()), E=system.E[:0], e=system.e[:0])
    return system.substituted(origin, basis, system.lower[rest], system.upper[rest], tol)


def _is_thin(system: SetSystem, inside: np.ndarray) -> bool:
    limit = TURNED_CURVED if system.is_curved else TURNED_POLYHEDRON
    if not 1 < system.dim <= limit:
        return False
    eigenvalues = np.linalg.eigvalsh(_shape(system, inside))
    return bool(eigenvalues[-1] > THIN * eigenvalues[0])


def _turned(system: SetSystem, inside: np.ndarray) -> SetSystem:
    axes = np.linalg.eigh(_shape(system, inside))[1]
    reach = np.abs(axes).sum(axis=0)
    system = system.with_rows(*system.bounds_as_rows())
    turned = system.substituted(np.zeros(system.dim), axes, -reach, reach)
    every = np.ones(system.dim, dtype=bool)
    if not turned.is_curved:
        return bounding.by_linear_programs(turned, every)
    inside = np.append(inside[: system.dim] @ axes, inside[system.dim :])
    return bounding.by_barrier(turned, every, inside)


def _shape(system: SetSystem, inside: np.ndarray) -> np.ndarray:
    """The barrier's Hessian, with the coordinates of the 1-norms minimised out."""
    H, k = barrier.hessian(interior.rows(lifted(system)), inside), system.dim
    return H[:k, :k] - H[:k, k:] @ np.linalg.solve(H[k:, k:], H[k:, :k])


def _region(system: SetSystem, inside: np.ndarray, limits: tuple[np.ndarray, np.ndarray]) -> Region:
    balls: list[np.ndarray] = []
    norms = []
    for cone in system.cones:
        ball = _as_ball(cone)
        if ball is not None and not any(np.isin(ball, other).any() for other in balls):
            balls.append(ball)
        else:
            norms.append(Norm(sparse.csr_array(cone.M), cone.q, cone.order))
    lower, upper = _limits(system)
    return Region(
        system.center,
        sparse.csr_array(system.matrix),
        np.clip(lower, *limits),
        np.clip(upper, *limits),
        inside,
        tuple(balls),
        system.A,
        system.b,
        tuple(norms),
        compiled(system.constraints, system.params),
    )


def _as_ball(cone: NormRow) -> np.ndarray | None:
    """The coordinates, if the cone is just the unit ball in them."""
    index = np.flatnonzero(cone.M.any(axis=0))
    if cone.order != 2 or np.abs(cone.q).max() > 1e-13:
        return None
    M = cone.M[:, index]
    return index if np.abs(M.T @ M - np.eye(len(index))).max() <= 1e-13 else None


def _limits(system: SetSystem) -> tuple[np.ndarray, np.ndarray]:
    """The bounds on w that those on s give."""
    M = system.matrix
    low = np.where(M > 0, system.lower, np.where(M < 0, system.upper, 0.0))
    high = np.where(M > 0, system.upper, np.where(M < 0, system.lower, 0.0))
    return system.center + (M * low).sum(axis=1), system.center + (M * high).sum(axis=1)


def _nominal_in(system: SetSystem, nominal: np.ndarray) -> np.ndarray:
    """The s that comes nearest to the nominal point."""
    scale = np.abs(system.matrix).max(axis=1, initial=0)
    moves = scale > 0
    target = (nominal - system.center)[moves] / scale[moves]
    return np.linalg.lstsq(system.matrix[moves] / scale[moves, None], target, rcond=None)[0]


def _rounding(system: SetSystem) -> float:
    """An ulp of w, in units of s. It is large for a narrow set that is far from zero."""
    reach = np.abs(system.matrix).sum(axis=1)
    ratios = np.abs(system.center)[reach > 0] / reach[reach > 0]
    return float(min(bounding.EPS * ratios.max(initial=0), 1e-5))


def _resolution(system: SetSystem) -> float:
    """By how much constraints may miss each other, in units of s, and still touch."""
    return 10 * interior.FLAT + 16 * _rounding(system)
