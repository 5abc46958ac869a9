"""What a battery brings to a schedule: its energy, its constraints, and one direction at a time."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.devices.battery_sizes import add_sizes
from rpf_opt.errors import listing
from rpf_opt.grid.case import Case
from rpf_opt.nlp.components import read
from rpf_opt.nlp.roles import Role, constraints
from rpf_opt.tables.periods import Periods

_NEGLIGIBLE = 1e-6  # p.u.
_ONE_BY_ONE = 2  # rounds, after which every period that has a direction is held to it


def add_batteries(block: Any, table: Periods, lengths: np.ndarray) -> None:
    """Only a battery with losses or wear needs its power split into `charge` and `discharge`."""
    stores = {each.name: each.store for each in table.case.injectors if each.store}
    split = [name for name, store in stores.items() if store.has_directions]
    block.batteries = pyo.Set(initialize=list(stores))
    block.energy = pyo.Var(block.periods, block.batteries)
    block.charge, block.discharge = (pyo.Var(block.periods, split) for _ in range(2))
    add_sizes(block, table)
    balances, splits, ends, last = {}, {}, {}, len(lengths) - 1
    for k, (name, store) in enumerate(stores.items()):
        share = store.first_share
        before = wanted = share * block.battery_energy[name]
        if table.earlier is not None:
            before = float(table.earlier.energy[k])
        elif store.start is None:
            before, wanted = block.energy[last, name], None
        for t, (hours, drain) in enumerate(np.c_[lengths, table.duties.drain[:, k]].tolist()):
            energy, power = block.energy[t, name], block.injector_control[t, name, "p"]
            energy.set_value(min(max(share * store.energy, energy.lb), energy.ub))
            drawn = hours * power
            if store.has_directions:
                charge, discharge = block.charge[t, name], block.discharge[t, name]
                charge.value = discharge.value = 0.0
                splits[t, name] = power - discharge + charge == 0
                drawn = hours / store.efficiency * discharge
                drawn -= hours * store.inward_efficiency * charge
            kept = (1 - store.loss) ** hours
            balances[t, name] = energy - kept * before + drawn == 0.0 - hours * drain
            before = energy
        if wanted is not None:
            ends[name] = block.energy[last, name] - wanted >= 0
    block.energy_balance = constraints(Role.LAW, balances, block.periods, block.batteries)
    block.power_split = constraints(Role.LAW, splits, block.periods, split)
    block.final_energy = constraints(Role.LIMIT, ends)


def wear_costs(block: Any, case: Case) -> list[list[Any]]:
    """Each period's terms, in $/h."""
    rates = {e.name: e.store.wear * case.base_mva for e in case.injectors if e.store}
    worn = {name: rate for name, rate in rates.items() if rate}
    return [[rate * block.discharge[t, name] for name, rate in worn.items()] for t in block.periods]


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
