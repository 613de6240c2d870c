"""Numbers in messages."""


def counted(count: int, noun: str) -> str:
    """For example "1 state", or "2,500 states"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shown(cost: float) -> str:
    """A cost, to the digits that the tolerances give it."""
    return f"{cost + 0.0:.7g}"
