"""A battery's ratings in a schedule: bounds at first, and constraints once a user sizes it.

Bounds are far cheaper for a solver, but they cannot hold a variable.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pyomo.environ as pyo

from rpf_opt.nlp.pyomo_private import WatchedVar
from rpf_opt.nlp.roles import Role, constraints
from rpf_opt.tables.periods import Periods


class _Rating(NamedTuple):
    """`sign * variable <= share * size`. Without a row's key, it follows from other ratings."""

    variable: Any
    sign: int
    share: float
    size: Any  # one of the two variables, or a charge_power, which sizing leaves alone
    key: tuple[int, str, str] | None


class _Size(WatchedVar):
    table: Periods

    def on_change(self, index: str) -> None:
        block = self.parent_block()
        if block is not None and index not in block._rpf_sized:
            block._rpf_sized.add(index)
            _write_as_rows(block, self.table, index)


def add_sizes(block: Any, table: Periods) -> None:
    stores = {each.name: each.store for each in table.case.injectors if each.store}
    block._rpf_sized = set()
    for name in ("power", "energy"):
        values = {key: getattr(store, name) for key, store in stores.items()}
        size = _Size(block.batteries, bounds=(0.0, None), initialize=values)
        size.table = table
        block.add_component(f"battery_{name}", size)
        size.fix()
        block.add_component(f"{name}_limit", constraints(Role.LIMIT, {}, pyo.Any))
    for each in (block.charge, block.discharge):
        each.setlb(0.0)
    for name in stores:
        for variable, sign, share, size, _ in _ratings(block, table, name):
            end = sign * share * (size if isinstance(size, float) else size.value) + 0.0
            (variable.setub if sign > 0 else variable.setlb)(end)


def _ratings(block: Any, table: Periods, name: str) -> Iterator[_Rating]:
    k = block.batteries.ord(name) - 1
    store = [each.store for each in table.case.injectors if each.store][k]
    power, energy = block.battery_power[name], block.battery_energy[name]
    inward = power if store.charge_power is None else store.charge_power
    duties = zip(
        table.duties.available[:, k].tolist(), table.duties.least[:, k].tolist(), strict=True
    )
    for t, (share, least) in enumerate(duties):
        out, into = (t, name, "discharge"), (t, name, "charge")
        if store.has_directions:
            yield _Rating(block.discharge[t, name], 1, share, power, out)
            yield _Rating(block.charge[t, name], 1, share, inward, into)
        p, is_split = block.injector_control[t, name, "p"], store.has_directions
        yield _Rating(p, 1, share, power, None if is_split else out)
        yield _Rating(p, -1, share, inward, None if is_split else into)
        yield _Rating(block.energy[t, name], 1, 1.0, energy, (t, name, "most"))
        yield _Rating(block.energy[t, name], -1, -least, energy, (t, name, "least"))


def _write_as_rows(block: Any, table: Periods, name: str) -> None:
    """A bound that a user has changed stays."""
    store = next(each.store for each in table.case.injectors if each.name == name and each.store)
    for variable, sign, share, size, key in _ratings(block, table, name):
        if isinstance(size, float) or share == 0:
            continue
        is_energy = size is block.battery_energy[name]
        end = sign * share * (store.energy if is_energy else store.power)
        if sign > 0 and variable.ub == end:
            variable.setub(None)
        elif sign < 0 and variable.lb == end:
            variable.setlb(None)
        if key is not None:
            rows = block.energy_limit if is_energy else block.power_limit
            rows[key] = sign * variable - share * size <= 0
            rows.as_made[key] = rows[key].expr
