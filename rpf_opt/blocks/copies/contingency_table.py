"""The table of a block's contingencies. Each is a copy of the grid, and its number is its row."""

from typing import Any

import numpy as np


class ContingencyTable:
    """Rows are added when a branch is first secured, one for each parent, and never removed.

    Attributes:
        parent: The intact copy whose controls it has: a schedule's period, or 0 for a plain block.
        lost_branch: The position of the branch that is switched off.
    """

    def __init__(self, parents: int) -> None:
        self.parent = np.zeros(0, dtype=np.int64)
        self.lost_branch = np.zeros(0, dtype=np.int64)
        self._parents = parents
        self._rows_of_branch: dict[int, np.ndarray] = {}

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
