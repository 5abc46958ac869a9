"""The grids whose switches are decided: each plain block, and each period of a schedule."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpf_opt.blocks.copies.contingencies import outages_of
from rpf_opt.blocks.copies.periods import periods_of
from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.grid.case import Case
from rpf_opt.grid.connectivity import OpenBranches
from rpf_opt.surrogate.surrogate import Surrogate
from rpf_opt.surrogate.topologies import is_known


@dataclass(frozen=True, eq=False)
class SwitchedGrid:
    """A state of the search is an array of 1 and 0, for the free switches of all grids in turn.

    Attributes:
        period: None for a plain block.
        switches: Its free variables `closed`.
        span: Where they lie in a state.
        branches: The positions of their branches.
        controls: The positions of their controls, counted from the end.
        held_open: The positions of the branches whose switches are fixed and open.
        secured: The positions of the branches whose loss it must withstand.
        surrogate: That of a plain block which is solved on one.
    """

    block: Any
    period: int | None
    case: Case
    switches: list[Any]
    span: slice
    branches: np.ndarray
    controls: np.ndarray
    held_open: list[int]
    secured: list[int]
    surrogate: Surrogate | None

    def opened(self, own_state: np.ndarray) -> list[int]:
        """The positions of all its open branches, for its own part of a state."""
        return self.held_open + self.branches[own_state == 0].tolist()

    def is_learned(self, own_state: np.ndarray) -> bool:
        """Whether its surrogate knows this state. The exact equations know every one."""
        if self.surrogate is None:
            return True
        states = ~np.isin(self.case.equipment.places("closed")[0], self.opened(own_state))
        return bool(is_known(self.surrogate, 1.0 * states[None])[0])

    def stays_whole(self, own_state: np.ndarray) -> bool:
        """Whether it is whole in this state, and also after each outage that it must withstand."""
        opened = self.opened(own_state)
        others = OpenBranches(self.case, opened)
        may_be_lost = (k in opened or others.may_also_open(k) for k in self.secured)
        return not others.split_the_grid and all(may_be_lost)


def switched_grids(
    blocks: Sequence[Any], schedules: Sequence[Any], integers: Sequence[Any]
) -> list[SwitchedGrid]:
    """Those that have a switch among the model's free `integers`."""
    free, grids, first = set(map(id, integers)), [], 0
    for block, period, case, variables, states in _with_switches(blocks, schedules):
        branches, controls = case.equipment.places("closed")
        is_free = np.array([id(variable) in free for variable in variables])
        if not is_free.any():
            continue
        switches = [variable for variable in variables if id(variable) in free]
        span = slice(first, first + len(switches))
        held_open = branches[~is_free & (states == 0)].tolist()
        grid = SwitchedGrid(
            block=block,
            period=period,
            case=case,
            switches=switches,
            span=span,
            branches=branches[is_free],
            controls=controls[is_free],
            held_open=held_open,
            secured=_secured(block, period or 0),
            surrogate=_surrogate_of(block) if period is None else None,
        )
        grids.append(grid)
        first = span.stop
    return grids


def _with_switches(blocks: Sequence[Any], schedules: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
    """Each grid with its switches' variables and values. An entry that is not made is None."""
    for block in blocks:
        if (case := layout(block).case).equipment.of("closed"):
            variables = list(block.closed.values())
            yield block, None, case, variables, np.array([each.value for each in variables])
    for schedule in schedules:
        copies = periods_of(schedule)
        template = copies.template
        if "closed" not in template.columns:
            continue
        made = schedule.closed.made()
        for t in range(len(copies.hours)):
            variables = [made.get((t, number)) for number in template.keys["closed"]]
            values = copies.present(t)[0][template.columns["closed"]]
            yield schedule, t, template.case, variables, values


def _surrogate_of(block: Any) -> Surrogate | None:
    connected = layout(block).surrogate
    return connected.trained if connected is not None and is_learned(block) else None


def _secured(block: Any, parent: int) -> list[int]:
    if (outages := outages_of(block)) is None:
        return []
    wanted = outages.wanted()
    lost = outages.lost(wanted[outages.parent(wanted) == parent])
    return lost[lost < len(outages.case.branches)].tolist()
