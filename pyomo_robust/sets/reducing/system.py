"""A convex set as constraints, before it is known to be bounded or to have an interior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from pyomo_robust.evaluation.walker import Walker
from pyomo_robust.geometry.inequalities import ConvexRows, Operator
from pyomo_robust.geometry.region import Convex, Piece, Region
from pyomo_robust.numerics.programs import Infeasible
from pyomo_robust.sets.reading.parameters import Parameter

# Relative to the terms that it came from, a number this small is rounding.
NOISE = 1e-13


class NormRow(NamedTuple):
    """‖M s + q‖ ≤ 1 in the norm of this order."""

    M: np.ndarray
    q: np.ndarray
    order: int


@dataclass(frozen=True, eq=False)
class SetSystem:
    """w = center + matrix s, with lower ≤ s ≤ upper, A s ≤ b, E s = e, `cones`, and g(w) ≤ 0.

    The g are the Pyomo expressions `constraints` in `params`. Bounds may be infinite. In a system
    made by `free`, `of_piece` or `common`, s starts with w itself.
    """

    params: tuple[Parameter, ...]
    center: np.ndarray
    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    b: np.ndarray
    E: np.ndarray
    e: np.ndarray
    cones: tuple[NormRow, ...] = ()
    constraints: tuple[NumericValue, ...] = ()

    @property
    def dim(self) -> int:
        """The number of coordinates s."""
        return len(self.lower)

    @property
    def is_curved(self) -> bool:
        """Whether this is more than a polyhedron."""
        return bool(self.constraints) or any(cone.order == 2 for cone in self.cones)

    @property
    def unbounded(self) -> np.ndarray:
        """Which coordinates still lack a bound."""
        return np.isinf(self.lower) | np.isinf(self.upper)

    def convex_rows(self) -> ConvexRows:
        """The `constraints` as functions of s."""
        return ConvexRows(compiled(self.constraints, self.params)[0], self.center, self.matrix)

    def with_rows(self, A: np.ndarray, b: np.ndarray) -> "SetSystem":
        """This system and A s ≤ b."""
        return replace(self, A=np.vstack([self.A, A]), b=np.append(self.b, b))

    def with_equalities(self, E: np.ndarray, e: np.ndarray) -> "SetSystem":
        """This system and E s = e."""
        return replace(self, E=np.vstack([self.E, E]), e=np.append(self.e, e))

    def linear_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows, and each equality as two more."""
        return np.vstack([self.A, self.E, -self.E]), np.r_[self.b, self.e, -self.e]

    def bounds_as_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The finite bounds, as rows of A s ≤ b."""
        identity, sides = np.eye(self.dim), np.concatenate([self.upper, -self.lower])
        finite = np.isfinite(sides)
        return np.vstack([identity, -identity])[finite], sides[finite]

    def substituted(
        self,
        origin: np.ndarray,
        basis: Operator,
        lower: np.ndarray,
        upper: np.ndarray,
        tol: float = 0.0,
    ) -> "SetSystem":
        """The system in z, where s = origin + basis z. The new bounds replace the old ones.

        A constraint that turns constant is dropped. It must hold to within `tol` and rounding.
        """
        A, b = _substituted_rows(self.A, self.b, origin, basis, tol, False)
        E, e = _substituted_rows(self.E, self.e, origin, basis, tol, True)
        cones = []
        for M, q, order in self.cones:
            cone = NormRow(_product(M, basis), q + M @ origin, order)
            noise = NOISE * (np.abs(q) + np.abs(M) @ np.abs(origin)).sum()
            if cone.M.any():
                cones.append(cone)
            elif np.linalg.norm(cone.q, order) > 1 + tol + noise:
                raise Infeasible
        center, matrix = self.center + self.matrix @ origin, _product(self.matrix, basis)
        return SetSystem(
            self.params, center, matrix, lower, upper, A, b, E, e, tuple(cones), self.constraints
        )


def free(params: tuple[Parameter, ...], extra: int = 0) -> SetSystem:
    """The system with no constraints, in the parameters and some extra coordinates."""
    count, dim = len(params), len(params) + extra
    rows, sides, far = np.zeros((0, dim)), np.zeros(0), np.full(dim, np.inf)
    return SetSystem(
        params, np.zeros(count), np.eye(count, dim), -far, far, rows, sides, rows, sides
    )


def compiled(
    constraints: Sequence[NumericValue], params: tuple[Parameter, ...]
) -> tuple[Convex, ...]:
    """The `convex` field of a region with these constraints g(params) ≤ 0."""
    if not constraints:
        return ()
    walker = Walker(params)
    program = walker.compile([(g, 0.0) for g in constraints])
    return (Convex(program, walker.values(), np.arange(len(params))),)


def of_piece(piece: Piece) -> SetSystem:
    """A piece as constraints on w."""
    region, count = piece.region, len(piece.params)
    if not region.dim:
        return replace(free(piece.params), lower=region.lower, upper=region.upper)
    inverse, flat, is_diagonal = _inverse(region)
    extra = inverse.shape[1] - count
    center, reach = np.pad(region.center, (0, extra)), np.full(extra, np.sqrt(region.dim))
    offset = -inverse @ center  # t = inverse s + offset
    cones = [NormRow(inverse[ball], offset[ball], 2) for ball in region.balls]
    cones += [
        NormRow(n.matrix @ inverse, n.matrix @ offset + n.offset, n.order) for n in region.norms
    ]
    system = replace(
        free(piece.params, extra),
        lower=np.append(region.lower, -reach),
        upper=np.append(region.upper, reach),
        cones=tuple(cones),
        constraints=piece.constraints,
    )
    A = region.A.reshape(-1, region.dim)
    system = system.with_rows(A @ inverse, region.b - A @ offset)
    if not is_diagonal:
        rows, sides = inverse[region.box], offset[region.box]
        system = system.with_rows(np.vstack([rows, -rows]), np.append(1 - sides, 1 + sides))
    return system.with_equalities(np.pad(flat, ((0, 0), (0, extra))), flat @ region.center)


def common(systems: Sequence[SetSystem], params: tuple[Parameter, ...]) -> SetSystem:
    """The intersection. Each system constrains only its own parameters."""
    place = {id(item): k for k, item in enumerate(params)}
    result = free(params, sum(system.dim - len(system.params) for system in systems))
    start = len(params)
    for system in systems:
        extra = system.dim - len(system.params)
        index = [*(place[id(item)] for item in system.params), *range(start, start + extra)]
        start += extra
        result.lower[index] = np.maximum(result.lower[index], system.lower)
        result.upper[index] = np.minimum(result.upper[index], system.upper)
        if len(system.b):
            result = result.with_rows(_scattered(system.A, index, result.dim), system.b)
        if len(system.e):
            result = result.with_equalities(_scattered(system.E, index, result.dim), system.e)
        cones = tuple(c._replace(M=_scattered(c.M, index, result.dim)) for c in system.cones)
        result = replace(
            result, cones=result.cones + cones, constraints=result.constraints + system.constraints
        )
    return result


def lifted(system: SetSystem) -> SetSystem:
    """The same set with no 1-norm: |M s + q| ≤ u and Σ u ≤ 1, with u in trailing coordinates."""
    ones = [cone for cone in system.cones if cone.order == 1]
    if not ones:
        return system
    extra = sum(len(cone.q) for cone in ones)
    result = replace(system, cones=tuple(c for c in system.cones if c.order == 2)).substituted(
        np.zeros(system.dim),
        np.eye(system.dim, system.dim + extra),
        np.append(system.lower, np.full(extra, -2.0)),
        np.append(system.upper, np.full(extra, 2.0)),
    )
    start = system.dim
    for M, q, _ in ones:
        u, image = np.eye(len(q), result.dim, start), np.pad(M, ((0, 0), (0, extra)))
        rows = np.vstack([image - u, -image - u, u.sum(axis=0)])
        result = result.with_rows(rows, np.concatenate([-q, q, [1.0]]))
        start += len(q)
    return result


def _scattered(rows: np.ndarray, index: list[int], dim: int) -> np.ndarray:
    result = np.zeros((len(rows), dim))
    result[:, index] = rows
    return result


def _inverse(region: Region) -> tuple[np.ndarray, np.ndarray, bool]:
    """P, F and whether P is diagonal, with t = P (w - center, extra) and F (w - center) = 0.

    The extra coordinates are the directions of t that do not move w.
    """
    M = region.dense
    used = M != 0
    if (used.sum(axis=0) == 1).all() and (used.sum(axis=1) <= 1).all():
        inverse = np.divide(1, M, out=np.zeros_like(M), where=used).T
        return inverse, np.zeros((0, len(M))), True
    moves = used.any(axis=1)
    scale = np.linalg.norm(M[moves], axis=1)
    U, sizes, Vt = np.linalg.svd(M[moves] / scale[:, None])
    rank = int((sizes > NOISE * sizes.max(initial=0)).sum())
    inverse, flat = np.zeros(M.T.shape), np.zeros((len(U) - rank, len(M)))
    inverse[:, moves] = _product(Vt[:rank].T / sizes[:rank], U[:, :rank].T) / scale
    flat[:, moves] = np.where(np.abs(U) > NOISE, U, 0)[:, rank:].T / scale
    return np.hstack([inverse, Vt[rank:].T]), flat, False


def _product(left: np.ndarray, right: Operator) -> np.ndarray:
    """left · right, with exact zeros where its terms cancel."""
    if not (left.size and right.shape[1]):
        return np.zeros((len(left), right.shape[1]))
    result = left @ right
    return np.where(np.abs(result) > NOISE * (np.abs(left) @ abs(right)), result, 0.0)


def _substituted_rows(
    A: np.ndarray, b: np.ndarray, origin: np.ndarray, basis: Operator, tol: float, equal: bool
) -> tuple[np.ndarray, np.ndarray]:
    rows, sides = _product(A, basis), b - A @ origin
    constant = np.abs(rows).max(axis=1, initial=0) <= (NOISE if tol else 0)
    violation = np.abs(sides) if equal else -sides
    if (violation > tol + NOISE * (np.abs(b) + np.abs(A) @ np.abs(origin)))[constant].any():
        raise Infeasible
    return rows[~constant], sides[~constant]
