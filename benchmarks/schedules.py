"""Schedules by each method, on a surrogate, in PyPSA, and in an earlier release.

    python benchmarks/schedules.py [feeder] [simbench] [meshed] [secure] [year] [release]
                                   [training] [pypsa] [all]

Without a part, all run but "all", which decides every unit of 5485 buses and may take an hour.
Each solve has a fresh process with one thread. Its time is CPU time, from the table to the checked
result, after a solve of a small case has loaded the libraries. Its memory is the process's peak.
A run under ten seconds is the median of three.
"""

import timing  # isort: skip  # noqa: F401  (it limits the threads before NumPy is loaded)

import re
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import schedule_studies as studies
from schedule_studies import LARGE, SMALL, SUMMER, WINTER, Study
from timing import RELEASE, Run, apart, beside_release, gigabytes, in_release, violation, warm_up

import rpf_opt as rpf


def _solve(study: Study | Callable[[], Study], surrogate: str | None = None, **how: Any) -> Run:
    case, table, options = study() if callable(study) else study
    network = surrogate and rpf.load_surrogate(surrogate)
    warm_up()
    began = time.process_time()
    result = rpf.solve(rpf.Schedule(case, table, surrogate=network, **options), **how)
    seconds, peak = time.process_time() - began, gigabytes()
    if result.status != "solved":
        return Run(seconds, peak, result.status)
    route = re.search(r"\d+ rounds|full", result.message)
    return Run(seconds, peak, route[0] if route else "solved", result.cost, violation(result))


def _secure_opfs(scales: list[float]) -> Run:
    case, cost = rpf.load_case("pglib_opf_case118_ieee"), 0.0
    warm_up()
    began = time.process_time()
    for scale in scales:
        cost += rpf.solve(
            rpf.SecureOptimalPowerFlow(case.scale_loads(scale), **studies.SECURE)
        ).cost
    return Run(time.process_time() - began, gigabytes(), "solved", cost)


def _opf_again(name: str) -> Run:
    """Twenty solves of one model with new loads."""
    opf = rpf.OptimalPowerFlow(case := rpf.load_case(name))
    conditions = [case.scale_loads(scale).controls for scale in np.linspace(0.95, 1.0, 21)]
    loads = [k for k, each in enumerate(case.control_names) if each.startswith("load")]
    times = []
    for controls in conditions:
        times.append(time.process_time())
        opf.set_controls({case.control_names[k]: controls[k] for k in loads})
        result = rpf.solve(opf, "rpf_ipopt")
    return Run(time.process_time() - times[1], gigabytes(), result.status, result.cost)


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
    return Run(time.process_time() - began, gigabytes(), status, n.objective)


def _train(study: Study | Callable[[], Study], path: str) -> Run:
    import torch  # noqa: F401

    case, table, options = study() if callable(study) else study
    began = time.process_time()
    surrogate = rpf.train(case, periods=table, decide=options.get("decide"), progress=False)
    seconds = time.process_time() - began
    surrogate.save(path)
    return Run(seconds, gigabytes(), f"{surrogate.recipe['steps']} steps")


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
    """Plain data, which a release can take from another process."""
    case, table, options = study
    units = [(each.name, each.bus, each.store.given) for each in case.injectors]
    return case.to_dict(), units, table, options


def _from_plain(data: dict[str, Any], units: list[Any], table: Any, options: Any) -> Study:
    case = rpf.load_case(data)
    for name, bus, ratings in units:
        case = case.with_injector(rpf.Battery(**ratings), bus=bus, name=name)
    return case, table, options


def against_release(folder: Path) -> None:
    """The two versions take turns, since a shared machine's speed drifts within seconds."""
    large = studies.simbench_day(LARGE, WINTER, 20)
    jobs = {  # each with its number of turns
        "OPF again, case118": (15, _opf_again, "case118"),
        "OPF again, case300": (9, _opf_again, "case300"),
        "secure OPF, 118 buses": (7, _secure_opfs, [1.0]),
        "feeder, 168 h": (9, _solve, partial(studies.feeder, 168)),
        "5485 buses, 40 units": (5, _solve, partial(_from_plain, *_plain(large))),
    }
    print(f"our time over that of {RELEASE}, as median [quartiles]; our cost and its cost")
    with beside_release(folder) as pools:
        for label, (turns, *job) in jobs.items():
            runs = [[pool.submit(*job).result() for pool in pools] for _ in range(turns)]
            ratios = [now.seconds / then.seconds for now, then in runs]
            low, median, high = np.percentile(ratios, [25, 50, 75])
            costs = " and ".join(f"{each.cost:.5f}" for each in runs[-1])
            print(f"{label:<26}{median:.2f} [{low:.2f}, {high:.2f}]; {costs} $", flush=True)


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
    if "pypsa" in parts:
        study = studies.simbench_day(SMALL, SUMMER)
        linear = apart("103 buses, 192 units, PyPSA, linear", _in_pypsa, study)
        apart("  ours", _solve, study, beside=linear)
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
    if "release" in parts:
        against_release(folder)
    if "training" in parts:
        for code, date in ((SMALL, SUMMER), (LARGE, WINTER)):
            study = studies.simbench_day(code, date, 20)
            job = _train, partial(_from_plain, *_plain(study)), str(folder / "trained.onnx")
            with in_release(folder):
                old = apart(f"training, {len(study[0].buses)} buses, {RELEASE}", *job)
            apart("  now", *job, beside=old)
    if "all" in parts:
        study = studies.simbench_day(LARGE, SUMMER)
        apart("5485 buses, all 1584 units", _solve, study, tee=True, time_limit=3600)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        usual = ["feeder", "simbench", "pypsa", "meshed", "secure", "year", "release", "training"]
        main(sys.argv[1:] or usual, Path(scratch))
