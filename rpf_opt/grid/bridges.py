"""The branches whose loss splits the grid, and the buses that are then cut off."""

from functools import lru_cache

import numpy as np

from rpf_opt.grid.case import Case


class Bridges:
    """Of the two parts, the main one has generation, and of two such the more buses."""

    def __init__(self, case: Case) -> None:
        self._case, steps, n = case, case.forest.steps, len(case.buses)
        self.splits = np.ones(len(case.branches), dtype=bool)
        self.splits[case.cycles.indices] = False
        self._child = np.zeros(len(case.branches), dtype=np.int64)
        supplying = np.bincount(case.generators.bus, case.generators.p_max > 0, n)
        sizes, supplies = [1] * n, supplying.tolist()
        for parent, bus, branch, _ in reversed(steps):
            sizes[parent] += sizes[bus]
            supplies[parent] += supplies[bus]
            self._child[branch] = bus
        # Numbered so that the buses below one in its tree follow it without a gap.
        order, following = [0] * n, [0] * n
        roots = case.islands.reference_bus.tolist()
        for root, first in zip(
            roots, np.cumsum([0, *(sizes[r] for r in roots)]).tolist(), strict=False
        ):
            order[root], following[root] = first, first + 1
        for parent, bus, *_ in steps:
            order[bus], following[bus] = following[parent], following[parent] + 1
            following[parent] += sizes[bus]
        self._order, self._sizes, self._supplies = map(np.array, (order, sizes, supplies))

    def cut_off(self, branches: np.ndarray) -> np.ndarray:
        """For each branch, by position, a row that marks the buses outside the main part."""
        islands, child = self._case.islands, self._child[branches]
        root = islands.reference_bus[islands.of_bus[child]]
        place = self._order - self._order[child, None]
        below = (place >= 0) & (place < self._sizes[child, None])
        sizes, supplies = self._sizes[child], self._supplies[child]
        is_main = (supplies > 0) & (
            (supplies == self._supplies[root]) | (2 * sizes > self._sizes[root])
        )
        above = ~below & (islands.of_bus == islands.of_bus[child, None])
        return np.where(is_main[:, None], above, below) & self.splits[branches, None]


bridges_of = lru_cache(maxsize=8)(Bridges)
