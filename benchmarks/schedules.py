"""Schedules on exact physics and on a surrogate, against OPF blocks tied together by hand.

    python benchmarks/schedules.py [feeder] [weeks] [year] [infeasible] [case118] [meshed]

Each solve has a fresh process with one thread. Its time is CPU time, from the table to the checked
result, after a one-hour solve of another copy of the case has loaded the libraries. Its memory is
the process's peak.
"""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"

import multiprocessing
import pickle
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import feeder533
import numpy as np
import pandas as pd
import pyomo.environ as pyo

import rpf_opt as rpf

REFERENCE = {24: 14762.478, 168: 99267.925}  # $, from the blocks tied by hand
Study = tuple[rpf.Case, pd.DataFrame, dict[str, Any]]


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    status: str
    cost: float
    violation: float  # the largest, by an exact power flow at the returned controls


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


def _solve(study: Study, surrogate: str | None, by_hand: bool) -> Run:
    def solved(case: rpf.Case, table: pd.DataFrame, options: dict[str, Any]) -> rpf.Result:
        if by_hand:
            return rpf.solve(feeder533.from_blocks(case, table), "rpf_ipopt")
        model = pyo.ConcreteModel()
        model.plan = rpf.Schedule(case, table, surrogate=network, **options)
        return rpf.solve(model)

    network, (case, table, options) = surrogate and rpf.load_surrogate(surrogate), study
    twin = pickle.loads(pickle.dumps(case))  # shares nothing that is kept for a case
    rpf.solve_batch(twin, np.tile(twin.controls, (8, 1)), "default")  # fewer rows skip numba
    solved(twin, table[:1], options)
    began = time.process_time()
    result = solved(case, table, options)
    seconds, peak = time.process_time() - began, _gigabytes()
    if result.status != "solved":
        return Run(seconds, peak, result.status, np.nan, np.nan)
    return Run(seconds, peak, "solved", result.objective, 0.0 if by_hand else _violation(result))


def _violation(result: Any) -> float:
    """Of the voltage limits and the ratings, and the power that the slack had to add."""
    case, n = result.case, len(result.case.buses)
    flows = rpf.solve_batch(case, result.controls, "default")
    vm, moved = flows.voltages[:, :n], np.abs(flows.voltages - result.voltages).max()
    overload = (result.periods.loading_percent.max() / 100 - 1) * case.branches.rating.min()
    excess = [case.buses.vm_min - vm, vm - case.buses.vm_max, np.abs(flows.slack), moved, overload]
    return max(float(np.max(each)) for each in excess)


def _train(study: Study, path: str) -> Run:
    import torch  # noqa: F401

    case, table, options = study
    began = time.process_time()
    rpf.train(case, periods=table, decide=options.get("decide"), progress=False).save(path)
    return Run(time.process_time() - began, _gigabytes(), "trained", np.nan, np.nan)


def _gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def apart(label: str, job: Callable[..., Run], *arguments: Any) -> Run:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        run = pool.submit(job, *arguments).result()
    print(
        f"{label:<44}{run.seconds:8.2f} s{run.gigabytes:6.2f} GB  {run.status:<11}"
        f"{run.cost:16.3f} $  violation {run.violation:.0e}",
        flush=True,
    )
    return run


def compare(label: str, study: Study, surrogate: str) -> tuple[Run, Run]:
    exact = apart(f"{label}, exact", _solve, study, None, False)
    learned = apart(f"{label}, surrogate", _solve, study, surrogate, False)
    gap = learned.cost / exact.cost - 1
    print(f"  the surrogate is {exact.seconds / learned.seconds:.1f} x as fast, cost {gap:+.1e}")
    return exact, learned


def main(parts: list[str], folder: Path) -> None:
    @cache
    def trained() -> tuple[str, Run]:
        path = str(folder / "feeder.onnx")
        return path, apart("feeder, training on one week", _train, feeder(168), path)

    for hours in REFERENCE if "feeder" in parts else ():
        exact, learned = compare(f"feeder, {hours} h", feeder(hours), trained()[0])
        blocks = apart(f"feeder, {hours} h, blocks by hand", _solve, feeder(hours), None, True)
        print(
            f"  exact is {exact.cost - REFERENCE[hours]:+.3f} $ from the reference, in "
            f"{exact.seconds / blocks.seconds:.2f} of the blocks' time and "
            f"{exact.gigabytes / blocks.gigabytes:.2f} of their memory; training and solving take "
            f"{(trained()[1].seconds + learned.seconds) / blocks.seconds:.2f} of their time"
        )
    for seed in range(2, 12) if "weeks" in parts else ():
        compare(f"feeder, unseen week {seed}", feeder(168, seed), trained()[0])
    for hours in (730, 2190, 8760) if "year" in parts else ():
        run = apart(f"feeder, {hours} h, surrogate", _solve, feeder(hours, 12), trained()[0], False)
        print(f"  {1000 * run.seconds / hours:.1f} ms a period")
    if "infeasible" in parts:
        compare("feeder, 24 h at twice the load", feeder(24, load=2.0), trained()[0])
    if "case118" in parts:
        compare("118 buses, 24 h", case118(), "pglib_opf_case118_ieee")
    if "meshed" in parts:
        study, path = meshed(), str(folder / "meshed.onnx")
        apart("1354 buses, training", _train, study, path)
        compare("1354 buses, 24 h", study, path)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        everything = ["feeder", "weeks", "year", "infeasible", "case118", "meshed"]
        main(sys.argv[1:] or everything, Path(scratch))
