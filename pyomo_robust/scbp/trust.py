"""The trust region: how far the next step may go, in units of the decisions' sizes."""

from dataclasses import dataclass

LEAST_RADIUS, MOST_RADIUS = 1e-12, 100.0
# The decrease of the merit function, as a share of the promised one.
POOR, FAIR, GOOD = 0.2, 0.7, 0.9
AT_EDGE = 0.9  # a step this long was stopped by the radius
CUT_SHORT = 0.99  # and one this long has surely been
SLOW, STEADY, FAST = 1.2, 2.0, 5.0  # growth after a fair step, a good one, and several good ones
# After a refusal the radius is this multiple of the step taken, or else that of the refused one
# over a divisor: for a shortened step, and for a corrected one.
BEYOND_TAKEN, SHORTENED, CORRECTED = 1.5, 30, 3
ROOM = 1e3  # times a short step, or at least its inverse


@dataclass
class TrustRegion:
    """`taken` is the length of the last step."""

    radius: float = 1.0
    taken: float = 1.0
    good_steps: int = 1

    @property
    def expected(self) -> float:
        """The likely length of the next step."""
        return min(self.radius, self.taken)

    def set(self, radius: float) -> None:
        self.radius = min(max(radius, LEAST_RADIUS), MOST_RADIUS)

    def adapt(self, length: float, share: float, ratio: float, refused: float) -> None:
        """After this `share` of a step of this length, and this `ratio` of the promised decrease.

        `refused` is the length of a full step that was refused before it, or 0.
        """
        radius, self.taken = self.radius, self.radius * length * share
        self.good_steps = self.good_steps + 1 if share == 1 and ratio > GOOD and not refused else 0
        if refused and share < 1:
            self.set(max(BEYOND_TAKEN * self.taken, radius * refused / SHORTENED))
        elif refused:
            self.set(max(self.taken, radius * refused / CORRECTED))
        elif ratio < POOR:
            self.set(self.taken / 2)
        elif length > AT_EDGE:
            self.set(radius * (SLOW if ratio < FAIR else FAST if self.good_steps > 1 else STEADY))
        else:  # a radius far above the steps costs the subproblem its precision
            self.set(min(radius, max(ROOM * self.taken, 1 / ROOM)))
