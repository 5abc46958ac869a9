"""Unit commitment on the AC equations beside PyPSA's linear one, and corrective security.

python benchmarks/commitment.py [PART ...] [--rts FOLDER] [--day FILE]

The parts are rts, by_hand, seeds, corrective and secure. The first two need a folder with RTS-GMLC
as rts.m, units.csv and a day's table of periods. The data is at github.com/GridMod/RTS-GMLC.
"""

import timing  # noqa: F401  # isort: skip  (it limits the libraries to one thread)

import argparse
import logging
import resource
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from integers import commitment

import rpf_opt as rpf

PARTS = ["rts", "by_hand", "seeds", "corrective", "secure"]
SHED_PRICE = 10_000  # $/MWh
PMAX, PMIN = 8, 9  # columns of gen
SLOPE, NO_LOAD = 4, 5  # columns of gencost, for linear costs
PYPSA_OPTIONS = {"mip_rel_gap": 1e-3, "threads": 1, "output_flag": False, "time_limit": 600}
CORRECTIVE = ((0.0, ()), (0.1, ()), (0.2, ()), (0.3, ()), (0.2, (2, 3)))


def peak_memory_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def by_devices(case: rpf.Case, units: pd.DataFrame, day: pd.DataFrame) -> float:
    began = time.process_time()
    result = rpf.solve(rpf.Schedule(case.with_commitment(units), day, shed=SHED_PRICE))
    seconds = time.process_time() - began
    print(
        f"with_commitment: {result.cost:.0f} $ and {result.periods.shed_mw.sum():g} MWh shed, in "
        f"{seconds:.1f} s and {peak_memory_gb():.1f} GB; "
        f"the relaxation costs {result.relaxation:.0f} $",
        flush=True,
    )
    return seconds


def by_pypsa(case: rpf.Case, units: pd.DataFrame, day: pd.DataFrame) -> float:
    """The same units, reserve and ratings, on linear flows without losses. HiGHS stops at 0.1%."""
    import pypsa

    began, data, network = time.process_time(), case.to_dict(), pypsa.Network()
    network.set_snapshots(day.index)
    bus, gen, branch, cost = (data[name] for name in ("bus", "gen", "branch", "gencost"))
    network.add("Bus", bus[:, 0].astype(int).astype(str))
    ends = branch[:, :2].astype(int).astype(str).T
    reactances = branch[:, 3] / case.base_mva
    network.add(
        "Line", range(len(branch)), bus0=ends[0], bus1=ends[1], x=reactances, s_nom=branch[:, 5]
    )
    loads = day.filter(like="load_p_mw").rename(columns=lambda name: name[len("load_p_mw[") : -1])
    network.add("Load", loads.columns, bus=loads.columns, p_set=loads)
    network.add(
        "Generator",
        loads.columns,
        " shed",
        bus=loads.columns,
        p_nom=loads.max(),
        marginal_cost=SHED_PRICE,
    )
    by_generator = units.set_index("generator")
    for g in case.generators.number.tolist():
        size = gen[g - 1, PMAX] or 1.0
        options = {
            "bus": f"{gen[g - 1, 0]:.0f}",
            "p_nom": size,
            "marginal_cost": cost[g - 1, SLOPE],
        }
        options["p_max_pu"] = day.get(f"gen_p_max_mw[{g}]", gen[g - 1, PMAX]) / size
        options["p_min_pu"] = day.get(f"gen_p_min_mw[{g}]", gen[g - 1, PMIN]) / size
        if g in by_generator.index:
            options |= _committable(by_generator.loc[g], size) | {
                "stand_by_cost": cost[g - 1, NO_LOAD]
            }
        network.add("Generator", str(g), **options)
    model = network.optimize.create_model()
    for zone, members in units.groupby("zone"):
        names = pd.Index(members.generator.astype(str), name="name")
        reserve = model.add_variables(0, coords=[network.snapshots, names], name=f"reserve {zone}")
        on, power = (model[f"Generator-{name}"].sel(name=names) for name in ("status", "p"))
        model.add_constraints(power + reserve <= on * network.generators.p_nom[names].to_xarray())
        model.add_constraints(
            reserve <= on * pd.Series(members.reserve_mw.to_numpy(), names).to_xarray()
        )
        need = day[f"reserve_mw[{zone}]"].set_axis(network.snapshots).to_xarray()
        model.add_constraints(reserve.sum("name") >= need)
    network.optimize.solve_model(solver_options=PYPSA_OPTIONS, io_api="direct")
    seconds = time.process_time() - began
    print(f"PyPSA: {network.objective:.0f} $ by its own count, in {seconds:.1f} s", flush=True)
    return seconds


def _committable(unit: pd.Series, size: float) -> dict[str, Any]:
    ramp = min(unit.ramp_mw_per_h / size, 1.0)
    return {
        "committable": True,
        "min_up_time": int(unit.min_up_h),
        "min_down_time": int(unit.min_down_h),
        "start_up_cost": unit.start_cost,
        "up_time_before": int(max(unit.hours_before, 0)),
        "down_time_before": int(max(-unit.hours_before, 0)),
        "ramp_limit_up": ramp,
        "ramp_limit_down": ramp,
        "ramp_limit_start_up": unit.start_mw / size,
        "ramp_limit_shut_down": unit.stop_mw / size,
    }


def written_by_hand(case: rpf.Case, units: pd.DataFrame, day: pd.DataFrame) -> pyo.ConcreteModel:
    """The textbook's rows on a plain Schedule, without any of the three devices."""
    data, base, m = case.to_dict(), case.base_mva, pyo.ConcreteModel()
    least, no_load = data["gen"][:, PMIN] / base, data["gencost"][:, NO_LOAD].copy()
    data["gen"][units.generator - 1, PMIN] = data["gencost"][units.generator - 1, NO_LOAD] = 0
    m.plan = plan = rpf.Schedule(
        rpf.load_case(data), day.filter(regex="^load|^gen_p"), objective=False
    )
    m.on = pyo.Var(plan.periods, units.generator, within=pyo.Binary, initialize=1)
    m.start, m.stop, m.reserve = (pyo.Var(m.on.index_set(), bounds=(0, None)) for _ in range(3))
    m.rows, costs = pyo.ConstraintList(), [plan.cost]
    for unit in units.itertuples():
        g = unit.generator
        for t in plan.periods:
            for row in _rows_of_a_unit(m, unit, t, least[g - 1], base):
                m.rows.add(row)
            costs += [no_load[g - 1] * m.on[t, g], unit.start_cost * m.start[t, g]]
    for t in plan.periods:
        for zone, members in units.groupby("zone").generator:
            m.rows.add(
                sum(m.reserve[t, g] for g in members) >= day[f"reserve_mw[{zone}]"][t] / base
            )
        for bus in plan.loads:
            p, q = plan.load_p[t, bus], plan.load_q[t, bus]
            costs.append(SHED_PRICE * base * (p.value - p))
            m.rows.add(q == q.value / p.value * p)
            p.bounds = 0, p.value
            p.unfix()
            q.unfix()
    m.cost = pyo.Objective(expr=sum(costs))
    return m


def _rows_of_a_unit(m: Any, unit: Any, t: int, least: float, base: float) -> Iterator[Any]:
    g, ramp = unit.generator, unit.ramp_mw_per_h / base
    p, q, on = m.plan.gen_p[t, g], m.plan.gen_q[t, g], m.on[t, g]
    was_on = m.on[t - 1, g] if t else int(unit.hours_before > 0)
    yield from (p >= least * on, p + m.reserve[t, g] <= p.ub * on, q >= q.lb * on, q <= q.ub * on)
    yield m.reserve[t, g] <= unit.reserve_mw / base * on
    yield on - was_on == m.start[t, g] - m.stop[t, g]
    yield sum(m.start[k, g] for k in range(max(0, t + 1 - unit.min_up_h), t + 1)) <= on
    yield sum(m.stop[k, g] for k in range(max(0, t + 1 - unit.min_down_h), t + 1)) <= 1 - on
    if t:
        rise = p - m.plan.gen_p[t - 1, g]
        yield rise <= ramp * was_on + unit.start_mw / base * m.start[t, g]
        yield -rise <= ramp * on + unit.stop_mw / base * m.stop[t, g]
    elif not was_on:
        yield p <= unit.start_mw / base * on


def by_hand(case: rpf.Case, units: pd.DataFrame, day: pd.DataFrame) -> None:
    began = time.process_time()
    result = rpf.solve(written_by_hand(case, units, day), time_limit=600)
    seconds = time.process_time() - began
    print(f"written by hand: {result.objective:.0f} $ in {seconds:.1f} s", flush=True)


@contextmanager
def highs_seeded(seed: int) -> Iterator[None]:
    class Seeded(highspy.Highs):
        def __init__(self) -> None:
            super().__init__()
            self.setOptionValue("output_flag", False)
            self.setOptionValue("random_seed", seed)

    plain, highspy.Highs = highspy.Highs, Seeded
    try:
        yield
    finally:
        highspy.Highs = plain


def seeds() -> None:
    """The day of integers.py, on OPF blocks. Each time includes building the model."""
    case = rpf.load_case("case24_ieee_rts")
    rpf.solve(commitment(case, 2, pyo.UnitInterval))  # a warm-up
    for seed in range(6):
        times = [time.process_time()]
        relaxation = rpf.solve(commitment(case, 24, pyo.UnitInterval))
        times.append(time.process_time())
        with highs_seeded(seed):
            result = rpf.solve(commitment(case, 24))
        relaxed, whole = np.diff([*times, time.process_time()])
        print(
            f"24 buses, seed {seed}: {result.objective:.0f} $ in {whole:.1f} s, which is "
            f"{whole / relaxed:.1f} times as long as its relaxation, "
            f"of {relaxation.objective:.0f} $",
            flush=True,
        )


def corrective() -> None:
    small, large = map(rpf.load_case, ("pglib_opf_case5_pjm", "pglib_opf_case118_ieee"))
    for share, lost in CORRECTIVE:
        opf = rpf.SecureOptimalPowerFlow(
            small, rating_factor=1.2, voltage_margin=0.04, corrective=share, generator_outages=lost
        )
        result = rpf.solve(opf)
        print(
            f"5 buses, corrective={share}, generator_outages={lost}: {result.status}, {result.cost}"
        )
    rpf.solve(rpf.SecureOptimalPowerFlow(large, rating_factor=3, voltage_margin=0.1))  # a warm-up
    seconds = []
    for share in (0.0, 0.1):
        began = time.process_time()
        opf = rpf.SecureOptimalPowerFlow(
            large, rating_factor=1.5, voltage_margin=0.04, corrective=share
        )
        cost = rpf.solve(opf).cost
        seconds.append(time.process_time() - began)
        print(f"118 buses, corrective={share}: {cost:.2f} $/h in {seconds[-1]:.1f} s")
    print(f"  the corrective OPF takes {seconds[1] / seconds[0]:.1f} times as long", flush=True)


def secure() -> None:
    """Branch 11 is left out since its loss splits the grid, and 10 since it cannot be secured."""
    case = rpf.load_case("case24_ieee_rts")
    plants = case.generators.number[case.generators.p_max > 0]
    case = case.with_commitment(pd.DataFrame({"generator": plants, "min_up_h": 2}))
    outages = [k for k in case.branches.number.tolist() if k not in (10, 11)]
    options = {"outages": outages, "voltage_margin": 0.05, "rating_factor": 1.3, "shed": 5000}
    for share in (0.0, 0.1):
        began = time.process_time()
        day = {"load_scale": [0.6, 0.7, 0.85, 0.9, 0.8, 0.65]}
        result = rpf.solve(rpf.Schedule(case, day, corrective=share, **options), time_limit=300)
        print(
            f"24 buses with outages, corrective={share}: {result.cost:.0f} $ and "
            f"{result.periods.shed_mw.sum():.1f} MWh shed, in {time.process_time() - began:.0f} s; "
            f"the relaxation costs {result.relaxation:.0f} $",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--rts", type=Path)
    parser.add_argument("--day", default="2020-07-06.csv")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    if {"rts", "by_hand"} & set(args.parts):
        if args.rts is None:
            parser.error("the parts rts and by_hand need --rts FOLDER")
        tables = (pd.read_csv(args.rts / name) for name in ("units.csv", args.day))
        study = rpf.load_case(args.rts / "rts.m"), *tables
    if "rts" in args.parts:
        ours, theirs = by_devices(*study), by_pypsa(*study)
        print(f"  we take {ours / theirs:.1f} times as long", flush=True)
    if "by_hand" in args.parts:
        by_hand(*study)
    if "seeds" in args.parts:
        seeds()
    if "corrective" in args.parts:
        corrective()
    if "secure" in args.parts:
        secure()


if __name__ == "__main__":
    main()
