"""Say in a battery's own terms where it cannot keep within its energy, whatever the grid does."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rpf_opt.blocks.copies.periods import periods_of
from rpf_opt.nlp.components import read_bounds
from rpf_opt.nlp.roles import Role, role_of
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.remarks import named_periods

_LAPS = 3  # round a schedule that ends with whatever it began with


def impossible_trips(block: Any) -> Iterator[str]:
    """It follows the range of energy that each battery can reach."""
    periods = periods_of(block)
    stores = {each.name: each.store for each in periods.table.case.injectors if each.store}
    for k, name in enumerate(stores):
        rows = [
            block.energy_balance[t, name]
            for t in block.periods
            if (t, name) in block.energy_balance
        ]
        is_ours = sum(row.active and role_of(row) == Role.LAW for row in rows) == len(block.periods)
        if (
            is_ours
            and name not in block._rpf_sized
            and (fault := _fault(block, k, name, stores[name]))
        ):
            yield f"the battery {name} {fault}"


def _fault(block: Any, k: int, name: str, store: Any) -> str:
    table, hours = periods_of(block).table, periods_of(block).hours
    least, most = read_bounds([block.energy[t, name] for t in block.periods])
    powers = np.array(read_bounds([block.injector_control[t, name, "p"] for t in block.periods]))
    drawn = powers * np.where(powers > 0, 1 / store.efficiency, store.inward_efficiency)
    gains = -hours * (drawn[::-1] + table.duties.drain[:, k])  # the least, and the most
    share, base = store.first_share, table.case.base_mva
    is_cyclic = store.start is None and table.earlier is None
    first = share * store.energy if table.earlier is None else table.earlier.energy[k]
    low, high = (least[-1], most[-1]) if is_cyclic else (first, first)
    if name in block.final_energy and block.final_energy[name].active:
        least[-1] = max(least[-1], share * store.energy)
    for t in [*block.periods] * (_LAPS if is_cyclic else 1):
        low, high = (1 - store.loss) ** hours[t] * np.array([low, high]) + gains[:, t]
        if high < least[t] - TOLERANCE or low > most[t] + TOLERANCE:
            where = named_periods(table, np.array([t]))
            if low > most[t]:
                return f"overflows by {base * (low - most[t]):.4g} MWh in {where}"
            return f"lacks {base * (least[t] - high):.4g} MWh in {where}, however it charges"
        low, high = max(low, least[t]), min(high, most[t])
    if is_cyclic and (lack := -gains[1].sum()) > TOLERANCE:
        return f"is drained by {base * lack:.4g} MWh more than it can charge over all periods"
    return ""
