"""The table of a block's contingencies. Each is a copy of the grid, and its number is its row."""

from typing import Any

import numpy as np

from rpf_opt.grid.switches import GeneratorSwitches


class ContingencyTable:
    """Rows are added when an element is first secured, one for each parent, and never removed.

    An element is a branch's position, or the number of branches plus a generator's position.

    Attributes:
        parent: The intact copy whose controls it has: a schedule's period, or 0 for a plain block.
        lost: The element that is switched off.
        moves: With corrective action, each generator's latest move, in p.u.
        generators_of_parent: For each parent, which generators run after an outage, and which keep
            a reactive power of their own in place of the parent's voltage set point.
    """

    def __init__(self, generators_of_parent: GeneratorSwitches, branches: int, movers: int) -> None:
        self.generators_of_parent = generators_of_parent
        self.parent = np.zeros(0, dtype=np.int64)
        self.lost = np.zeros(0, dtype=np.int64)
        self.moves = np.zeros((0, movers))
        self._branches, self._parents = branches, len(generators_of_parent.runs)
        self._rows_of_element: dict[int, np.ndarray] = {}

    def generators(self, rows: np.ndarray) -> GeneratorSwitches:
        """What the generators give in these contingencies. One that is lost gives nothing."""
        switches = self.generators_of_parent.at(self.parent[rows])
        places = np.flatnonzero(self.lost[rows] >= self._branches)
        for each in switches:
            each[places, self.lost[rows][places] - self._branches] = 0.0
        return switches

    def rows_for(self, elements: Any) -> np.ndarray:
        """The contingencies in which one of these elements is lost, by parent and element."""
        wanted = np.asarray(elements, dtype=np.int64).tolist()
        if new := sorted(set(wanted) - self._rows_of_element.keys()):
            rows = len(self.parent) + np.arange(self._parents * len(new)).reshape(-1, len(new))
            self._rows_of_element.update(zip(new, rows.T, strict=True))
            self.parent = np.append(self.parent, np.repeat(np.arange(self._parents), len(new)))
            self.lost = np.append(self.lost, np.tile(new, self._parents))
            self.moves = np.pad(self.moves, ((0, rows.size), (0, 0)))
        columns = [self._rows_of_element[element] for element in wanted]
        return np.array(columns, dtype=np.int64).reshape(len(wanted), self._parents).T
