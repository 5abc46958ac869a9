"""Find what a branch outage opens, whether it splits the grid, and which buses it cuts off."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.connectivity import OpenBranches, open_branches, splits_the_grid
from rpf_opt.grid.elements import group_buses
from rpf_opt.grid.topology import grow_forest
from rpf_opt.grid.vectors import element_positions


class Bridges:
    """The effect of each branch outage on the grid's connectivity.

    A bridge is a branch that lies on no cycle, so its loss splits its island in two. The main part
    is the one that has a generator which can run it alone, or the one with more buses if both have.
    The other part is cut off.

    The loss of one winding is the loss of its whole three-winding transformer. That does not count
    as a split if it cuts off only buses without load or generation, such as an idle tertiary's.

    The branches at the positions `opened` have their switches open, and must not split the grid.
    """

    def __init__(self, case: Case, opened: tuple[int, ...]) -> None:
        self._case, self._opened = case, list(opened)
        self._forest = case.forest
        self.splits = np.ones(len(case.branches), dtype=bool)  # whether each branch is a bridge
        self.splits[case.cycles.indices] = False
        if opened:
            self._forest = grow_forest(case.branches, case.islands, set(opened))
            already_open = OpenBranches(case, opened)
            self.splits[:] = [not already_open.may_also_open(k) for k in range(len(case.branches))]
            self.splits[self._opened] = False
        generator_counts = np.bincount(case.generators.bus, _can_run_alone(case), len(case.buses))
        self._measure_subtrees(generator_counts)
        self._preorder = self._number_depth_first()
        # These three have an entry for the position of each winding of a three-winding transformer.
        self.windings: dict[int, list[int]] = {}  # all windings of its transformer
        self.stars: dict[int, int] = {}  # the star point's bus
        self._cut_off_buses: dict[int, np.ndarray] = {}
        self._add_transformers(generator_counts)

    def _measure_subtrees(self, generator_counts: np.ndarray) -> None:
        """Count the buses and generators at and below each bus of the spanning forest."""
        case = self._case
        self._child = np.zeros(len(case.branches), dtype=np.int64)  # the bus below a tree's branch
        buses = [1] * len(case.buses)
        generators = generator_counts.tolist()
        for parent, bus, branch, _ in reversed(self._forest.steps):
            buses[parent] += buses[bus]
            generators[parent] += generators[bus]
            self._child[branch] = bus
        self._subtree_buses = np.array(buses)
        self._subtree_generators = np.array(generators)

    def _number_depth_first(self) -> np.ndarray:
        """Number the buses so that those below a bus in its tree follow it without a gap."""
        sizes = self._subtree_buses.tolist()
        order = [0] * len(sizes)
        next_free = [0] * len(sizes)  # the number for each bus's next child
        first = 0
        for root in self._case.islands.reference_bus.tolist():
            order[root] = first
            next_free[root] = first + 1
            first += sizes[root]
        for parent, bus, *_ in self._forest.steps:
            order[bus] = next_free[parent]
            next_free[bus] = order[bus] + 1
            next_free[parent] += sizes[bus]
        return np.array(order)

    def _add_transformers(self, generator_counts: np.ndarray) -> None:
        case = self._case
        injector_buses = [case.require("bus", each.bus) for each in case.injectors]
        converter_buses = np.append(case.dc_lines.from_bus, case.dc_lines.to_bus)
        in_use = np.r_[case.loads.bus, case.generators.bus, injector_buses, converter_buses]
        for windings, star in _three_winding_transformers(case):
            cut_off = self._cut_off_by(windings, generator_counts)
            self.splits[windings] = np.isin(cut_off, in_use).any()
            for k in windings:
                self.windings[k] = windings
                self.stars[k] = star
                self._cut_off_buses[k] = cut_off

    def outages(self, numbers: Any) -> list[int]:
        """Return the positions of the branches with these numbers.

        None stands for all closed branches. A three-winding transformer is then listed once, by its
        first winding.
        """
        positions = element_positions(self._case, "branch", numbers)
        if numbers is not None:
            return positions
        closed = np.setdiff1d(positions, self._opened).astype(np.int64).tolist()
        return [k for k in closed if k not in self.windings or self.windings[k][0] == k]

    def _cut_off_by(self, windings: list[int], generator_counts: np.ndarray) -> np.ndarray:
        """Return the positions of the buses that the loss of these windings cuts off."""
        lines, island = self._case.branches, self._case.islands.of_bus
        ends = (np.delete(end, windings + self._opened) for end in (lines.from_bus, lines.to_bus))
        _, part = group_buses(len(island), *ends)
        in_island = island == island[lines.from_bus[windings[0]]]
        sizes = np.bincount(part, in_island)
        has_generation = np.bincount(part, in_island * generator_counts) > 0
        main_part = np.lexsort((sizes, has_generation))[-1]
        return np.flatnonzero(in_island & (part != main_part))

    def switches(self, branches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the state of every branch after the loss of each of these, a row to an outage.

        The first array says whether each branch is in service. The second says whether its from end
        and its to end are closed in the equations. A lost branch stays closed at an end that is cut
        off. That part is then still fed, so no equation becomes singular, while the main part sees
        nothing of it.
        """
        lines = self._case.branches
        closed = np.arange(len(lines)) != branches[:, None]
        is_fed = self.cut_off(branches).take([lines.from_bus, lines.to_bus], axis=1)
        for row, branch in enumerate(branches.tolist()):
            if branch in self.windings:
                windings = self.windings[branch]
                closed[row, windings] = False
                feeders = [k for k in windings if not is_fed[row, :, k].all()]
                # Keep one feeder, since two would drive a current through the star point.
                is_fed[row, :, feeders[1:]] = False
        return closed, closed[:, None] | is_fed

    def cut_off(self, branches: np.ndarray) -> np.ndarray:
        """Mark the buses outside the main part, in a row for the loss of each of these branches."""
        cut_off = np.zeros((len(branches), len(self._preorder)), dtype=bool)
        islands, child = self._case.islands, self._child[branches[self.splits[branches]]]
        root = islands.reference_bus[islands.of_bus[child]]
        offset = self._preorder - self._preorder[child, None]
        below = (offset >= 0) & (offset < self._subtree_buses[child, None])
        above = ~below & (islands.of_bus == islands.of_bus[child, None])
        generators = self._subtree_generators[child]
        has_all_generators = generators == self._subtree_generators[root]
        has_most_buses = 2 * self._subtree_buses[child] > self._subtree_buses[root]
        main_is_below = (generators > 0) & (has_all_generators | has_most_buses)
        cut_off[self.splits[branches]] = np.where(main_is_below[:, None], above, below)
        for row, branch in enumerate(branches.tolist()):
            if branch in self.windings:
                cut_off[row] = np.isin(np.arange(cut_off.shape[1]), self._cut_off_buses[branch])
        return cut_off


def _can_run_alone(case: Case) -> np.ndarray:
    """Mark the generators that give power and hold a voltage. An inverter at a fixed Q does not."""
    has_fixed_q = case.data.extras.get("gen_fixed_q", np.zeros((len(case.data.gen), 1)))
    return (case.generators.p_max > 0) & (has_fixed_q[case.generators.number - 1, 0] == 0)


def _three_winding_transformers(case: Case) -> Iterator[tuple[list[int], int]]:
    """Yield the positions of each transformer's windings in service, and of its star point."""
    labels, lines = case.data.labels.get("branch", {}), case.branches
    if "source_index" not in labels or "source_table" not in labels:
        return
    by_transformer = defaultdict(list)
    for k, number in enumerate(lines.number.tolist()):
        if labels["source_table"][number - 1] == "trafo3w":
            by_transformer[labels["source_index"][number - 1]].append(k)
    degrees = np.bincount(np.append(lines.from_bus, lines.to_bus))
    for windings in by_transformer.values():
        shared = set.intersection(*({lines.from_bus[k], lines.to_bus[k]} for k in windings))
        stars = [bus for bus in shared if degrees[bus] == len(windings)]
        if len(windings) > 1 and stars:
            yield windings, int(max(stars))


def bridges_of(case: Case, controls: np.ndarray | None = None) -> Bridges:
    """Without controls, or if their switches split the grid, every switch counts as closed."""
    if controls is None or splits_the_grid(case, controls[None])[0]:
        return _cached(case, ())
    return _cached(case, open_branches(case, controls))


_cached = lru_cache(maxsize=8)(Bridges)
