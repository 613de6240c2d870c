"""Intervals that carry their first and second derivatives.

A jet is an interval of shape (2, components, batch). The components are the value, then the
gradient, then the upper triangle of the Hessian. Trailing parts that are zero are left out, so a
constant has one component and an affine function has no Hessian. One array for all three keeps the
number of NumPy calls small, and on small batches that number is the cost.
"""

from functools import lru_cache, reduce

import numpy as np

from pyomo_robust.arithmetic import directed, elementary
from pyomo_robust.arithmetic import intervals as iv


@lru_cache(maxsize=32)
def triangle(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each stored entry of a Hessian; the diagonal comes first."""
    rows, columns = np.triu_indices(dim, 1)
    return np.concatenate([np.arange(dim), rows]), np.concatenate([np.arange(dim), columns])


def components(dim: int, order: int) -> int:
    """The length of a full jet."""
    return (1, 1 + dim, 1 + dim + dim * (dim + 1) // 2)[order]


def affordable_order(dim: int) -> int:
    """The order of the jets on a cell: in many dimensions a Hessian costs more than it gains."""
    return 2 if dim <= 64 else 1


def padded(jet: np.ndarray, length: int) -> np.ndarray:
    """The jet with its zero parts written out."""
    if jet.shape[1] == length:
        return jet
    result = np.zeros((2, length, *jet.shape[2:]))
    result[:, : jet.shape[1]] = jet
    return result


def gradient(jet: np.ndarray, dim: int) -> np.ndarray:
    """The gradient, with shape (2, batch, dim)."""
    return jet[:, 1 : 1 + dim].transpose(0, 2, 1)


def hessian(jet: np.ndarray, dim: int) -> np.ndarray:
    """The Hessian of a full jet, with shape (2, batch, dim, dim)."""
    rows, columns = triangle(dim)
    position = np.empty((dim, dim), dtype=int)
    position[rows, columns] = position[columns, rows] = 1 + dim + np.arange(len(rows))
    return jet.transpose(0, 2, 1)[:, :, position]


class Arithmetic:
    """The operations of a tape on jets in `dim` variables, up to the derivative of this `order`.

    With `sharp`, exact values and zero slopes stay exact: see `directed`.
    """

    def __init__(self, dim: int, order: int, sharp: bool = False) -> None:
        self.dim, self.order, self.sharp = dim, order, sharp
        self.length = components(dim, order)
        self.times = directed.mul_keeping_zeros if sharp else iv.mul

    def apply(self, name: str, arguments: list[np.ndarray]) -> np.ndarray:
        """One operation of a tape."""
        if name == "add":
            return reduce(self.add, arguments)
        if name in elementary.VALUES:
            return self.function(name, *arguments)
        return getattr(self, name)(*arguments)

    def neg(self, a: np.ndarray) -> np.ndarray:
        """-a."""
        return iv.neg(a)

    def add(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a + b."""
        if a.shape[1] < b.shape[1]:
            a, b = b, a
        shared = b.shape[1]
        result = iv.add(a[:, :shared], b)
        if self.sharp:
            result[:, 0] = directed.add(a[:, 0], b[:, 0])
        return result if shared == a.shape[1] else np.concatenate([result, a[:, shared:]], axis=1)

    def sub(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a - b."""
        return self.add(a, iv.neg(b))

    def mul(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """(a b)' = a b' + a' b, and (a b)'' = a b'' + a'' b + a' b'ᵀ + b' a'ᵀ."""
        if a.shape[1] > b.shape[1]:
            a, b = b, a
        result = self.times(b, a[:, :1])
        if a.shape[1] > 1:
            result = padded(result, self.length)
            part = result[:, 1 : a.shape[1]]
            part[:] = iv.add(part, self.times(a[:, 1:], b[:, :1]))
            if self.order == 2:
                cross = iv.add(self._outer(a, b), self._outer(b, a))
                result[:, 1 + self.dim :] = iv.add(result[:, 1 + self.dim :], cross)
        if self.sharp:
            result[:, 0] = directed.mul(a[:, 0], b[:, 0])
        return result

    def div(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a / b."""
        result = self.mul(a, self.function("reciprocal", b))
        if self.sharp:
            result[:, 0] = directed.div(a[:, 0], b[:, 0])
        return result

    def pow(self, a: np.ndarray, p: np.ndarray) -> np.ndarray:
        """a to the power p."""
        value = elementary.power(a[:, :1], p[:, :1])
        if p.shape[1] > 1:
            result = self.function("exp", self.mul(p, self.function("log", a)))
            result[:, :1] = value
            return result
        if a.shape[1] == 1:
            return value
        return self._chain(a, value, *elementary.power_slopes(a[:, :1], p))

    def function(self, name: str, a: np.ndarray) -> np.ndarray:
        """An elementary function of a."""
        x = a[:, :1]
        if self.sharp and name in ("square", "sqrt"):
            value = getattr(directed, name)(x)
        else:
            value = elementary.VALUES[name](x)
        if a.shape[1] == 1:
            return value
        return self._chain(a, value, *elementary.SLOPES[name](x, value))

    def _chain(
        self, a: np.ndarray, value: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        """f(a)' = f' a', and f(a)'' = f' a'' + f'' a' a'ᵀ."""
        result = np.empty((2, self.length, a.shape[2]))
        result[:, :1] = value
        result[:, 1 : a.shape[1]] = self.times(a[:, 1:], first)
        if self.order == 2:
            outer = self._outer(a, a)
            squares = outer[0, : self.dim]
            np.maximum(squares, 0.0, out=squares)
            bend, tail = self.times(outer, second), result[:, 1 + self.dim :]
            tail[:] = iv.add(tail, bend) if a.shape[1] == self.length else bend
        return result

    def _outer(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        rows, columns = triangle(self.dim)
        return self.times(a[:, 1:].take(rows, axis=1), b[:, 1:].take(columns, axis=1))
