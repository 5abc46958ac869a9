"""What an OPF may decide in a pandapower net, and within which limits, as runopp documents it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpf_opt.formats.pandapower.converter import LIMIT_COLUMNS, PQ_TABLES, Converted, has_costs
from rpf_opt.grid import columns as c

Origin = tuple[str, int]  # a table of the net, and an index in it
# The sign of each table's power as a generator's, in the order in which they become generators.
GENERATION_SIGN = {"sgen": 1.0, "load": -1.0, "storage": -1.0}
_ROUNDING_MW = 1e-12  # a bus's load below this is what rounding left of a difference
_ALMOST_ZERO_MW = 1e-10  # above 0, but far below any solver's tolerance


class Generators(NamedTuple):
    """MATPOWER's generator matrix, where each row came from, and which rows keep their power."""

    matrix: np.ndarray
    origins: list[Origin]
    has_given_p: np.ndarray


def generators_with_limits(pf: Converted, bus: np.ndarray, gen: np.ndarray) -> Generators:
    """Add the controllable elements to the power flow's generators, and update `bus` to match.

    Their power is taken out of their buses' loads. A unit that is not controllable holds its bus at
    its voltage set point.
    """
    net, origins = pf.net, pf.generators
    _set_voltage_limits(pf, bus, gen)
    is_given = np.array([table == "gen" and not _is_free(net, table, k) for table, k in origins])
    is_given &= bus[gen[:, c.GEN_BUS].astype(np.int64), c.BUS_TYPE] != c.REF
    for k, (table, index) in enumerate(origins):
        if table == "ext_grid":
            limits = net.ext_grid.loc[index].reindex(LIMIT_COLUMNS).to_numpy(float)
            gen[k, [c.PMIN, c.PMAX, c.QMIN, c.QMAX]] = limits
    added, added_origins = _controllable_elements(pf, bus, gen)
    if len(added) or has_costs(net):  # as in runopp; other nets keep the limits that they state
        gen[is_given, c.PMIN] = gen[is_given, c.PMAX] = gen[is_given, c.PG]
        is_given[:] = False
    first = sum(table != "xward" for table, _ in origins)  # extended wards come last
    matrix = np.vstack([gen[:first], added, gen[first:]])
    # With a Pmax of exactly 0 it would be MATPOWER's dispatchable load, of fixed power factor.
    matrix[(matrix[:, c.PMAX] == 0) & (matrix[:, c.PMIN] < 0), c.PMAX] = _ALMOST_ZERO_MW
    all_origins = [*origins[:first], *added_origins, *origins[first:]]
    return Generators(matrix, all_origins, np.insert(is_given, first, np.zeros(len(added), bool)))


def _is_free(net: Any, table: str, index: int) -> bool:
    """Without the column, a `gen` is controllable and an external grid is not."""
    flags = net[table].get("controllable")
    return table == "gen" if flags is None else bool(flags[index])


def _set_voltage_limits(pf: Converted, bus: np.ndarray, gen: np.ndarray) -> None:
    """Buses that closed switches join share a row, which gets the tightest of their limits."""
    net = pf.net
    bus[:, [c.VMIN, c.VMAX]] = [-np.inf, np.inf]
    working = net.gen[net._is_elements["gen"]]
    for column, name, tighter in ((c.VMIN, "min_vm_pu", np.fmax), (c.VMAX, "max_vm_pu", np.fmin)):
        for table, buses in ((net.bus, net.bus.index), (working, working.bus)):
            if name in table:
                tighter.at(bus[:, column], pf.rows_of(buses), table[name].to_numpy(float))
    # pandapower fills in 0 and 2 p.u. where a limit is not given.
    bus[bus[:, c.VMIN] <= 0, c.VMIN] = -np.inf
    bus[bus[:, c.VMAX] >= 2, c.VMAX] = np.inf
    for unit, (table, index) in zip(gen, pf.generators, strict=True):
        if table in ("ext_grid", "gen") and not _is_free(net, table, index):
            bus[int(unit[c.GEN_BUS]), [c.VMIN, c.VMAX]] = unit[c.VG]


def _controllable_elements(
    pf: Converted, bus: np.ndarray, gen: np.ndarray
) -> tuple[np.ndarray, list[Origin]]:
    set_points = np.ones(len(bus))
    set_points[gen[:, c.GEN_BUS].astype(np.int64)] = gen[:, c.VG]
    matrices, origins = [], []
    for table, sign in GENERATION_SIGN.items():
        units = pf.net[table][pf.net._is_elements[table] & is_controllable(pf.net[table])]
        units = units[bus[pf.rows_of(units.bus), c.BUS_TYPE] != c.ISOLATED]
        rows, matrix = pf.rows_of(units.bus), np.zeros((len(units), gen.shape[1]))
        matrix[:, c.GEN_BUS], matrix[:, c.VG], matrix[:, c.GEN_STATUS] = rows, set_points[rows], 1
        matrix[:, c.MBASE] = units["sn_mva"].to_numpy(float)
        powers = (
            sign * units[["p_mw", "q_mvar"]].to_numpy(float) * units[["scaling"]].to_numpy(float)
        )
        matrix[:, [c.PG, c.QG]] = powers
        limits = sign * units.reindex(columns=LIMIT_COLUMNS).to_numpy(float) + 0.0
        ends = [c.PMIN, c.PMAX, c.QMIN, c.QMAX] if sign > 0 else [c.PMAX, c.PMIN, c.QMAX, c.QMIN]
        matrix[:, ends] = limits
        for load, power in zip((c.PD, c.QD), powers.T, strict=True):
            np.add.at(bus[:, load], rows, power)
            bus[np.abs(bus[:, load]) < _ROUNDING_MW, load] = 0.0
        matrices.append(matrix)
        origins += [(table, int(index)) for index in units.index]
    return np.vstack(matrices), origins


def is_controllable(units: pd.DataFrame) -> np.ndarray:
    """For the rows of a table of loads, static generators or storage."""
    return units.get("controllable", pd.Series(False, units.index)).eq(True).to_numpy()


def netted_generation(pf: Converted, bus_count: int) -> np.ndarray:
    """For each bus row, the MW that the elements which are part of its load feed in."""
    generation = np.zeros(bus_count)
    for table in PQ_TABLES:
        units = pf.net[table][pf.net._is_elements[table] & ~is_controllable(pf.net[table])]
        power = GENERATION_SIGN[table] * (units.p_mw * units.scaling).to_numpy(float)
        np.add.at(generation, pf.rows_of(units.bus), power.clip(0))
    return generation
