"""Interval operations that leave an exact result where it is.

sqrt(1 - w²) is defined on [-1, 1] only because 1 - 1·1 is exactly zero. These operations find the
sign of each rounding error, and move an end only if it was rounded inward. They are slower than
those of `intervals`, and serve just the arguments of functions whose domain has an edge.
"""

import numpy as np

from pyomo_robust.arithmetic import intervals as iv


def _outward(x: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The ends x + error, rounded outward. An error of NaN has either sign."""
    lower = np.where(error[0] >= 0, x[0], np.nextafter(x[0], -np.inf))
    upper = np.where(error[1] <= 0, x[1], np.nextafter(x[1], np.inf))
    return np.array([lower, upper])


def _enclose(x: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The hull of the numbers x + error, whose first two axes list four candidates."""
    lower, upper = _outward(np.array([x, x]), np.array([error, error]))
    return np.array([lower.min(axis=(0, 1)), upper.max(axis=(0, 1))])


def _halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x as the sum of two numbers of 26 bits each, whose products are exact (Veltkamp)."""
    shifted = x * (2.0**27 + 1)
    high = shifted - (shifted - x)
    return high, x - high


def _product(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rounded product and its exact error (Dekker); NaN near underflow and overflow."""
    product = a * b
    (a1, a2), (b1, b2) = _halves(a), _halves(b)
    error = a2 * b2 - (((product - a1 * b1) - a2 * b1) - a1 * b2)
    size = np.abs(product)
    reliable = ((size > 1e-250) & (size < 1e250)) | (a == 0) | (b == 0)
    return product, np.where(reliable, error, np.nan)


def add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a + b, with the exact error of each sum (Knuth)."""
    total = a + b
    from_b = total - a
    return _outward(total, (a - (total - from_b)) + (b - from_b))


def mul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b."""
    return _enclose(*_product(a[:, None], b[None]))


def square(a: np.ndarray) -> np.ndarray:
    """a²."""
    size = iv.absolute(a)
    return np.maximum(_outward(*_product(size, size)), 0.0)


def div(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b; unknown if b holds zero."""
    top, bottom = a[:, None], np.where(iv.excludes_zero(b), b, np.nan)[None]
    quotient = top / bottom
    product, error = _product(quotient, bottom)
    return _enclose(quotient, ((top - product) - error) * np.sign(bottom))


def sqrt(a: np.ndarray) -> np.ndarray:
    """√a, which IEEE arithmetic rounds correctly."""
    root = np.sqrt(a)
    product, error = _product(root, root)
    return _outward(root, (a - product) - error)


def mul_keeping_zeros(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b for the chain rule: what does not move has slope zero, even beside an infinite one."""
    return np.where(a.any(axis=0) & b.any(axis=0), iv.mul(a, b), 0.0)
