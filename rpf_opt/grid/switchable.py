"""Which branches can be given a switch."""

import warnings
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.grid import columns as c
from rpf_opt.grid.elements import Branches, Buses, Matrices
from rpf_opt.grid.topology import Islands


class Grid(Protocol):
    """What this module reads of a `Case`, whose own module imports this one."""

    @property
    def name(self) -> str: ...
    @property
    def data(self) -> Matrices: ...
    @property
    def buses(self) -> Buses: ...
    @property
    def branches(self) -> Branches: ...
    @property
    def islands(self) -> Islands: ...
    @property
    def cycles(self) -> sparse.csr_array: ...


def named_branches(grid: Grid, numbers: Any) -> list[int]:
    """Return a user's branch numbers without repeats, or refuse one that cannot be switched."""
    if isinstance(numbers, str) or not np.iterable(numbers):
        numbers = [numbers]
    found = []
    for number in numbers:
        if isinstance(number, bool) or number not in range(1, len(grid.data.branch) + 1):
            raise InputError(
                f"{grid.name} has no branch {number}; its branches are numbered from 1 to "
                f"{len(grid.data.branch)}"
            )
        if obstacle := _obstacle(grid, int(number)):
            raise InputError(f"{grid.name}: branch {number} cannot have a switch, since {obstacle}")
        found.append(int(number))
    return list(dict.fromkeys(found))


def open_ties(grid: Grid) -> list[int]:
    """Return the numbers of the branches out of service that could be closed."""
    numbers = np.setdiff1d(np.arange(1, len(grid.data.branch) + 1), grid.branches.number).tolist()
    obstacles = {number: _obstacle(grid, number) for number in numbers}
    if left_out := [number for number in numbers if obstacles[number]]:
        warnings.warn(
            f"{grid.name}: branch {listing(left_out)} stays out of service and gets no switch; for "
            f"branch {left_out[0]}, that is because {obstacles[left_out[0]]}",
            CaseWarning,
            stacklevel=3,
        )
    return [number for number in numbers if not obstacles[number]]


def branches_on_cycles(grid: Grid) -> list[int]:
    """Return the numbers of the branches whose loss leaves the grid whole."""
    return grid.branches.number[np.unique(grid.cycles.indices)].tolist()


def _obstacle(grid: Grid, number: int) -> str:
    """Say why a branch cannot be brought into service. The readers check only those that are."""
    row = grid.data.branch[number - 1]
    ends = row[[c.F_BUS, c.T_BUS]]
    if len(missing := np.setdiff1d(ends, grid.buses.number)):
        return f"its bus {missing[0]:g} is not in service"
    if len(set(grid.islands.of_bus[grid.buses.position(ends)])) > 1:
        return (
            "it would join two islands, each with its own slack; connect their sources by a "
            "branch of low impedance first"
        )
    if not np.isfinite(row[[c.BR_R, c.BR_X, c.BR_B, c.TAP, c.SHIFT]]).all():
        return "its data hold NaN or Inf"
    if not row[[c.BR_R, c.BR_X]].any():
        return "it has zero impedance; give it a small reactance"
    return ""
