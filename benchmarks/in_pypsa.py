"""A schedule in PyPSA's linear model: each branch's reactance and rating, and the same units."""

import logging
import time
from typing import Any

import numpy as np
import pandas as pd
from schedule_studies import Study
from timing import Run, gigabytes

import rpf_opt as rpf

REACTANCE, PMAX, PMIN, COEFFICIENT_COUNT, FIRST_COEFFICIENT = 3, 8, 9, 3, 4  # MATPOWER's columns
UNLIMITED_MW = 1e4


def solve(study: Study, **how: Any) -> Run:
    """`how` goes to `optimize`. With io_api="direct", HiGHS gets the model without a file."""
    import pypsa

    logging.disable(logging.WARNING)
    (case, table, options), began = study, time.process_time()
    network = pypsa.Network()
    network.set_snapshots(table.index)
    network.snapshot_weightings[:] = options.get("hours", 1.0)
    _add_grid(network, case, table)
    _add_generators(network, case, table)
    _add_batteries(network, case)
    quietly = {"solver_options": {"threads": 1, "output_flag": False}, "progress": False}
    status = network.optimize(include_objective_constant=False, **quietly, **how)[1]
    return Run(time.process_time() - began, gigabytes(), status, network.objective)


def _columns(table: pd.DataFrame, heading: str) -> pd.DataFrame:
    """Those of this heading, each named by the number in its brackets."""
    own = table.loc[:, table.columns.str.startswith(f"{heading}[")]
    return own.rename(columns=lambda name: name[len(heading) + 1 : -1])


def _add_grid(network: Any, case: rpf.Case, table: pd.DataFrame) -> None:
    buses, lines, base = case.buses.number.astype(str), case.branches, case.base_mva
    network.add("Bus", buses)
    network.add(
        "Line",
        lines.number.astype(str),
        bus0=buses[lines.from_bus],
        bus1=buses[lines.to_bus],
        x=case.to_dict()["branch"][lines.number - 1, REACTANCE] / base,
        s_nom=base * lines.rating.clip(max=1e6),
    )
    loads = _columns(table, "load_p_mw")
    network.add("Load", loads.columns, bus=loads.columns, p_set=loads)


def _add_generators(network: Any, case: rpf.Case, table: pd.DataFrame) -> None:
    """Each has a size of 1 MW, so that its limits in p.u. are those in MW."""
    data, rows = case.to_dict(), case.generators.number - 1
    names = pd.Index(case.generators.number.astype(str))
    least, most = data["gen"][rows][:, [PMIN, PMAX]].clip(-UNLIMITED_MW, UNLIMITED_MW).T
    costs = data["gencost"][rows]
    linear = FIRST_COEFFICIENT + costs[:, COEFFICIENT_COUNT].astype(int) - 2
    prices = costs[np.arange(len(rows)), linear]

    def by_period(usual: np.ndarray, heading: str) -> pd.DataFrame:
        given = _columns(table, heading).reindex(columns=names)
        return given.fillna(pd.Series(usual, names))

    network.add(
        "Generator",
        names,
        bus=case.buses.number[case.generators.bus].astype(str),
        p_nom=1.0,
        p_min_pu=least,
        p_max_pu=by_period(most, "gen_p_max_mw"),
        marginal_cost=by_period(prices, "price"),
    )


def _add_batteries(network: Any, case: rpf.Case) -> None:
    stores, base = [each.store for each in case.injectors], case.base_mva
    network.add(
        "StorageUnit",
        [each.name for each in case.injectors],
        bus=[str(each.bus) for each in case.injectors],
        p_nom=[base * each.power for each in stores],
        max_hours=[each.energy / each.power for each in stores],
        efficiency_store=[each.charging_efficiency for each in stores],
        efficiency_dispatch=[each.efficiency for each in stores],
        marginal_cost=[each.wear for each in stores],
        cyclic_state_of_charge=[each.start is None for each in stores],
        state_of_charge_initial=[base * each.energy * (each.start or 0.0) for each in stores],
    )
