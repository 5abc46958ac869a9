"""The studies of `schedules.py`. Each is a case, its periods, and the options of its Schedule."""

import copy
from functools import cache
from pathlib import Path
from typing import Any

import feeder533
import numpy as np
import pandas as pd

import rpf_opt as rpf

Study = tuple[rpf.Case, pd.DataFrame, dict[str, Any]]
SMALL, LARGE = "1-MV-rural--2-sw", "1-MVLV-rural-all-2-sw"
WINTER, SUMMER = "2016-01-28", "2016-07-25"
SECURE = {"outages": None, "rating_factor": 1.5, "voltage_margin": 0.04}


def feeder(hours: int, seed: int = 1, load: float = 1.0) -> Study:
    table = feeder533.table(hours, seed)
    table.loc[:, table.columns.str.startswith("load")] *= load
    return feeder533.study()[0], table, {}


def day(low: float, high: float) -> pd.DataFrame:
    level = 0.5 + 0.5 * np.cos(np.pi * (np.arange(24) - 18) / 12)
    return pd.DataFrame({"load_scale": low + (high - low) * level})


def case118() -> Study:
    return rpf.load_case("pglib_opf_case118_ieee"), day(0.82, 1.03), {"ramp": 0.1}


def meshed() -> Study:
    """Ten batteries at the largest loads, and the slack generator at a price.

    The other generators follow each hour's OPF, which is held a little inside the limits.
    """
    case, table = rpf.load_case("pglib_opf_case1354_pegase"), day(0.88, 0.95)
    data = case.to_dict()
    data["bus"][:, 11:13] += -0.005, 0.005
    data["branch"][:, 5] *= 0.97
    data["gen"][:, 3:5] += 0.05 * np.diff(data["gen"][:, 3:5]) * [1, -1]
    opf, dispatches = rpf.OptimalPowerFlow(rpf.load_case(data)), []
    case = case.with_k_v(opf.case.generators.k_v)
    slack = int(case.generators.number[case.islands.slack_generator[0]])
    for scale in table.load_scale:
        opf.set_controls(case.scale_loads(scale).controls)
        dispatches.append(rpf.solve(opf, "rpf_ipopt").generators.drop(index=slack))
    for column, heading in (("p_mw", "gen_p_mw"), ("vref_pu", "gen_vref_pu")):
        values = pd.DataFrame([each[column] for each in dispatches], index=table.index)
        table = table.join(values.rename(columns=f"{heading}[{{}}]".format))
    table[f"price[{slack}]"] = 20 + 300 * (table.load_scale - 0.88)
    for k, bus in enumerate(case.loads.number[np.argsort(-case.loads.p)[:10]].tolist()):
        case = case.with_injector(rpf.Battery(0.5, 2.0, reactive=0.25), bus=bus, name=f"b{k}")
    batteries = [each.name for each in case.injectors]
    return case, table, {"decide": [f"gen_p[{slack}]", f"gen_vref[{slack}]", *batteries]}


def shipped_feeder() -> Study:
    case = rpf.load_surrogate("feeder").case
    return case, pd.read_csv(Path(__file__).parents[1] / "cases" / "feeder_week.csv"), {}


def feeder_with_tie_line() -> rpf.Case:
    """The end of one lateral is fed from the end of another."""
    data = rpf.load_case("feeder").to_dict()
    data["branch"] = np.vstack([data["branch"], data["branch"][21]])
    data["branch"][-1, :2], data["branch_g"] = (18, 25), np.append(data["branch_g"], 0.0)
    return rpf.load_case(data).without_branch(22).with_batteries("feeder_batteries")


def secure_day() -> Study:
    return rpf.load_case("pglib_opf_case118_ieee"), day(0.75, 1.0), {"ramp": 0.1, **SECURE}


def scigrid(folder: Path) -> Study:
    """A day of the German transmission grid, with every generator and storage unit decided."""
    case = rpf.load_case(folder / "scigrid.m").with_batteries(folder / "scigrid_batteries.csv")
    return case, pd.read_csv(folder / "scigrid_day.csv"), {}


def simbench_day(code: str, date: str, largest: int | None = None, days: int = 1) -> Study:
    """Quarter-hours, with the `largest` batteries and plants decided, or all.

    SimBench has no prices, so the external grid sells at 30 to 90 $/MWh, dearest at 18:00. The
    batteries have no self-discharge, and the other storage units are switched off.
    """
    net = copy.copy(simbench_net(code))
    stores, plants = (
        table.sort_values("sn_mva", ascending=False, kind="stable").index[:largest]
        for table in (net.storage, net.sgen)
    )
    net.storage = net.storage.loc[stores].drop(columns="self-discharge_percent_per_day")
    price = 60 + 30 * np.cos(np.pi * (np.arange(96 * days) / 4 - 18) / 12)
    choice = {"price": price, "batteries": True, "curtail": plants}
    return *rpf.load_study(net, start=date, count=len(price), **choice), {"hours": 0.25}


@cache
def simbench_net(code: str) -> Any:
    import simbench

    return simbench.get_simbench_net(code)
