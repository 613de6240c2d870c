"""Write a program in the form that Clarabel reads: b − Ax in a product of cones.

Each linear row and each bound is one line of A and b. A row with products is a second-order cone,
which has two leading lines and then Fx:

| Row | Cone |
|---|---|
| ‖Fx‖² ≤ r², for a number r | (r, 0, Fx) |
| ‖Fx‖² + c² ≤ (h y)², for a column y ≥ 0, the cone's head | (h y, c, Fx) |
| aᵀx + c + ½‖Fx‖² ≤ 0, a paraboloid | (s + σ/2, s − σ/2, Fx) |

A paraboloid also gets a new column s, and the line aᵀx + c + σs ≤ 0. Any σ > 0 will do.
"""

import numpy as np

from pyomo_robust.numerics.conic import Cones, ConicSolution
from pyomo_robust.numerics.triplets import Triplets, positions, sums
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind, Monomials

_ROUNDING = 1e-11  # eigenvalues of a matrix with unit diagonal count as zero below this
_TIP = 1e-9  # a cone with a smaller radius is at its tip
_LEAST_DEPTH = 1e-6  # of a paraboloid, in the choice of σ
_LEADING = 2  # lines of a cone before Fx


class NotConvex(ValueError):
    """A row is neither convex nor a cone."""

    def __init__(self, row: int) -> None:
        super().__init__(f"Row {row} is not convex.")
        self.row = int(row)


class ConeForm:
    """Minimise ½ xᵀPx + qᵀx with b − Ax in `cones`. Column k of the program is x[k − 1].

    With `near`, the paraboloids are balanced for solutions close to that point.

    Raises:
        NotConvex: A constraint has no cone. The objective is taken to be convex.
    """

    def __init__(self, program: ConicProgram, near: np.ndarray | None = None) -> None:
        terms, bounds, height = program.entries, program.bounds, program.height
        is_goal = program.kinds == Kind.FREE
        in_goal, is_product = is_goal[terms.row], terms.second != ONE
        affine = terms.where(~(in_goal | is_product))
        products = terms.where(is_product & ~in_goal)
        curved = _CurvedRows(program, products, affine, near) if len(products.row) else None
        width = program.width + (curved.new_columns if curved else 0)
        self.P = _hessian(terms.where(in_goal & is_product), width)
        costs = np.where(in_goal & ~is_product, terms.factor, 0.0)
        self.q = sums(terms.first, costs, width)[1:]

        # The rows, and after them the bounds. Of these, the equalities get the first lines.
        is_equality = np.concatenate([program.kinds == Kind.EQUALITY, bounds.is_equality])
        is_inequality = ~is_equality
        is_inequality[:height] &= ~is_goal
        self._norms = curved.rows[curved.is_norm] if curved else np.zeros(0, int)
        is_inequality[self._norms] = False
        equalities, inequalities = is_equality.nonzero()[0], is_inequality.nonzero()[0]
        self._linear, self._count = np.concatenate([equalities, inequalities]), len(is_equality)
        line, lines = positions(self._linear, self._count), len(self._linear)

        parts = [
            (line[affine.row], affine.first, affine.factor),
            (line[height:], bounds.column, bounds.sign),
            *(curved.entries(line, lines) if curved else ()),
        ]
        sizes = curved.sizes if curved else np.zeros(0, int)
        self._tips = lines + curved.tips[curved.is_norm] if curved else self._norms
        self.cones = Cones(len(equalities), len(inequalities), sizes)
        # So far the column ONE holds −b, and a row that is a norm has the line −1.
        rows, columns, data = map(np.concatenate, zip(*parts))
        is_constant, total = columns == ONE, lines + (curved.height if curved else 0)
        self.b = -sums(rows[is_constant] + 1, data[is_constant], total + 1)[1:]
        self.b[line[height:]] = bounds.side
        kept = ~is_constant & (rows >= 0)
        self.A = Triplets(rows[kept], columns[kept] - 1, data[kept], (total, width - 1))

    def multipliers(self, solution: ConicSolution) -> np.ndarray:
        """Those of the program's rows as they were written, and then those of its bounds."""
        found = np.zeros(self._count)
        found[self._linear] = solution.z[: len(self._linear)]
        if len(self._norms):
            # At the tip the squared form has no gradient, and so no multiplier.
            radii = solution.s[self._tips]
            found[self._norms] = solution.z[self._tips] / np.where(radii > _TIP, 2 * radii, np.inf)
        return found


def _hessian(products: Monomials, width: int) -> Triplets:
    """The upper triangle of P."""
    _, first, second, factor = products
    return Triplets(second - 1, first - 1, factor * (1 + (first == second)), (width - 1, width - 1))


class _CurvedRows:
    """The cones of the `rows` that have products. Cone k has `sizes[k]` lines from `tips[k]` on."""

    def __init__(
        self, program: ConicProgram, products: Monomials, affine: Monomials, near: np.ndarray | None
    ) -> None:
        height, self._width = program.height, program.width
        self.rows = rows = np.bincount(products.row).nonzero()[0]
        self._cone = cone = positions(rows, height)
        is_constant = affine.first == ONE
        self._constants = sums(affine.row, affine.factor * is_constant, height)[rows]
        is_sloped = sums(affine.row, ~is_constant, height)[rows] > 0
        is_head = (products.first == products.second) & (products.factor < 0)
        self._heads = heads = products.where(is_head)
        self.is_norm = ~is_sloped & (self._constants <= 0)
        is_wrong = program.kinds[rows] == Kind.EQUALITY
        if len(heads.row):
            products, own = products.where(~is_head), cone[heads.row]
            self.is_norm[own] = True
            is_signed = program.lower[heads.first] >= 0
            is_alone = np.bincount(own)[own] == 1
            is_wrong[own] |= ~(is_signed & is_alone) | is_sloped[own] | (self._constants[own] < 0)
        if np.count_nonzero(is_wrong):
            raise NotConvex(rows[is_wrong][0])

        row, first, second, factor = products
        doubled = Monomials(row, first, second, factor * (2 - self.is_norm)[cone[row]])
        self._F, owners = _square_roots(doubled, program.width)
        self._owners = cone[owners]
        self.sizes = np.bincount(self._owners, minlength=len(rows)) + _LEADING
        self.tips = self.sizes.cumsum() - self.sizes
        self.height = len(owners) + _LEADING * len(rows)
        self._paraboloids = (~self.is_norm).nonzero()[0]
        self.new_columns = len(self._paraboloids)
        self._sigma = np.ones(self.new_columns)
        if near is not None:  # The leading lines cancel, unless σ is about as large as s.
            depths = sums(affine.row, affine.at(near), height)[rows[self._paraboloids]]
            self._sigma = np.sqrt(np.maximum(abs(depths), _LEAST_DEPTH))

    def entries(self, line: np.ndarray, start: int) -> list[tuple[np.ndarray, ...]]:
        """Lines, columns and numbers of (−b, A). `line` is each row's, and `start` the cones'."""
        F, tips, sigma = self._F, start + self.tips, self._sigma
        places = np.arange(F.shape[0]) + (start + _LEADING * (self._owners + 1))
        parts: list[tuple[np.ndarray, ...]] = [(places[F.rows], F.columns, -F.data)]
        if count := self.new_columns:
            top, s = tips[self._paraboloids], np.arange(self._width, self._width + count)
            ones, minus = np.full(count, ONE), np.full(count, -1.0)
            parts += [(line[self.rows[self._paraboloids]], s, sigma), (top, s, minus)]
            parts += [(top + 1, s, minus), (top, ones, sigma / -2), (top + 1, ones, sigma / 2)]
        if count < len(tips):
            heads, constants = self._heads, self._constants[self.is_norm]
            lines = tips[self.is_norm] + (constants > 0)
            parts.append((lines, np.full(len(lines), ONE), -np.sqrt(abs(constants))))
            parts.append((tips[self._cone[heads.row]], heads.first, -np.sqrt(-heads.factor)))
        return parts


def require_convex(terms: Monomials) -> None:
    """Raise `NotConvex`, unless the merged terms of each row add up to a convex function."""
    products = terms.where(terms.second != ONE)
    if len(concave := products.row[(products.first == products.second) & (products.factor < 0)]):
        raise NotConvex(concave[0])
    _square_roots(products, int(terms.first.max(initial=ONE)) + 1)


def _square_roots(products: Monomials, width: int) -> tuple[Triplets, np.ndarray]:
    """F, and the row of each of its lines, in rising order. A row's products are ‖Fx‖² on those.

    No square may have a negative factor.

    Raises:
        NotConvex: The products of some row are not convex.
    """
    products = products.where(products.row.argsort(kind="stable"))
    is_square = products.first == products.second
    if np.count_nonzero(is_square) == len(is_square):
        return _of_squares(products, width), products.row
    # Only columns that meet in a product need dense algebra.
    keys = products.row * width + products.first, products.row * width + products.second
    is_coupled = np.isin(keys[0], np.concatenate([key[~is_square] for key in keys]))
    squares, coupled = products.where(~is_coupled), products.where(is_coupled)
    rows, starts = np.unique(coupled.row, return_index=True)
    blocks = [
        _dense_root(coupled.where(own), width)
        for own in np.split(np.arange(len(coupled.row)), starts[1:])
    ]
    owners = np.concatenate([squares.row, rows.repeat([block.shape[0] for block in blocks])])
    order = owners.argsort(kind="stable")
    F = Triplets.stacked([_of_squares(squares, width), *blocks], width)
    return F.take(order), owners[order]


def _of_squares(squares: Monomials, width: int) -> Triplets:
    count = len(squares.row)
    return Triplets(np.arange(count), squares.first, np.sqrt(squares.factor), (count, width))


def _dense_root(products: Monomials, width: int) -> Triplets:
    """F for the products of one row, from their eigenvalues."""
    columns, places = np.unique(np.append(products.first, products.second), return_inverse=True)
    first, second = places.reshape(2, -1)
    half = Triplets(first, second, products.factor / 2, (len(columns), len(columns))).dense()
    matrix = half + half.T
    # With a unit diagonal, the test does not depend on the variables' units.
    scale = np.sqrt(matrix.diagonal())
    if not scale.all():
        raise NotConvex(products.row[0])
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if eigenvalues[0] < -_ROUNDING * eigenvalues[-1]:
        raise NotConvex(products.row[0])
    keep = eigenvalues > np.finfo(float).eps * len(columns) * eigenvalues[-1]
    F = Triplets.of((vectors[:, keep] * np.sqrt(eigenvalues[keep])).T * scale)
    return Triplets(F.rows, columns[F.columns], F.data, (F.shape[0], width))
