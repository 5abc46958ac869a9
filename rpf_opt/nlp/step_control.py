"""A filter and a trust region, for a method whose steps come from a linearised model."""

# The filter takes a violation below this share of an earlier one as progress.
_MARGIN = 0.99
# The radius stays within these limits, as shares of a decision's range.
_SMALLEST_RADIUS = 1e-6
_LARGEST_RADIUS = 1e3
# A step of this share of the radius was limited by the trust region.
_AT_THE_EDGE = 0.9


class StepControl:
    """A point is accepted unless an earlier one was both cheaper and nearer to feasible.

    `radius` is how far a decision may move in one step, as a share of its range.
    """

    def __init__(self) -> None:
        self.radius = 1.0
        self._earlier: list[tuple[float, float]] = []

    def forget(self) -> None:
        """Empty the filter, because the problem has changed and its earlier points say nothing."""
        self._earlier = []
        self.radius = max(self.radius, 1.0)

    def accepts(self, cost: float, violation: float) -> bool:
        if any(cost >= other and violation >= _MARGIN * miss for other, miss in self._earlier):
            return False
        self._earlier.append((cost, violation))
        return True

    def widen(self) -> bool:
        """Open the trust region after an infeasible step. False if it was open already."""
        was_narrow = self.radius < 1
        self.radius = max(self.radius, 1.0)
        return was_narrow

    def adapt(self, length: float, share: float) -> None:
        """Resize the trust region, after `share` was taken of a step of this `length`."""
        if share < 1:
            self.radius = max(share * length, _SMALLEST_RADIUS)
        elif length > _AT_THE_EDGE * self.radius:
            self.radius = min(2 * self.radius, _LARGEST_RADIUS)
