"""A filter and a trust region, for a method whose steps rest on slopes."""

_MARGIN = 0.99  # of a violation: less than that counts as progress
_WIDEST = 1e3


class StepControl:
    """A point is taken unless an earlier one was both cheaper and nearer to feasible.

    `radius` is how far a decision may move in one step, as a share of its range.
    """

    def __init__(self) -> None:
        self.radius = 1.0
        self._earlier: list[tuple[float, float]] = []

    def forget(self) -> None:
        """The problem has changed, so its earlier points say nothing."""
        self._earlier, self.radius = [], max(self.radius, 1.0)

    def accepts(self, cost: float, violation: float) -> bool:
        if any(cost >= other and violation >= _MARGIN * miss for other, miss in self._earlier):
            return False
        self._earlier.append((cost, violation))
        return True

    def widen(self) -> bool:
        """For a step that has no solution. False if the trust region cannot be the cause."""
        was_narrow, self.radius = self.radius < 1, max(self.radius, 1.0)
        return was_narrow

    def adapt(self, length: float, share: float) -> None:
        """After `share` was taken of a step whose longest move was `length`."""
        if share < 1:
            self.radius = max(share * length, 1e-6)
        elif length > 0.9 * self.radius:
            self.radius = min(2 * self.radius, _WIDEST)
