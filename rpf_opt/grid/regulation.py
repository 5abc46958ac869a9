"""Which generators and converters hold a voltage, and how those on one bus share its Q."""

from typing import Any, NamedTuple

import numpy as np

from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case


class Sources(NamedTuple):
    """The sources of reactive power: the generators, the DC lines' from ends, their to ends."""

    bus: np.ndarray
    q: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    fixed_q: np.ndarray


def sources(case: Case, limited: bool = False) -> Sources:
    """Collect the sources of reactive power.

    `limited` is for a power flow that enforces reactive limits. The slack of a pandapower net and
    a PSS/E file's swing machines then have none, because their own programs enforce none there.
    """
    gens, lines = case.generators, case.dc_lines
    q = np.append(gens.q, lines.q)
    fixed = np.append(gens.fixed_q, lines.fixed_q)
    low, high = np.append(gens.q_min, lines.q_min), np.append(gens.q_max, lines.q_max)
    if limited:
        slacks = unlimited_slacks(case)
        low[slacks], high[slacks] = -np.inf, np.inf
    buses = np.concatenate([gens.bus, lines.from_bus, lines.to_bus])
    return Sources(buses, q, np.where(fixed, q, low), np.where(fixed, q, high), fixed)


def unlimited_slacks(case: Case) -> np.ndarray:
    """Return the positions of swing machines, external grids, and a `gen` that is a net's slack."""
    gens, tables = case.generators, case.data.labels.get("gen", {}).get("source_table")
    kinds = np.array(tables or [""] * len(case.data.gen))[gens.number - 1]
    is_external = kinds == "ext_grid"
    is_slack = (kinds == "gen") & (case.buses.kind[gens.bus] == c.REF)
    is_slack &= ~np.isin(gens.bus, gens.bus[is_external])
    swings = case.data.extras.get("gen_unlimited_q", np.zeros((len(case.data.gen), 1)))
    return np.flatnonzero(is_external | is_slack | (swings[gens.number - 1, 0] != 0))


def converter_controls(case: Case) -> np.ndarray:
    """Return the indices of the converters' reactive powers, from the control vector's end."""
    return np.concatenate([case.equipment.places(kind)[1] for kind in ("dc_q_from", "dc_q_to")])


def regulating(case: Case) -> dict[int, list[int]]:
    """Map the position of each bus whose voltage MATPOWER holds to its sources.

    The last source in each list gives the voltage set point.
    """
    bus, *_, fixed_q = sources(case)
    converters = slice(len(case.generators), None)
    is_held = case.buses.kind != c.PQ
    is_held[case.islands.reference_bus] = True
    is_held[bus[converters][~fixed_q[converters]]] = True
    found: dict[int, list[int]] = {}
    for k in np.argsort(~fixed_q, kind="stable").tolist():  # those with a fixed Q come first
        if is_held[bus[k]]:
            found.setdefault(int(bus[k]), []).append(k)
    return found


def reactive_shares(total: Any, q_min: np.ndarray, q_max: np.ndarray) -> list[Any]:
    """Share a bus's reactive power among its generators, by MATPOWER's rule.

    Each generator stands at the same fraction of its range. An infinite limit counts as the size of
    the total plus the sizes of all the finite limits.
    """
    limits = np.array([q_min, q_max])
    finite = np.where(np.isfinite(limits), limits, 0.0)
    # This is -1 or 1 for a limit of minus or plus infinity, and 0 for a finite one.
    sides = np.where(np.isnan(limits), [[-1.0], [1.0]], np.sign(limits)) * ~np.isfinite(limits)
    if not sides.any():
        floors, widths = finite[0].tolist(), (finite[1] - finite[0]).tolist()
        if not sum(widths) > 0:
            widths = [1.0] * len(widths)
    else:
        large = abs(total) + float(np.abs(finite).sum())
        floors = [a + b * large for a, b in zip(finite[0].tolist(), sides[0].tolist(), strict=True)]
        fixed, growing = (finite[1] - finite[0]).tolist(), (sides[1] - sides[0]).tolist()
        widths = [a + b * large for a, b in zip(fixed, growing, strict=True)]
        if not finite.any():
            widths = growing  # the same shares, also at a total of 0
    fraction = (total - sum(floors)) / sum(widths)
    return [floor + width * fraction for floor, width in zip(floors, widths, strict=True)]
