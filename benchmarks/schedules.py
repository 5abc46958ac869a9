"""Schedules by each method, on a surrogate, in PyPSA, and in an earlier release.

    python benchmarks/schedules.py [feeder] [simbench] [meshed] [secure] [year] [release]
                                   [flows] [rolling] [all]

Without a part, all run but "all", which decides every unit of 5485 buses and may take an hour.
Each solve has a fresh process with one thread. Its time is CPU time, from the table to the checked
result, after a solve of a small case has loaded the libraries. Its memory is the process's peak.
A run under ten seconds is the median of three.
"""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"

import multiprocessing
import re
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import schedule_studies as studies
from schedule_studies import Study

import rpf_opt as rpf

RELEASE = "c49dd91"
SMALL, LARGE = "1-MV-rural--2-sw", "1-MVLV-rural-all-2-sw"
WINTER, SUMMER = "2016-01-28", "2016-07-25"
_REPEATS, _SHORT = 3, 10.0  # a run of fewer seconds is repeated, and the median counts


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    status: str = ""
    cost: float = np.nan
    violation: float = np.nan  # the largest, by an exact power flow at the returned controls


def _warm_up() -> None:
    case = rpf.load_case("pglib_opf_case118_ieee")
    rpf.solve_batch(case, np.tile(case.controls, (8, 1)), "default")
    rpf.solve(rpf.Schedule(case, pd.concat([studies.day(0.9, 1.0)] * 3, ignore_index=True)))
    rpf.solve(rpf.SecureOptimalPowerFlow(rpf.load_case("case9"), voltage_margin=0.02))


def _solve(study: Study | Callable[[], Study], surrogate: str | None = None, **how: Any) -> Run:
    case, table, options = study() if callable(study) else study
    network = surrogate and rpf.load_surrogate(surrogate)
    _warm_up()
    began = time.process_time()
    result = rpf.solve(rpf.Schedule(case, table, surrogate=network, **options), **how)
    seconds, peak = time.process_time() - began, _gigabytes()
    if result.status != "solved":
        return Run(seconds, peak, result.status)
    route = re.search(r"\d+ rounds|full", result.message)
    return Run(seconds, peak, route[0] if route else "solved", result.cost, _violation(result))


def _violation(result: Any) -> float:
    """Of the voltage limits and the ratings, and the power that the slack had to add."""
    case, n = result.case, len(result.case.buses)
    flows = rpf.solve_batch(case, result.controls, "default")
    vm, moved = flows.voltages[:, :n], np.abs(flows.voltages - result.voltages).max()
    overload = (result.periods.loading_percent.max() / 100 - 1) * case.branches.rating.min()
    excess = [case.buses.vm_min - vm, vm - case.buses.vm_max, np.abs(flows.slack), moved, overload]
    return max(float(np.max(each)) for each in excess)


def _secure_opfs(scales: list[float]) -> Run:
    case, cost = rpf.load_case("pglib_opf_case118_ieee"), 0.0
    _warm_up()
    began = time.process_time()
    for scale in scales:
        cost += rpf.solve(
            rpf.SecureOptimalPowerFlow(case.scale_loads(scale), **studies.SECURE)
        ).cost
    return Run(time.process_time() - began, _gigabytes(), "solved", cost)


def _opf_again(name: str) -> Run:
    """A hundred solves of one model with new loads."""
    opf = rpf.OptimalPowerFlow(case := rpf.load_case(name))
    conditions = [case.scale_loads(scale).controls for scale in np.linspace(0.95, 1.0, 101)]
    loads = [k for k, each in enumerate(case.control_names) if each.startswith("load")]
    times = []
    for controls in conditions:
        times.append(time.process_time())
        opf.set_controls({case.control_names[k]: controls[k] for k in loads})
        result = rpf.solve(opf, "rpf_ipopt")
    return Run(time.process_time() - times[1], _gigabytes(), result.status, result.cost)


def _in_pypsa(study: Study) -> Run:
    """Its linear model: each branch's reactance and rating, the same storage and plants."""
    import logging

    import pypsa

    logging.disable(logging.WARNING)
    (case, table, options), began = study, time.process_time()
    data, base, n = case.to_dict(), case.base_mva, pypsa.Network()
    buses, lines, gens = case.buses.number.astype(str), case.branches, case.generators
    n.set_snapshots(table.index)
    n.snapshot_weightings[:] = options["hours"]
    n.add("Bus", buses)
    ends = {"bus0": buses[lines.from_bus], "bus1": buses[lines.to_bus]}
    reactance, rating = (
        data["branch"][lines.number - 1, 3] / base,
        base * lines.rating.clip(max=1e6),
    )
    n.add("Line", lines.number.astype(str), **ends, x=reactance, s_nom=rating)
    loads = table.filter(like="load_p_mw").rename(columns=lambda name: name[10:-1])
    n.add("Load", loads.columns, bus=loads.columns, p_set=loads)
    for g, bus in zip(gens.number, buses[gens.bus], strict=True):
        if (most := table.get(f"gen_p_max_mw[{g}]")) is not None:
            n.add("Generator", str(g), bus=bus, p_nom=1.0, p_max_pu=most)
        else:
            price = table[f"price[{g}]"]
            n.add("Generator", str(g), bus=bus, p_nom=1e4, p_min_pu=-1.0, marginal_cost=price)
    for each in case.injectors:
        store = each.store
        sizes = {"p_nom": base * store.power, "max_hours": store.energy / store.power}
        losses = dict.fromkeys(("efficiency_store", "efficiency_dispatch"), store.efficiency)
        n.add(
            "StorageUnit",
            each.name,
            bus=str(each.bus),
            cyclic_state_of_charge=True,
            **sizes,
            **losses,
        )
    quietly = {"solver_options": {"threads": 1, "output_flag": False}, "progress": False}
    status = n.optimize(include_objective_constant=False, **quietly)[1]
    return Run(time.process_time() - began, _gigabytes(), status, n.objective)


def _year_of_flows() -> Run:
    net = studies.simbench_net(SMALL)
    rpf.solve_scenarios(rpf.load_case("case118"), studies.day(0.9, 1.0), hold_voltage=True)
    began = time.process_time()
    table = rpf.solve_scenarios(*rpf.load_study(net), hold_voltage=True)
    seconds, solved = time.process_time() - began, (table.status == "solved").sum()
    return Run(
        seconds, _gigabytes(), f"{solved} rows", table.filter(like="vm_pu")[:672].max().max()
    )


def _week_in_pandapower() -> Run:
    """Its time is scaled to the year. In place of a cost stands the week's highest voltage."""
    import pandapower.timeseries as series
    import simbench

    net = studies.simbench_net(SMALL)
    powers = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    simbench.apply_const_controllers(net, powers)
    logged = [("res_bus", "vm_pu"), ("res_bus", "va_degree")]
    writer = series.OutputWriter(net, range(672), output_path=None, log_variables=logged)
    series.run_timeseries(net, range(2), verbose=False)  # numba compiles
    began = time.process_time()
    series.run_timeseries(net, range(672), verbose=False)
    seconds = (time.process_time() - began) * len(net.profiles["load"]) / 672
    return Run(seconds, _gigabytes(), "scaled", writer.output["res_bus.vm_pu"].max().max())


def _roll(study: Study, count: int, step: int = 96) -> Run:
    case, table, options = study
    _warm_up()
    began = time.process_time()
    result = rpf.solve_rolling(case, table[:count], window=144, step=step, **options)
    seconds, peak = time.process_time() - began, _gigabytes()
    return Run(seconds, peak, result.status, result.cost, _violation(result))


def _train(study: Study, path: str) -> Run:
    import torch  # noqa: F401

    case, table, options = study
    began = time.process_time()
    rpf.train(case, periods=table, decide=options.get("decide"), progress=False).save(path)
    return Run(time.process_time() - began, _gigabytes(), "trained")


def _gigabytes() -> float:
    """On Linux `ru_maxrss` would include the parent's, from before the process was replaced."""
    if (status := Path("/proc/self/status")).exists() and "VmHWM" in (text := status.read_text()):
        return int(text.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def apart(
    label: str, job: Callable[..., Run], *arguments: Any, beside: Run | None = None, **how: Any
) -> Run:
    runs: list[Run] = []
    while len(runs) < _REPEATS and sum(each.seconds for each in runs[:1]) < _SHORT:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            runs.append(pool.submit(job, *arguments, **how).result())
    run = sorted(runs)[len(runs) // 2]
    ratio = f"{run.seconds / beside.seconds:7.2f} x" if beside else ""
    print(
        f"{label:<46}{run.seconds:8.2f} s{ratio:>9}{run.gigabytes:6.2f} GB  {run.status:<11}"
        f"{run.cost:17.5f} $  violation {run.violation:.0e}",
        flush=True,
    )
    return run


def compare(label: str, study: Study, folder: Path | None = None) -> Run:
    """By "auto", by "full", and with a `folder` to train in, on a surrogate."""
    auto = apart(label, _solve, study)
    apart('  method="full"', _solve, study, method="full", beside=auto)
    if folder is not None:
        path = str(folder / "surrogate.onnx")
        apart("  training", _train, study, path, beside=auto)
        apart("  on the surrogate", _solve, study, path, beside=auto)
    return auto


def _plain(study: Study) -> tuple[Any, ...]:
    """What the release, which has no `load_study`, can take from another process."""
    case, table, options = study
    units = [
        (e.name, e.bus, e.store.power, e.store.energy, e.store.efficiency) for e in case.injectors
    ]
    return case.to_dict(), units, table, options


def _from_plain(data: dict[str, Any], units: list[Any], table: Any, options: Any) -> Study:
    case = rpf.load_case(data)
    for name, bus, power, energy, efficiency in units:
        battery = rpf.Battery(power, energy, efficiency=efficiency)
        case = case.with_injector(battery, bus=bus, name=name)
    return case, table, options


def against_release(folder: Path) -> None:
    """Each ratio is this code's time over the release's."""
    subprocess.run(
        ["git", "archive", "-o", folder / "old.tar", RELEASE],
        check=True,
        cwd=Path(__file__).parents[1],
    )
    with tarfile.open(folder / "old.tar") as archive:
        archive.extractall(folder / "old", filter="data")
    many = studies.simbench_day(SMALL, SUMMER)
    jobs = {
        "feeder, 24 h": (_solve, partial(studies.feeder, 24)),
        "feeder, 168 h": (_solve, partial(studies.feeder, 168)),
        "feeder, 24 infeasible hours": (_solve, partial(studies.feeder, 24, load=2.0)),
        "shipped feeder's week, surrogate": (_solve, studies.shipped_feeder, "feeder"),
        "118 buses, 24 h": (_solve, studies.case118),
        "118 buses, 24 h, surrogate": (_solve, studies.case118, "pglib_opf_case118_ieee"),
        "103 buses, 192 units": (_solve, partial(_from_plain, *_plain(many))),
        "secure OPF, 118 buses": (_secure_opfs, [1.0]),
        "OPF again, case118": (_opf_again, "case118"),
        "OPF again, case300": (_opf_again, "case300"),
    }
    for label, job in jobs.items():
        sys.path.insert(0, str(folder / "old"))  # a new process takes over this path
        old = apart(f"{label}, {RELEASE}", *job)
        sys.path.pop(0)
        apart("  now", *job, beside=old)


def main(parts: list[str], folder: Path) -> None:
    if "feeder" in parts:
        compare("feeder, 168 h", studies.feeder(168), folder)
        compare("feeder, 24 infeasible hours", studies.feeder(24, load=2.0))
    if "simbench" in parts:
        winter = compare(
            "5485 buses, 40 units", study := studies.simbench_day(LARGE, WINTER, 20), folder
        )
        apart("  PyPSA, linear", _in_pypsa, study, beside=winter)
        apart("  a summer day", _solve, studies.simbench_day(LARGE, SUMMER, 20), beside=winter)
        compare("103 buses, 40 units", studies.simbench_day(SMALL, SUMMER, 20))
        compare("103 buses, 192 units", studies.simbench_day(SMALL, SUMMER), folder)
    if "meshed" in parts:
        compare("1354 buses, ten batteries, 24 h", studies.meshed())
        auto = compare("118 buses, all generators, 24 h", studies.case118())
        apart(
            "  on the surrogate", _solve, studies.case118(), "pglib_opf_case118_ieee", beside=auto
        )
    if "secure" in parts:
        day = apart("118 buses, a secure day", _solve, study := studies.secure_day())
        apart("  24 secure OPFs", _secure_opfs, study[1].load_scale.tolist(), beside=day)
    for hours in (730, 2190, 8760) if "year" in parts else ():
        run = apart(f"feeder, {hours} h", _solve, studies.feeder(hours, 12))
        print(f"  {1000 * run.seconds / hours:.1f} ms a period")
    if "flows" in parts:
        ours = apart("103 buses, a year of power flows", _year_of_flows)
        apart("  pandapower's run_timeseries", _week_in_pandapower, beside=ours)
    if "rolling" in parts:
        month = studies.simbench_day(SMALL, "2016-07-01", 20, days=30)
        window = apart("103 buses, 40 units, one window", _roll, month, 144, 144)
        for days in (7, 15, 30):
            run = apart(f"  rolling, {days} days", _roll, month, 96 * days, beside=window)
            memory = run.gigabytes / window.gigabytes
            print(f"  {run.seconds / days:.2f} s a day, {memory:.2f} x the memory")
    if "release" in parts:
        against_release(folder)
    if "all" in parts:
        study = studies.simbench_day(LARGE, SUMMER)
        apart("5485 buses, all 1584 units", _solve, study, tee=True, time_limit=3600)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        usual = ["feeder", "simbench", "meshed", "secure", "year", "flows", "rolling", "release"]
        main(sys.argv[1:] or usual, Path(scratch))
