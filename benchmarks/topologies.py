"""One surrogate for the intact grid and each single outage, beside exact OPFs and `adapt`.

    python benchmarks/topologies.py [CASE ...]

Times are CPU times on one thread. `adapt` starts from the same surrogate's intact grid. "excess" is
how far an exact power flow at the returned controls breaks a limit, as a share of what the check
allows: 1e-3 p.u. of voltage, or 1% of a rating.
"""

import timing  # isort: skip

import multiprocessing
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import rpf_opt as rpf
from rpf_opt.surrogate.topologies import for_case

CASES = ["pglib_opf_case30_ieee", "pglib_opf_case118_ieee", "pglib_opf_case57_ieee"]


def train(name: str, path: Path) -> str:
    began = time.process_time()
    surrogate = rpf.train(rpf.load_case(name).with_switch(), outages=1, progress=False)
    minutes = (time.process_time() - began) / 60
    surrogate.save(path)
    return f"trained in {minutes:.1f} min and {timing.gigabytes():.1f} GB: {surrogate!r}"


def excess(case: rpf.Case, result: Any) -> float:
    controls = dict(zip(result.case.control_names, result.controls, strict=True))
    flow = rpf.solve(rpf.PowerFlow(result.case, controls=controls, slack="distributed"))
    vm, buses = flow.buses.vm_pu.to_numpy(), case.buses
    voltage = max((vm - buses.vm_max).max(), (buses.vm_min - vm).max()) / 1e-3
    return max(voltage, flow.branches.loading_percent.max() - 100)


def judged(case: rpf.Case, make_surrogate: Any, exact_cost: float) -> dict[str, Any]:
    began = time.process_time()
    result = rpf.solve(rpf.OptimalPowerFlow(case, surrogate=make_surrogate(case)))
    row = {"seconds": time.process_time() - began, "passes": False}
    if result.status != "solved" or not result.check.ok:
        return row
    error = abs(result.cost / exact_cost - 1)
    return row | {"passes": True, "cost error": error, "excess": excess(case, result)}


def sweep(name: str, surrogate: rpf.Surrogate) -> None:
    intact, exact_seconds = rpf.load_case(name), 0.0
    of_intact = for_case(surrogate, intact)
    ways = {"one network": lambda case: surrogate, "adapt": of_intact.adapt}
    rows: dict[str, list[Any]] = {way: [] for way in ways}
    for switch in surrogate.case.settings:
        case, began = intact.without_branch(switch.number), time.process_time()
        exact = rpf.solve(rpf.OptimalPowerFlow(case))
        if exact.status == "solved":
            exact_seconds += time.process_time() - began
            for way, make_surrogate in ways.items():
                rows[way].append(judged(case, make_surrogate, exact.cost))
    print(f"  exact OPFs: {len(rows['adapt'])} solve, in {exact_seconds:.1f} s")
    for way, table in ((way, pd.DataFrame(each)) for way, each in rows.items()):
        print(
            f"  {way}: {table.passes.sum()} pass; cost error {table['cost error'].median():.1e}, "
            f"at worst {table['cost error'].max():.1e}; excess at most {table.excess.max():.2f}; "
            f"{table.seconds.sum():.1f} s, {table.seconds.sum() / exact_seconds:.1f} x exact",
            flush=True,
        )


def errors_on_fresh_conditions(surrogate: rpf.Surrogate) -> None:
    """Each condition's largest error in vm."""
    evaluation = rpf.evaluate(surrogate, samples=5000)
    largest, is_intact = evaluation.vm_error.max(axis=1), np.zeros(len(evaluation.vm_error), bool)
    is_intact[evaluation.topologies[()]] = True
    intact, after = np.median(largest[is_intact]), np.median(largest[~is_intact])
    print(f"  median of the largest vm error: {intact:.1e} intact, {after:.1e} after an outage")


def main(names: list[str]) -> None:
    timing.warm_up()
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "network.onnx")
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(name, pool.submit(train, name, path).result(), flush=True)
            surrogate = rpf.load_surrogate(path)
        errors_on_fresh_conditions(surrogate)
        sweep(name, surrogate)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:] or CASES)
