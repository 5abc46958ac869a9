"""Keep a battery with losses from charging and discharging at once.

A smooth model cannot forbid it, and it pays wherever energy is worth less than nothing.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from rpf_opt.nlp.components import read

_NEGLIGIBLE = 1e-6  # p.u.
_ONE_BY_ONE = 2  # rounds, after which every period that has a direction is held to it


class Overlaps:
    """Closes the lesser direction by its upper bound, until `stack` is left."""

    def __init__(self, blocks: Sequence[Any], stack: ExitStack) -> None:
        self._charges = [each for block in blocks for each in block.charge.values()]
        self._discharges = [each for block in blocks for each in block.discharge.values()]
        self._stack, self._rounds = stack, 0
        self.closed: list[Any] = []  # the variables of those that did overlap
        self.left: list[Any] = []  # of those that the user's own bounds keep open

    def close(self) -> bool:
        """Whether anything had to be closed."""
        charges, discharges = read(self._charges), read(self._discharges)
        both = (charges > _NEGLIGIBLE) & (discharges > _NEGLIGIBLE)
        self.left, before = [], len(self.closed)
        if not both.any():
            return False
        self._rounds += 1
        either = (charges > _NEGLIGIBLE) | (discharges > _NEGLIGIBLE)
        for k in (both if self._rounds <= _ONE_BY_ONE else either).nonzero()[0].tolist():
            lesser = self._charges[k] if charges[k] < discharges[k] else self._discharges[k]
            if lesser.fixed or (lesser.lb or 0.0) > 0:
                self.left += [lesser] * int(both[k])
                continue
            self._stack.callback(lesser.setub, lesser.upper)
            lesser.setub(0.0)
            self.closed += [lesser] * int(both[k])
        return len(self.closed) > before
