"""Schedules by each method, on a surrogate, in PyPSA, and in an earlier release.

    python benchmarks/schedules.py [feeder] [simbench] [meshed] [secure] [year] [release]
                                   [training] [pypsa] [all] [scigrid=FOLDER] [day=DATE]

Without a part, those before "all" run. That one decides every unit of 5485 buses, and takes about
ten minutes with its peer. "scigrid=" needs a folder with PyPSA's example network scigrid-de, as
scigrid.m, scigrid_batteries.csv and scigrid_day.csv. "day=" gives "pypsa" and "all" another day.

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

import in_pypsa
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
    plan = rpf.Schedule(case, table, surrogate=network, **options)
    result = rpf.solve(plan, **how)
    seconds, peak = time.process_time() - began, gigabytes()
    if result.status != "solved":
        return Run(seconds, peak, result.status)
    route = re.search(r"\d+ rounds|full", result.message)
    worst = max(violation(result), _overlap(plan))
    return Run(seconds, peak, route[0] if route else "solved", result.cost, worst)


def _overlap(plan: rpf.Schedule) -> float:
    """In p.u.: the most that a battery charges and discharges at once."""
    pairs = zip(plan.charge.values(), plan.discharge.values(), strict=True)
    return max((min(charge.value, discharge.value) for charge, discharge in pairs), default=0.0)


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
    loads = {name: k for k, name in enumerate(case.control_names) if name.startswith("load")}
    times = []
    for controls in conditions:
        times.append(time.process_time())
        opf.set_controls({name: controls[k] for name, k in loads.items()})
        result = rpf.solve(opf, "rpf_ipopt")
    return Run(time.process_time() - times[1], gigabytes(), result.status, result.cost)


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


def against_pypsa(label: str, study: Study) -> None:
    """By its default call, and by the one that hands HiGHS the model without a file."""
    linear = apart(f"{label}, PyPSA", in_pypsa.solve, study)
    apart('  with io_api="direct"', in_pypsa.solve, study, io_api="direct", beside=linear)
    apart("  ours", _solve, study, beside=linear)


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
    given = dict(part.split("=", 1) for part in parts if "=" in part)
    day = given.get("day", SUMMER)
    if "feeder" in parts:
        compare("feeder, 168 h", studies.feeder(168), folder)
        compare("feeder, 24 infeasible hours", studies.feeder(24, load=2.0))
    if "simbench" in parts:
        winter = compare(
            "5485 buses, 40 units", study := studies.simbench_day(LARGE, WINTER, 20), folder
        )
        apart("  PyPSA, linear", in_pypsa.solve, study, beside=winter)
        apart("  a summer day", _solve, studies.simbench_day(LARGE, SUMMER, 20), beside=winter)
        compare("103 buses, 40 units", studies.simbench_day(SMALL, SUMMER, 20))
        compare("103 buses, 192 units", studies.simbench_day(SMALL, SUMMER), folder)
    if "pypsa" in parts:
        against_pypsa("103 buses, 192 units", studies.simbench_day(SMALL, day))
    if "meshed" in parts:
        compare("1354 buses, ten batteries, 24 h", studies.meshed())
        auto = compare("118 buses, all generators, 24 h", studies.case118())
        apart(
            "  on the surrogate", _solve, studies.case118(), "pglib_opf_case118_ieee", beside=auto
        )
    if "secure" in parts:
        secure = apart("118 buses, a secure day", _solve, study := studies.secure_day())
        apart("  24 secure OPFs", _secure_opfs, study[1].load_scale.tolist(), beside=secure)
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
    if "scigrid" in given:
        against_pypsa("SciGRID, 585 buses, 1461 units", studies.scigrid(Path(given["scigrid"])))
    if "all" in parts:
        against_pypsa("5485 buses, all 1584 units", studies.simbench_day(LARGE, day))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        usual = ["feeder", "simbench", "pypsa", "meshed", "secure", "year", "release", "training"]
        main(sys.argv[1:] or usual, Path(scratch))
