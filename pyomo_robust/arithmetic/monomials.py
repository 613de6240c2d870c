"""Polynomials in `dim` variables, as arrays of coefficients ordered by degree.

A block is the part of one degree. It is bounded by Σ |c| on the cube [-1, 1]^dim, and by Bombieri's
norm √(Σ c² α! / d!) on the unit ball. Neither norm of a product exceeds the product of the norms.
The norms bound rounding errors. On a ball a block's values have a tighter bound, its peak.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from math import comb, factorial

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv

FEW_PRODUCTS = 30_000  # up to here the number of NumPy calls is the cost, and not the arithmetic
CACHE = 120_000  # the numbers that are multiplied at once, so that they stay in the cache
MANY_PRODUCTS = 8_000  # below, a higher order is a cheaper gain than a tighter bound on the tails
UNDERFLOW = 1e-150  # a coefficient this small is lost when it is squared


def count(dim: int, order: int) -> int:
    """The number of monomials up to this degree."""
    return comb(dim + order, order) if order >= 0 else 0


@lru_cache(maxsize=256)
def factors(dim: int, degree: int) -> np.ndarray:
    """Each monomial of this degree as a row of its variables, ascending."""
    if not degree:
        return np.zeros((1, 0), dtype=int)
    lower = factors(dim, degree - 1)
    lengths = np.array([comb(last + degree - 1, degree - 1) for last in range(dim)], dtype=int)
    first = np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths)
    return np.column_stack([lower[first], np.arange(dim).repeat(lengths)])


def place(variables: np.ndarray) -> np.ndarray:
    """The place in its block of each monomial, whose variables stand on the last axis."""
    variables = np.sort(variables, axis=-1)
    result = np.zeros(variables.shape[:-1], dtype=int)
    for k in range(variables.shape[-1]):
        before = [comb(v + k, k + 1) for v in range(variables.max(initial=0) + 1)]
        result += np.array(before)[variables[..., k]]
    return result


@lru_cache(maxsize=256)
def weights(dim: int, degree: int) -> np.ndarray:
    """α! / d! for each monomial: one over the number of ways to order its variables."""
    variables = factors(dim, degree)
    run, result = np.ones(len(variables)), np.ones(len(variables))
    for k in range(1, degree):
        run = np.where(variables[:, k] == variables[:, k - 1], run + 1, 1.0)
        result *= run
    return result / factorial(degree)


@lru_cache(maxsize=512)
def product_places(dim: int, left: int, right: int) -> np.ndarray:
    """The place of the product of each two monomials of these degrees."""
    a, b = factors(dim, left), factors(dim, right)
    if left > 1:  # multiply by all variables but the last, and then by that, with no sorting
        partial = product_places(dim, left - 1, right)[place(a[:, :-1])]
        return product_places(dim, 1, left + right - 1)[a[:, -1:], partial]
    both = np.hstack([a.repeat(len(b), axis=0), np.tile(b, (len(a), 1))])
    return place(both).reshape(len(a), len(b))


@lru_cache(maxsize=256)
def _flattening(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The place and the factor of each entry of a matrix A with which a block is tᵀA z(t).

    z has the monomials of one degree less, weighted so that |z| is that power of |t|.
    """
    places = product_places(dim, 1, degree - 1)
    return places, weights(dim, degree)[places] / np.sqrt(weights(dim, degree - 1))


def _peak_shares(blocks: np.ndarray, dim: int, degree: int) -> np.ndarray:
    """A bound on the unit ball for each block, whose Bombieri norm must be at most one.

    That norm is the 2-norm of A's singular values, and this is their 16-norm.
    """
    places, scale = _flattening(dim, degree)
    flat = blocks.take(places, axis=1)
    flat *= scale
    power = flat @ flat.transpose(0, 2, 1)
    for _ in range(2):
        power = power @ power
    rounding = iv.allowance(1.0, 4 * (places.shape[1] + dim + 16) + dim**2)
    return iv.above(np.sqrt(np.sqrt(np.sqrt(np.linalg.norm(power, axis=(1, 2)) + rounding))), 4)


def _adder(places: np.ndarray, height: int) -> sparse.csr_array:
    """The matrix that adds entry k of a vector to entry `places[k]` of the result."""
    columns = np.argsort(places, kind="stable").astype(np.int32)
    starts = places[columns].searchsorted(np.arange(height + 1)).astype(np.int32)
    return sparse.csr_array((np.ones(len(places)), columns, starts), shape=(height, len(places)))


@lru_cache(maxsize=256)
def _block_adder(dim: int, degree: int, lefts: tuple[int, ...]) -> sparse.csr_array:
    places = [product_places(dim, i, degree - i).ravel() for i in lefts]
    return _adder(np.concatenate(places), len(factors(dim, degree)))


@lru_cache(maxsize=512)
def _pairs(dim: int, lowest: int, highest: int) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """All pairs of monomials whose product has a degree in this range, and how they add up."""
    lefts, rights, places = [], [], []
    for degree in range(lowest, highest + 1):
        for i in range(degree + 1):
            table = product_places(dim, i, degree - i)
            left, right = np.divmod(np.arange(table.size), table.shape[1])
            lefts.append(left + count(dim, i - 1))
            rights.append(right + count(dim, degree - i - 1))
            places.append(table.ravel() + count(dim, degree - 1) - count(dim, lowest - 1))
    height = count(dim, highest) - count(dim, lowest - 1)
    return np.concatenate(lefts), np.concatenate(rights), _adder(np.concatenate(places), height)


@dataclass(frozen=True)
class Space:
    """The polynomials up to degree `order`, on the unit ball or else on the cube.

    Coefficients have the shape (batch, size), and norms the shape (order + 1, batch).
    """

    dim: int
    order: int
    is_ball: bool = False

    def __reduce__(self) -> tuple:
        return space, (self.dim, self.order, self.is_ball)

    def of_order(self, order: int) -> "Space":
        """The same domain, with another order."""
        return space(self.dim, order, self.is_ball)

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return count(self.dim, self.order)

    @cached_property
    def products(self) -> int:
        """The multiplications in one product of two polynomials."""
        return count(2 * self.dim, self.order)

    @cached_property
    def blocks(self) -> list[slice]:
        """The coefficients of each degree."""
        return [slice(count(self.dim, d - 1), count(self.dim, d)) for d in range(self.order + 1)]

    @cached_property
    def degrees(self) -> np.ndarray:
        """The degree of each monomial."""
        return np.arange(self.order + 1).repeat([b.stop - b.start for b in self.blocks])

    @cached_property
    def exponents(self) -> np.ndarray:
        """The exponents of each monomial, with shape (size, dim)."""
        result = np.zeros((self.size, self.dim), dtype=int)
        for degree, block in enumerate(self.blocks):
            for variables in factors(self.dim, degree).T:
                result[np.arange(block.start, block.stop), variables] += 1
        return result

    @cached_property
    def terms(self) -> np.ndarray:
        """For each degree, the most terms that one coefficient of a product has."""
        share, rest = np.divmod(np.arange(self.order + 1), max(self.dim, 1))
        return (share + 2.0) ** rest * (share + 1.0) ** (self.dim - rest)

    @cached_property
    def pair_degrees(self) -> np.ndarray:
        """i + j, for each two degrees."""
        return np.add.outer(np.arange(self.order + 1), np.arange(self.order + 1))

    @cached_property
    def _weights(self) -> np.ndarray:
        """The matrix that sums each block, with the weights of the norm."""
        result = (self.degrees[:, None] == np.arange(self.order + 1)).astype(float)
        for degree, block in enumerate(self.blocks if self.is_ball else ()):
            result[block, degree] = weights(self.dim, degree)
        return result

    def norms(self, coefficients: np.ndarray) -> np.ndarray:
        """A bound on each block."""
        sums, step = np.empty((len(coefficients), self.order + 1)), 1 + CACHE // self.size
        for start in range(0, len(sums), step):
            part = coefficients[start : start + step]
            sizes = (part * part.conj()).real if self.is_ball else np.abs(part)
            sums[start : start + step] = sizes @ self._weights
        if self.is_ball:
            sums = np.sqrt(sums) + UNDERFLOW
        return sums.T * (1 + (self.size + 8) * iv.EPS)

    def peaks(self, coefficients: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """A bound on the values of each block, given its norm.

        The two highest blocks keep their norms, since their peaks cost as much as a product.
        """
        if not self.is_ball or self.products < MANY_PRODUCTS or np.iscomplexobj(coefficients):
            return norms
        result = norms.copy()
        for degree, block in enumerate(self.blocks[2:-2], 2):
            rows = np.flatnonzero(np.isfinite(norms[degree]) & (norms[degree] > 2 * UNDERFLOW))
            step = 1 + CACHE // _flattening(self.dim, degree)[0].size
            for start in range(0, len(rows), step):
                part = rows[start : start + step]
                blocks = coefficients[part, block] / norms[degree, part, None]
                result[degree, part] *= np.fmin(_peak_shares(blocks, self.dim, degree), 1.0)
        return result

    def monomials(self, t: np.ndarray) -> np.ndarray:
        """Each monomial at each row of t, with at most `order` roundings."""
        parts = [t[:, factors(self.dim, d)].prod(axis=2) for d in range(self.order + 1)]
        return np.hstack(parts)

    def multiply(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The product, without its terms above the order."""
        if self.products * len(a) <= FEW_PRODUCTS:
            left, right, adder = _pairs(self.dim, 0, self.order)
            return (adder @ (a.T[left] * b.T[right])).T
        result = a * b[:, :1]
        result[:, 1:] += b[:, 1:] * a[:, :1]
        x, y = self._split(a), self._split(b)
        for degree, block in enumerate(self.blocks[2:], 2):
            self._add_products(result[:, block], degree, x, y)
        return result

    def product_block(self, a: np.ndarray, b: np.ndarray, degree: int) -> np.ndarray:
        """One block of the product, for an `a` without a constant term."""
        result = a[:, self.blocks[degree]] * b[:, :1]
        lower = self.of_order(degree - 1)
        self._add_products(result, degree, lower._split(a), lower._split(b))
        return result

    def recur(self, a: np.ndarray, first: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """The q with q_0 = first and q_d = Σ factor[d, i] a_i q_(d-i), for i from 1 to d.

        The last axis of `factor` is the batch, and `factor[:, 0]` is zero.
        """
        result = np.zeros(a.shape, dtype=first.dtype)
        result[:, 0] = first
        if self.products * len(a) <= 2 * FEW_PRODUCTS:
            for degree, block in enumerate(self.blocks[1:], 1):
                left, right, adder = _pairs(self.dim, degree, degree)
                scaled = a.T[: block.stop] * factor[degree, self.degrees[: block.stop]]
                result[:, block] = (adder @ (scaled[left] * result.T[right])).T
            return result
        x, q = self._split(a), {}
        for degree, block in enumerate(self.blocks[1:], 1):
            scaled = {i: x[i] * factor[degree, i, :, None] for i in x if i <= degree}
            q[degree] = result[:, block]
            if degree in x:
                q[degree] += scaled[degree] * first[:, None]
            self._add_products(q[degree], degree, scaled, q)
        return result

    def _split(self, coefficients: np.ndarray) -> dict[int, np.ndarray]:
        """The blocks that are neither the constant nor zero, by degree."""
        parts = (coefficients[:, block] for block in self.blocks[1:])
        return {degree: part for degree, part in enumerate(parts, 1) if part.any()}

    def _add_products(
        self, total: np.ndarray, degree: int, x: dict[int, np.ndarray], y: dict[int, np.ndarray]
    ) -> None:
        """Add the products of all blocks x_i and y_j with i + j = degree, and neither of them 0.

        x_i y_j and y_i x_j fall on the same monomials, so one product of rank two gives both.
        """
        lefts, rights = {}, {}
        for i in range(1, degree // 2 + 1):
            j = degree - i
            orders = [(x, y), (y, x)][: 1 + (i < j)]
            if pairs := [(u[i], v[j]) for u, v in orders if i in u and j in v]:
                # NumPy is slow for rank one, so a single product is made of two halves.
                pairs = pairs if len(pairs) == 2 else [(0.5 * pairs[0][0], pairs[0][1])] * 2
                lefts[i] = np.stack([u for u, _ in pairs], axis=2)
                rights[i] = np.stack([v for _, v in pairs], axis=1)
        if not lefts:
            return
        adder = _block_adder(self.dim, degree, tuple(lefts))
        step = 1 if adder.shape[1] > FEW_PRODUCTS / 2 else CACHE // adder.shape[1]
        products = np.empty((min(step, len(total)), adder.shape[1]), dtype=total.dtype)
        for start in range(0, len(total), step):
            chunk, used = slice(start, start + step), 0
            part = products[: len(total[chunk])]
            for u, v in zip(lefts.values(), rights.values()):
                shape = len(part), u.shape[1], v.shape[2]
                out = part[:, used : used + shape[1] * shape[2]].reshape(shape)
                np.matmul(u[chunk], v[chunk], out=out)
                used += shape[1] * shape[2]
            total[chunk] += (adder @ part.T).T


@cache
def space(dim: int, order: int, is_ball: bool = False) -> Space:
    """The one `Space` of this kind, with its tables. Without variables there is only order 0."""
    return Space(dim, order if dim else 0, is_ball)
