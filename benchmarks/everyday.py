"""Run every task on surrogates at their files' own values, and count the checks that pass.

python benchmarks/everyday.py [NAME_OR_FILE ...]

A case that has no shipped surrogate is first trained with the defaults. Failures go to stderr.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import rpf_opt as rpf

SHIPPED = ("case9", "pglib_opf_case30_ieee", "pglib_opf_case118_ieee")
TRAINED = ("case33bw", "case39", "case57")
SEEDS = 10
METER_MW, METER_SHARE, METER_VM = 1.0, 0.005, 0.004  # a small grid's meters err by a share of it
ROWS = FLOWS, OPFS, ESTIMATES = (
    "`rpf`, `pf`, `pf` with `hold_voltage`, `qss`, `opf`",
    "OPF with one generator at Pmin or Pmax",
    "`estimate`",
)

Make = Callable[..., Any]  # takes `surrogate=`, and gives a block


def readings(truth: rpf.Result, seed: int) -> pd.DataFrame:
    """Each bus's voltage and injection, and each branch's flow at one end, with noise."""
    buses, branches = truth.buses, truth.branches
    supply = truth.generators.groupby("bus")[["p_mw", "q_mvar"]].sum()
    net = supply.reindex(buses.index, fill_value=0) - buses[["load_p_mw", "load_q_mvar"]].to_numpy()
    error = min(METER_MW, METER_SHARE * buses.load_p_mw.abs().sum())
    meters = [buses.vm_pu, net.p_mw, net.q_mvar, branches.p_from_mw, branches.q_from_mvar]
    rows = [
        (meter.name, element, value, METER_VM if meter.name == "vm_pu" else error)
        for meter in meters
        for element, value in meter.items()
    ]
    table = pd.DataFrame(rows, columns=["type", "element", "value", "std"])
    table["value"] += table["std"] * np.random.default_rng(seed).standard_normal(len(table))
    return table


def holding(case: rpf.Case, generator: int, power: float, surrogate: Any) -> Any:
    block = rpf.OptimalPowerFlow(case, surrogate=surrogate)
    block.gen_p[generator].fix(power)
    return block


def runs(case: rpf.Case) -> Iterator[tuple[str, str, Make]]:
    """Each with its row in the table and its name."""
    yield FLOWS, "rpf", partial(rpf.ResidualPowerFlow, case)
    yield FLOWS, "pf", partial(rpf.PowerFlow, case)
    yield FLOWS, "pf with hold_voltage", partial(rpf.PowerFlow, case, hold_voltage=True)
    yield FLOWS, "qss", partial(rpf.QuasiSteadyState, case)
    yield FLOWS, "opf", partial(rpf.OptimalPowerFlow, case)
    gens = case.generators
    for g, *ends in zip(gens.number.tolist(), gens.p_min, gens.p_max, strict=True):
        for power in ends if ends[0] < ends[1] else ():
            yield OPFS, f"gen_p[{g}] at {power:g}", partial(holding, case, g, float(power))
    truths = [rpf.solve(rpf.PowerFlow(case, hold_voltage=held)) for held in (False, True)]
    for seed in range(SEEDS):
        table = readings(truths[seed % 2], seed)
        yield ESTIMATES, f"estimate {seed}", partial(rpf.StateEstimation, case, table)


def column(surrogate: rpf.Surrogate) -> dict[str, str]:
    """A run is left out if the exact equations have no solution."""
    passed: dict[str, list[bool]] = {row: [] for row in ROWS}
    checks = []
    for row, name, make in runs(surrogate.case):
        if rpf.solve(make(surrogate=None)).status != "solved":
            continue
        result = rpf.solve(make(surrogate=surrogate))
        check = result.check
        passed[row].append(check is not None and check.ok)
        if not passed[row][-1]:
            print(f"{surrogate.case.name}, {name}: {result!r}", file=sys.stderr)
        if check is not None and check.slack_mw is not None:
            checks.append(check)
    passed["all runs"] = [ok for each in passed.values() for ok in each]
    figures = {row: f"{sum(each)} of {len(each)}" for row, each in passed.items()}
    return figures | {
        f"worst `{name}`": f"{max(abs(getattr(check, name)) for check in checks):.2g}"
        for name in ("max_vm_error_pu", "max_q_error_mvar", "max_flow_error_mw")
    }


def surrogate_of(name: str) -> rpf.Surrogate:
    if name in SHIPPED or name.endswith(".onnx"):
        return rpf.load_surrogate(name)
    return rpf.train(rpf.load_case(name), progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=SHIPPED + TRAINED)
    names = parser.parse_args().names
    columns = [column(surrogate_of(name)) for name in names]
    print("| | " + " | ".join(f"`{name}`" for name in names) + " |")
    print("|---" * (len(columns) + 1) + "|")
    for figure in columns[0]:
        print(f"| {figure} | " + " | ".join(each[figure] for each in columns) + " |")


if __name__ == "__main__":
    main()
