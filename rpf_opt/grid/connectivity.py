"""Which switches are open, and whether they split the grid."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from rpf_opt.errors import InputError, listing
from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import group_buses

# A switch is 0 or 1. In a relaxation it may be a fraction, and it counts as open below this.
_OPEN_BELOW = 1e-6


def closed_branches(case: Case, controls: np.ndarray) -> np.ndarray:
    """Mark the branches that conduct, for a vector that ends in the controls, or for rows."""
    return ~(case.equipment.applied("closed", case.branches.closed, controls) < _OPEN_BELOW)


def open_branches(case: Case, controls: np.ndarray) -> tuple[int, ...]:
    """Return the positions of the branches that one vector of controls leaves open."""
    positions, places = case.equipment.places("closed")
    return tuple(sorted(positions[controls[places] < _OPEN_BELOW].tolist()))


class OpenBranches:
    """A set of open branches, which knows what else may open without splitting the grid.

    Each branch has a vector that marks its cycles. Branches split the grid exactly if their vectors
    are linearly dependent, modulo 2. The vectors are kept as the bits of an integer, so that the
    test takes a microsecond for each open branch.
    """

    def __init__(self, case: Case, positions: Iterable[int]) -> None:
        self._cycles_of_branch = _cycles_of_branches(case)
        self._basis: list[int] = []
        self.split_the_grid = False
        for position in positions:
            if remainder := self._reduced(position):
                self._basis.append(remainder)
            else:
                self.split_the_grid = True

    def may_also_open(self, position: int) -> bool:
        return bool(self._reduced(position))

    def _reduced(self, position: int) -> int:
        """Gaussian elimination, with each basis vector's highest bit as its pivot."""
        vector = self._cycles_of_branch[position]
        for each in self._basis:
            vector = min(vector, vector ^ each)
        return vector


@lru_cache(maxsize=8)
def _cycles_of_branches(case: Case) -> list[int]:
    vectors, entries = [0] * len(case.branches), case.cycles.tocoo()
    for cycle, branch in zip(entries.row.tolist(), entries.col.tolist(), strict=True):
        vectors[branch] |= 1 << cycle
    return vectors


def splits_the_grid(case: Case, controls: np.ndarray) -> np.ndarray:
    """Mark the rows of controls whose open switches cut some buses off."""
    positions, places = case.equipment.places("closed")
    if not len(positions):
        return np.zeros(len(controls), dtype=bool)
    is_open = controls[:, places] < _OPEN_BELOW
    states = [row.tobytes() for row in np.packbits(is_open, axis=1)]
    examples = dict(zip(states, is_open, strict=True))
    verdicts = {
        state: OpenBranches(case, positions[row].tolist()).split_the_grid
        for state, row in examples.items()
    }
    return np.array([verdicts[state] for state in states], dtype=bool)


def split_in_words(case: Case, controls: np.ndarray) -> str:
    """Say which open switches cut which buses off, or return "" if the grid is whole."""
    if not splits_the_grid(case, controls[None])[0]:
        return ""
    branches, islands, is_closed = case.branches, case.islands, closed_branches(case, controls)
    _, part = group_buses(len(case.buses), branches.from_bus[is_closed], branches.to_bus[is_closed])
    is_cut_off = part != part[islands.reference_bus][islands.of_bus]
    is_between_parts = part[branches.from_bus] != part[branches.to_bus]
    return (
        f"with branch {listing(branches.number[is_between_parts])} open, the grid is split and bus "
        f"{listing(case.buses.number[is_cut_off])} is cut off"
    )


def require_whole(case: Case, controls: np.ndarray) -> None:
    if split := split_in_words(case, controls):
        raise InputError(f"{case.name}: {split}; close one of those switches")


def connected_controls(case: Case) -> np.ndarray:
    """Return the case's controls, with every switch closed if its own states split the grid."""
    controls = case.controls
    if splits_the_grid(case, controls[None])[0]:
        controls[case.equipment.places("closed")[1]] = 1.0
    return controls
