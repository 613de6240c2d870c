"""Join and scale pieces."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pyomo.core.expr.visitor import replace_expressions
from scipy import sparse

from pyomo_robust.geometry import point
from pyomo_robust.geometry.inequalities import widened
from pyomo_robust.geometry.region import Norm, Piece, Region
from pyomo_robust.geometry.simple import center_and_half, placed, point_region
from pyomo_robust.sets import limits
from pyomo_robust.sets.reading.parameters import Parameter
from pyomo_robust.sets.reducing.system import compiled


def joined(pieces: Sequence[Piece], params: tuple[Parameter, ...], order: np.ndarray) -> Piece:
    """The product of pieces. Parameter k of `params` is number `order[k]` of theirs, in a row."""
    constraints = tuple(g for piece in pieces for g in piece.constraints)
    region = _product([piece.region for piece in pieces], order)
    if constraints:
        region = replace(region, convex=compiled(constraints, params))
    if all(piece.shift is None for piece in pieces):
        return Piece(params, region, constraints=constraints)
    shift = [s for piece in pieces for s in piece.shift or [0.0] * len(piece.params)]
    stretch = [s for piece in pieces for s in piece.stretch or [1.0] * len(piece.params)]
    moves = tuple(shift[k] for k in order), tuple(stretch[k] for k in order)
    return Piece(params, region, *moves, constraints)


def middle(piece: Piece) -> np.ndarray:
    """The centre of a piece's region: of symmetry if it has one, or else the analytic centre."""
    return point(piece.region, piece.region.inside)


def scaled(piece: Piece, factor: float, about: np.ndarray) -> Piece:
    """The points `about + factor * (w - about)`. A part that moves is scaled about its shift."""
    factors = np.full(len(piece.params), factor)
    if piece.shift is not None and piece.stretch is not None:
        pairs = list(zip(piece.shift, piece.stretch))
        still = [
            isinstance(a, float) and isinstance(b, float) and (a, b) == (0, 1) for a, b in pairs
        ]
        stretch = tuple(b if fixed else factor * b for (_, b), fixed in zip(pairs, still))
        piece, factors = replace(piece, stretch=stretch), np.where(still, factor, 1.0)
    if not factor:
        return replace(piece, region=point_region(about), constraints=())
    if not piece.region.dim:
        return replace(piece, region=point_region(about + factors * (piece.region.center - about)))
    back = {id(w): c + (w - c) / factor for w, c in zip(piece.params, about.tolist())}
    constraints = tuple(replace_expressions(g, back) for g in piece.constraints)
    region = _reaching(placed(piece.region, about - factors * about, factors))
    region = replace(region, convex=compiled(constraints, piece.params))
    return replace(piece, region=region, constraints=constraints)


def _reaching(region: Region) -> Region:
    """The region, with t = ±1 at its bounds again after rounding if it is a box."""
    matrix = region.matrix
    counts = np.diff(matrix.indptr)
    if region.balls or not region.is_simple or matrix.nnz != region.dim or counts.max() > 1:
        return region
    half = center_and_half(region.lower, region.upper, region.center)[1][counts == 1]
    entries = (np.copysign(half, matrix.data), matrix.indices, matrix.indptr)
    return replace(region, matrix=sparse.csr_array(entries, shape=matrix.shape))


def _product(regions: list[Region], order: np.ndarray) -> Region:
    center = np.concatenate([region.center for region in regions])[order]
    starts = np.cumsum([0, *(region.dim for region in regions)]).tolist()
    dim = starts[-1]
    if not dim:
        return point_region(center)
    placed_at = list(zip(regions, starts))
    counts = np.concatenate([[0], *(np.diff(region.matrix.indptr) for region in regions)])
    entries = np.concatenate([region.matrix.data for region in regions])
    index = np.concatenate([region.matrix.indices + start for region, start in placed_at])
    matrix = sparse.csr_array((entries, index, np.cumsum(counts)), shape=(len(order), dim))
    b = np.concatenate([region.b for region in regions])
    limits.require(len(b) * dim, limits.ENTRIES, "entries (rows times parameters)", "A product")
    rows = [region.A.reshape(len(region.b), region.dim) for region in regions]
    return Region(
        center,
        matrix if (np.diff(order) > 0).all() else matrix[order],
        np.concatenate([region.lower for region in regions])[order],
        np.concatenate([region.upper for region in regions])[order],
        np.concatenate([region.inside for region in regions]),
        tuple(ball + start for region, start in placed_at for ball in region.balls),
        sparse.block_diag(rows).toarray() if len(b) else np.zeros((0, dim)),
        b,
        tuple(
            Norm(widened(norm.matrix, start, dim - start - region.dim), norm.offset, norm.order)
            for region, start in placed_at
            for norm in region.norms
        ),
    )
