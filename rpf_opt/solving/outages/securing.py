"""One secure OPF's outages: their screening, and those that its model holds so far."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.blocks.outage import unknowns
from rpf_opt.blocks.secure import security_of
from rpf_opt.grid.slack import power_slack
from rpf_opt.nlp.components import read, write
from rpf_opt.solving.outages.flows import Outage, Study
from rpf_opt.solving.outages.instances import Instances
from rpf_opt.solving.outages.table import Screening, chunks, worst_first
from rpf_opt.solving.prices import load_prices

_ADDED = 12  # new outages in a round at most, and no two whose worst limit is the same


class Securing:
    """An outage is a Pyomo block if the user or another solver needs one, else an instance."""

    def __init__(self, block: Any) -> None:
        security = security_of(block)
        assert security is not None
        self.block, self.security, self.case = block, security, security.own.case
        self.after = block.after
        self.after.shown = tuple(self.after.made())

    @cached_property
    def instances(self) -> Instances:
        return Instances(self.security)

    def screen(self, explains: bool = False, among: Iterable[int] | None = None) -> None:
        controls = read(self.security.own.controls)
        study = Study(self.case, controls, power_slack(self.case, "distributed"))
        screening = Screening(study, self.security.limits, explains)
        outages = [Outage("branch", k) for k in among or self.security.listed.tolist()]
        self.table = worst_first(map(screening, chunks(screening, outages).values()))

    def pinned_buses(self) -> list[int]:
        low, high = self.security.limits.bounds["vm"]
        return self.case.buses.number[high - low < 1e-6].tolist()

    def violated(self) -> dict[int, bool]:
        """By position, worst first: whether the outage has no power flow at all."""
        rows = self._violated()
        positions = self._positions(rows.number.tolist())
        return dict(zip(positions, rows.status == "no solution", strict=True))

    def _violated(self) -> pd.DataFrame:
        """Of the outages to secure. Users may deactivate some, and edit the blocks of others."""
        table, made = self.table, self.after.made()
        wanted = [
            k in self.block.outages
            and (made[k].active if k in made else self.after.unmade_are_active)
            for k in table.number.tolist()
        ]
        fails = (table.status == "no solution") | (table.violations.fillna(0) > 0)
        return table[fails & np.array(wanted, dtype=bool) & self.after.active]

    def add_violated(self, as_blocks: bool, only_new: bool = False) -> list[int]:
        """Screen, and put the worst outages to use. Returns those that need another round."""
        self.screen()
        violated = self._violated()
        violated = violated[~violated.number.isin(self.after.shown)]
        known = np.zeros(len(violated), dtype=bool)
        if not as_blocks:
            known = violated.number.isin(self.case.branches.number[self.instances.lost]).to_numpy()
        # Securing one outage often secures the others that overload the same branch.
        new = violated[~known]
        new = new[~new.worst.duplicated() | (new.worst == "")].head(_ADDED)
        chosen = pd.concat([violated[known], new])
        numbers = chosen.number.tolist()
        if as_blocks:
            self.after.shown += tuple(numbers)
            self.start_blocks(numbers)
        else:
            self.instances.add(self._positions(numbers), (chosen.status == "no solution").tolist())
        return new.number.tolist() if only_new else numbers

    def start_blocks(self, numbers: list[int]) -> None:
        for number, values in zip(
            numbers, self.security.starts(self._positions(numbers)) if numbers else (), strict=True
        ):
            write(unknowns(self.after[number]), values)

    def _positions(self, numbers: list[int]) -> list[int]:
        return [self.case.require("branch", number) for number in numbers]

    def load_duals(self, dual: Callable[[Any], float | None]) -> dict[int, np.ndarray]:
        """For each outage in the model, the duals of P and Q drawn at each bus. NaN if unknown."""
        found, n = {}, len(self.case.buses)
        for number in (k for k in self.after.shown if self.after[k].active):
            rows = list(self.after[number].kirchhoff.values())[: 2 * n]
            duals = np.array([dual(each) for each in rows], dtype=float)
            found[number] = load_prices(duals, read(list(self.after[number].vm.values())))
        if "instances" in vars(self):
            numbers = self.case.branches.number[self.instances.lost].tolist()
            found |= dict(zip(numbers, self.instances.load_duals(), strict=True))
        return found
