"""What the loss of a branch opens, whether that splits the grid, and which buses it cuts off."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import group_buses
from rpf_opt.grid.vectors import element_positions


class Bridges:
    """Of the parts, the main one has generation, and of two such the more buses.

    The loss of one winding is that of its whole three-winding transformer. That does not count as
    a split if it cuts off only buses without load or generation, such as an idle tertiary's.
    """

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
        self.windings: dict[int, list[int]] = {}  # by each one's position, all its transformer's
        self.stars: dict[int, int] = {}
        self._apart: dict[int, np.ndarray] = {}
        own = [case.require("bus", each.bus) for each in case.injectors]
        used = np.r_[case.loads.bus, case.generators.bus, own, case.dc_lines.from_bus]
        for windings, star in _transformers(case):
            apart = self._cut_off_by(windings, supplying)
            self.splits[windings] = np.isin(apart, np.r_[used, case.dc_lines.to_bus]).any()
            for k in windings:
                self.windings[k], self.stars[k], self._apart[k] = windings, star, apart

    def outages(self, numbers: Any) -> list[int]:
        """The positions of these branches. None is all, with a transformer by its first winding."""
        positions = element_positions(self._case, "branch", numbers)
        return [k for k in positions if numbers is not None or self.windings.get(k, [k])[0] == k]

    def _cut_off_by(self, windings: list[int], supplying: np.ndarray) -> np.ndarray:
        lines, island = self._case.branches, self._case.islands.of_bus
        ends = (np.delete(end, windings) for end in (lines.from_bus, lines.to_bus))
        part = group_buses(len(island), *ends)[1]
        is_near = island == island[lines.from_bus[windings[0]]]
        sizes, supplies = np.bincount(part, is_near), np.bincount(part, is_near * supplying)
        return np.flatnonzero(is_near & (part != np.lexsort((sizes, supplies > 0))[-1]))

    def switches(self, branches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the loss of each: whether each branch is closed, and then its from and its to end.

        An open branch stays closed at an end that is cut off. That part is then still fed, and no
        equation becomes singular, while the main part sees nothing of it.
        """
        lines, apart = self._case.branches, self.cut_off(branches)
        closed = np.arange(len(lines)) != branches[:, None]
        ends = np.array([lines.from_bus, lines.to_bus])
        is_fed = apart[:, ends]
        for row in (row for row, k in enumerate(branches.tolist()) if k in self.windings):
            windings = self.windings[branches[row]]
            closed[row, windings] = False
            outside = [k for k in windings if not is_fed[row, :, k].all()]
            is_fed[row, :, outside[1:]] = False  # two feeders would drive a current round the star
        return closed, closed[:, None] | is_fed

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
        apart = np.where(is_main[:, None], above, below) & self.splits[branches, None]
        for row in (row for row, k in enumerate(branches.tolist()) if k in self.windings):
            apart[row] = np.isin(np.arange(apart.shape[1]), self._apart[branches[row]])
        return apart


def _transformers(case: Case) -> Iterator[tuple[list[int], int]]:
    """The positions of each one's windings in service, and of its star point."""
    labels, lines, found = case.data.labels.get("branch", {}), case.branches, defaultdict(list)
    for k, number in enumerate(lines.number.tolist()) if "source_index" in labels else ():
        if labels.get("source_table", [""] * number)[number - 1] == "trafo3w":
            found[labels["source_index"][number - 1]].append(k)
    degrees = np.bincount(np.append(lines.from_bus, lines.to_bus))
    for windings in (each for each in found.values() if len(each) > 1):
        shared = set.intersection(*({lines.from_bus[k], lines.to_bus[k]} for k in windings))
        for star in sorted(bus for bus in shared if degrees[bus] == len(windings))[-1:]:
            yield windings, int(star)


bridges_of = lru_cache(maxsize=8)(Bridges)
