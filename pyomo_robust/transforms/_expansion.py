"""The worst case of a row's first-order expansion: F + σ(∇F), which is exact if F is affine."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from pyomo.core.base import Block, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.set import Any as AnyIndex

from pyomo_robust.counterpart.restrictions import is_conic
from pyomo_robust.counterpart.support import Slopes, add_support
from pyomo_robust.errors import RobustModelError
from pyomo_robust.modeling.annotations import Expr
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind
from pyomo_robust.subsolvers.conic.writer import write
from pyomo_robust.transforms._places import Place, add_equations
from pyomo_robust.transforms._rewriting import Rewriting
from pyomo_robust.transforms._symbolic import Gradient, is_number, times, total

MOST_DERIVATIVES = 2_000_000  # new variables for one piece


def expand(
    rewriting: Rewriting, place: Place, t: np.ndarray, margins: Sequence[Expr], adjoints: bool
) -> None:
    """Impose each row's expansion about the unit coordinates t, plus its margin.

    Adjoint equations multiply variables, so they are used only where `adjoints` allows it.
    """
    if not is_conic(place.piece.region):
        raise RobustModelError(
            f"The ConvexSet of '{place.F.rows[0].name}' has a constraint that is neither linear "
            "nor quadratic, so it has no conic counterpart. Solve the model with "
            "SolverFactory('scbp'), or enclose the set in an Ellipsoid or a Polytope."
        )
    leaves = place.leaves_at(t.tolist(), rewriting.leaves)
    place = place.moved_by(place.params)
    is_nominal = all(
        is_number(leaves[slot]) and abs(leaves[slot] - param.value) <= 1e-15 * abs(param.value)
        for slot, param in zip(place.params, place.piece.params)
    )
    shared = _new_piece(rewriting.block) if place.h.rows else None
    if not is_nominal:
        place.copy_states(shared, leaves)
    elif place.piece.region.is_simple:
        rewriting.nominal_is_covered.update(row.source for row in place.F.rows)

    place = place.moved_by(place.varying)
    blocks = [rewriting.block_for(row) for row in place.F.rows]
    by = np.r_[place.varying, place.states]
    slopes = place.F.gradients(leaves, by)
    if place.h.rows:
        h = place.h.gradients(leaves, by)
        if adjoints and len(blocks) < len(place.varying):
            _check_size(place, len(blocks) * len(h))
            slopes = [_by_adjoints(place, block, F, h) for block, F in zip(blocks, slopes)]
        else:
            slopes = _by_sensitivities(place, shared, slopes, h)
    position = {slot: k for k, slot in enumerate(place.params.tolist())}
    values = place.F.expressions(leaves)
    for row, block, value, slope, margin in zip(place.F.rows, blocks, values, slopes, margins):
        by_param = {position[slot]: entry for slot, entry in slope.items()}
        rewriting.impose(row, block, total([value, _support(place, block, by_param, t), margin]))


def _new_piece(block: BlockData) -> BlockData:
    if block.component("piece") is None:
        block.piece = Block(AnyIndex)
    return block.piece[len(block.piece) + 1]


def _check_size(place: Place, count: int) -> None:
    if count > MOST_DERIVATIVES:
        raise RobustModelError(
            f"The derivatives of the states behind '{place.F.rows[0].name}' need over {count:,} "
            f"variables, and the limit is {MOST_DERIVATIVES:,}. Use SolverFactory('scbp')."
        )


def _by_sensitivities(
    place: Place, block: BlockData, F: list[Gradient], h: list[Gradient]
) -> list[Gradient]:
    """∇F = F_w + F_y dy, where h_y dy + h_w = 0. Only entries of dy that can be nonzero exist."""
    formulation, leaves = place.formulation, place.formulation.walker.leaves
    pairs: list[tuple[int, int]] = []
    for param in place.varying.tolist():
        moved = formulation.dependence.states[formulation.dependence.moving(np.array([param]))]
        pairs += [(state, param) for state in np.intersect1d(moved, place.states).tolist()]
        _check_size(place, len(pairs))
    name = {slot: leaves[slot].name for slot in np.r_[place.varying, place.states].tolist()}
    block.dy = Var([(name[state], name[param]) for state, param in pairs], initialize=0.0)
    rates: dict[int, Gradient] = {param: {param: 1} for param in place.varying.tolist()}
    for state, param in pairs:
        rates.setdefault(state, {})[param] = block.dy[name[state], name[param]]

    def chained(gradient: Gradient) -> Gradient:
        terms = defaultdict(list)
        for slot, entry in gradient.items():
            for param, rate in rates[slot].items():
                terms[param].append(times(entry, rate))
        return {param: total(each) for param, each in terms.items()}

    add_equations(block, "sensitivity", [body for each in h for body in chained(each).values()])
    return [chained(each) for each in F]


def _by_adjoints(place: Place, block: BlockData, F: Gradient, h: list[Gradient]) -> Gradient:
    """∇F = F_w + μᵀh_w, where F_y + μᵀh_y = 0."""
    states = place.states.tolist()
    if F.keys().isdisjoint(states):
        return F
    block.mu = Var(range(len(h)), initialize=0.0)
    terms = defaultdict(list, {slot: [entry] for slot, entry in F.items()})
    for mu, gradient in zip(block.mu.values(), h):
        for slot, entry in gradient.items():
            terms[slot].append(times(entry, mu))
    add_equations(block, "adjoint", [total(terms.pop(state)) for state in states])
    return {slot: total(each) for slot, each in terms.items()}


def _support(place: Place, block: BlockData, slope: Gradient, t: np.ndarray) -> Expr:
    """The most that the slope gains from t, within the piece. It is given by parameter."""
    piece = place.piece
    entries = [times(g, piece.stretch[k]) if piece.stretch else g for k, g in slope.items()]
    if not entries:
        return 0
    program = ConicProgram()
    gain = program.add_rows("gain", 1, Kind.FREE)
    atoms = program.add_columns("slope", len(entries))
    columns = np.where([is_number(entry) for entry in entries], ONE, atoms)
    factors = np.array([entry if is_number(entry) else 1.0 for entry in entries])
    matrix = piece.region.matrix[list(slope)].tocoo()
    columns, factors = columns[matrix.row], factors[matrix.row] * matrix.data
    program.add(gain, columns, -factors * t[matrix.col])
    rows = np.full(len(columns), gain[0])
    add_support(program, Slopes(rows, matrix.col.astype(int), columns, factors), [piece.region])
    written = write(program, block, dict(zip(atoms.tolist(), entries)))
    # At the tip of a cone its constraint has no gradient, so a solver starts inside.
    for column in range(1 + len(entries), program.width):
        written.columns[column].set_value(float(program.lower[column] == 0))
    return written.rows[gain[0]]
