"""What a battery brings to a schedule: its energy, its constraints, and one direction at a time."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.roles import Role, constraints
from rpf_opt.errors import listing
from rpf_opt.grid.case import Case
from rpf_opt.nlp.components import read

_NEGLIGIBLE = 1e-6  # p.u.
_ONE_BY_ONE = 2  # rounds, after which every period that has a direction is held to it


def add_batteries(block: Any, case: Case, lengths: np.ndarray) -> None:
    """Only a battery with losses needs its power split into `charge` and `discharge`."""
    stores = {each.name: each.store for each in case.injectors if each.store}
    lossy = [name for name, store in stores.items() if store.efficiency < 1]
    block.batteries = pyo.Set(initialize=list(stores))
    block.energy = pyo.Var(block.periods, block.batteries)
    block.charge, block.discharge = (pyo.Var(block.periods, lossy) for _ in range(2))
    balances, splits, ends, last = {}, {}, {}, len(lengths) - 1
    for name, store in stores.items():
        first = store.energy * (0.5 if store.start is None else store.start)
        before = block.energy[last, name] if store.start is None else first
        for t, hours in enumerate(lengths.tolist()):
            energy, power = block.energy[t, name], block.injector_control[t, name, "p"]
            energy.bounds, energy.value = (0.0, store.energy), first
            drawn = hours * power
            if name in lossy:
                charge, discharge = block.charge[t, name], block.discharge[t, name]
                charge.bounds = discharge.bounds = (0.0, store.power)
                charge.value = discharge.value = 0.0
                splits[t, name] = power - discharge + charge == 0
                drawn = hours / store.efficiency * discharge - hours * store.efficiency * charge
            balances[t, name] = energy - before + drawn == 0
            before = energy
        if store.start is not None:
            ends[name] = block.energy[last, name] >= first
    block.energy_balance = constraints(Role.LAW, balances, block.periods, block.batteries)
    block.power_split = constraints(Role.LAW, splits, block.periods, lossy)
    block.final_energy = constraints(Role.LIMIT, ends)


class Directions:
    """Keeps a battery with losses from charging and discharging at once.

    A smooth model cannot forbid that, and it pays wherever energy is worth less than nothing. So
    the lesser direction is closed by its upper bound, until `undo` is closed.
    """

    def __init__(self, blocks: Sequence[Any]) -> None:
        self._charges = [each for block in blocks for each in block.charge.values()]
        self._discharges = [each for block in blocks for each in block.discharge.values()]
        self.undo, self._rounds = ExitStack(), 0
        self._closed: list[Any] = []  # the variables of those that did overlap
        self._left: list[Any] = []  # of those that the user's own bounds keep open

    def close(self) -> bool:
        """Whether anything had to be closed."""
        charges, discharges = read(self._charges), read(self._discharges)
        both = (charges > _NEGLIGIBLE) & (discharges > _NEGLIGIBLE)
        self._left, before = [], len(self._closed)
        if not both.any():
            return False
        self._rounds += 1
        either = (charges > _NEGLIGIBLE) | (discharges > _NEGLIGIBLE)
        for k in (both if self._rounds <= _ONE_BY_ONE else either).nonzero()[0].tolist():
            lesser = self._charges[k] if charges[k] < discharges[k] else self._discharges[k]
            if lesser.fixed or (lesser.lb or 0.0) > 0:
                self._left += [lesser] * int(both[k])
                continue
            self.undo.callback(lesser.setub, lesser.upper)
            lesser.setub(0.0)
            self._closed += [lesser] * int(both[k])
        return len(self._closed) > before

    def remarks(self) -> list[str]:
        closed, left = (listing((v.name for v in each), 3) for each in (self._closed, self._left))
        held = (
            f"to keep a battery from charging and discharging at once, {closed} was held at 0, "
            "so a cheaper schedule may exist"
        )
        kept_open = f"a battery charges and discharges at once, by the bounds on {left}"
        return [held] * bool(closed) + [kept_open] * bool(left)

    @property
    def has_closed(self) -> bool:
        return bool(self._closed)
