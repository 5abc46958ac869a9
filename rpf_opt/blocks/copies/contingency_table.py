"""The table of a block's contingencies. Each is a copy of the grid, and its number is its row."""

from typing import Any

import numpy as np

from rpf_opt.grid.switches import GeneratorSwitches


class ContingencyTable:
    """Rows are added when a branch is first secured, one for each parent, and never removed.

    Attributes:
        parent: The intact copy whose controls it has: a schedule's period, or 0 for a plain block.
        lost_branch: The position of the branch that is switched off.
        generators_of_parent: For each parent, which generators run after an outage, and which keep
            a reactive power of their own in place of the parent's voltage set point.
    """

    def __init__(self, generators_of_parent: GeneratorSwitches) -> None:
        self.generators_of_parent = generators_of_parent
        self.parent = np.zeros(0, dtype=np.int64)
        self.lost_branch = np.zeros(0, dtype=np.int64)
        self._parents = len(generators_of_parent.runs)
        self._rows_of_branch: dict[int, np.ndarray] = {}

    def generators(self, rows: np.ndarray) -> GeneratorSwitches:
        """What the generators give in these contingencies."""
        return self.generators_of_parent.at(self.parent[rows])

    def rows_for(self, branches: Any) -> np.ndarray:
        """The contingencies in which one of these branches is lost, by parent and branch."""
        wanted = np.asarray(branches, dtype=np.int64).tolist()
        if new := sorted(set(wanted) - self._rows_of_branch.keys()):
            rows = len(self.parent) + np.arange(self._parents * len(new)).reshape(-1, len(new))
            self._rows_of_branch.update(zip(new, rows.T, strict=True))
            self.parent = np.append(self.parent, np.repeat(np.arange(self._parents), len(new)))
            self.lost_branch = np.append(self.lost_branch, np.tile(new, self._parents))
        columns = [self._rows_of_branch[branch] for branch in wanted]
        return np.array(columns, dtype=np.int64).reshape(len(wanted), self._parents).T
