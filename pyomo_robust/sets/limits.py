"""The largest sets that are accepted."""

from pyomo_robust.errors import RobustModelError

# A box, a ball or a budget takes about 200 bytes for each parameter.
PARAMETERS = 5_000_000
# Covariances, polytopes, convex sets and intersections take some dense matrices of this order.
DENSE_PARAMETERS = 2_000
# A piece takes about a kilobyte, besides its entries.
PIECES = 100_000
# The numbers in one table, or in all the pieces of a set.
ENTRIES = 20_000_000


def require(count: int, limit: int, what: str, owner: str) -> None:
    """Refuse a size that is past its limit."""
    if count > limit:
        raise RobustModelError(
            f"{owner} has {count:,} {what}, and the limit is {limit:,}. Use a smaller set"
        )


def require_pieces(count: int, params: int, owner: str) -> None:
    """Refuse a union that would be too large, before it is built."""
    require(count, PIECES, "pieces or scenarios", owner)
    require(count * params, ENTRIES, "entries (pieces times parameters)", owner)
