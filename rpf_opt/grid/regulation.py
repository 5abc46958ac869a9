"""Which generators and converters hold a voltage, and how those on one bus share its Q."""

from typing import Any, NamedTuple

import numpy as np

from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case


class Sources(NamedTuple):
    """Of reactive power: the generators, the DC lines' from ends, then their to ends."""

    bus: np.ndarray
    q: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    fixed_q: np.ndarray


def sources(case: Case, limited: bool = False) -> Sources:
    """With `limited`, for a power flow that keeps the limits, which runpp's slack never does."""
    gens, lines = case.generators, case.dc_lines
    q, fixed = np.append(gens.q, lines.q), np.append(gens.fixed_q, lines.fixed_q)
    low, high = np.append(gens.q_min, lines.q_min), np.append(gens.q_max, lines.q_max)
    for k in _slacks_of_net(case) if limited else ():
        low[k], high[k] = -np.inf, np.inf
    buses = np.concatenate([gens.bus, lines.from_bus, lines.to_bus])
    return Sources(buses, q, np.where(fixed, q, low), np.where(fixed, q, high), fixed)


def _slacks_of_net(case: Case) -> np.ndarray:
    """A pandapower net's external grids, and a `gen` that is the slack in their place."""
    gens, tables = case.generators, case.data.labels.get("gen", {}).get("source_table")
    kinds = np.array(tables or [""] * len(case.data.gen))[gens.number - 1]
    is_external = kinds == "ext_grid"
    is_slack = (kinds == "gen") & (case.buses.kind[gens.bus] == c.REF)
    return np.flatnonzero(is_external | (is_slack & ~np.isin(gens.bus, gens.bus[is_external])))


def converter_controls(case: Case) -> np.ndarray:
    """The places of the converters' reactive powers, from the end of a control vector."""
    return np.concatenate([case.equipment.places(kind)[1] for kind in ("dc_q_from", "dc_q_to")])


def regulating(case: Case) -> dict[int, list[int]]:
    """By position, each bus whose voltage MATPOWER holds, with its sources. The last sets it."""
    held, (at, *_, fixed) = case.buses.kind != c.PQ, sources(case)
    converters = slice(len(case.generators), None)
    held[case.islands.reference_bus] = held[at[converters][~fixed[converters]]] = True
    found: dict[int, list[int]] = {}
    for k in np.argsort(~fixed, kind="stable").tolist():
        if held[at[k]]:
            found.setdefault(int(at[k]), []).append(k)
    return found


def reactive_shares(total: Any, q_min: np.ndarray, q_max: np.ndarray) -> list[Any]:
    """MATPOWER's rule: each generator stands at the same fraction of its range.

    An infinite limit counts as the total's size plus that of all the finite limits.
    """
    limits = np.array([q_min, q_max])
    finite = np.where(np.isfinite(limits), limits, 0.0)
    sides = np.where(np.isnan(limits), [[-1.0], [1.0]], np.sign(limits)) * ~np.isfinite(limits)
    if not sides.any():
        floors, widths = finite[0].tolist(), (finite[1] - finite[0]).tolist()
        widths = widths if sum(widths) > 0 else [1.0] * len(widths)
    else:
        large = abs(total) + float(np.abs(finite).sum())
        floors = [a + b * large for a, b in zip(finite[0].tolist(), sides[0].tolist(), strict=True)]
        fixed, growing = (finite[1] - finite[0]).tolist(), (sides[1] - sides[0]).tolist()
        widths = [a + b * large for a, b in zip(fixed, growing, strict=True)]
        if not finite.any():
            widths = growing  # the same shares, also at a total of 0
    fraction = (total - sum(floors)) / sum(widths)
    return [floor + width * fraction for floor, width in zip(floors, widths, strict=True)]
