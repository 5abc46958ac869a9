"""Surrogates that follow a changed grid or another season, beside exact solves and new training.

    python benchmarks/adapting.py [outages] [pairs] [feeder] [season] [anew]

Times are CPU times on one thread. "excess" is how far an exact power flow at the surrogate's
controls breaks a limit, in p.u. of voltage or as a share of a rating. "anew" runs only if it is
named: it trains five full networks, and takes over half an hour.
"""

import timing  # isort: skip

import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import schedule_studies as studies

import rpf_opt as rpf

NAME = "pglib_opf_case118_ieee"
ANEW = [(38,), (96,), (104,), (141,), (36, 141)]  # heavily loaded branches


def timed(job: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return job(*arguments, **options), time.process_time() - began


def opf(case: rpf.Case, surrogate: rpf.Surrogate | None = None) -> Any:
    return rpf.solve(rpf.OptimalPowerFlow(case, surrogate=surrogate))


def changed(outages: Iterator[Any]) -> Iterator[tuple[Any, rpf.Case, Any, float]]:
    """Those of these sets of branches, or generators as negative numbers, with an exact OPF."""
    intact = rpf.load_case(NAME)
    for lost in outages:
        case = intact
        try:
            for k in map(int, lost):
                case = case.without_branch(k) if k > 0 else case.without_generator(-k)
        except rpf.InputError:
            continue
        if len(case.islands) == 1 and len(case.buses) == len(intact.buses):
            exact, seconds = timed(opf, case)
            if exact.status == "solved":
                yield lost, case, exact, seconds


def judge(case: rpf.Case, surrogate: rpf.Surrogate, exact: Any) -> dict[str, Any]:
    found = {name: surrogate.errors[name] for name in ("vm_median_pu", "vm_p99_pu")}
    if (result := opf(case, surrogate)).status != "solved":
        return found | {"passes": False, "cost gap": np.nan, "excess": np.nan}
    controls = dict(zip(surrogate.control_names, result.controls, strict=True))
    flow = rpf.solve(rpf.PowerFlow(surrogate.case, controls=controls, slack="distributed"))
    vm, buses = flow.buses.vm_pu.to_numpy(), case.buses
    overload = flow.branches.loading_percent.max() / 100 - 1
    excess = max((vm - buses.vm_max).max(), (buses.vm_min - vm).max(), overload)
    gap = result.cost / exact.cost - 1
    return found | {"passes": result.check.ok, "cost gap": gap, "excess": excess}


def follow(label: str, start: rpf.Surrogate, outages: Iterator[Any], most: int = 1000) -> None:
    rows = {}
    for lost, case, exact, seconds in changed(outages):
        adapted, taken = timed(start.adapt, case)
        rows[str(lost)] = {"seconds": taken, "x OPF": taken / seconds} | judge(case, adapted, exact)
        if len(rows) == most:
            break
    table = pd.DataFrame.from_dict(rows, orient="index")
    good = table.passes & (table["cost gap"].abs() < 1e-4)
    print(f"\n{label}: {len(table)}; {table.passes.sum()} pass, {good.sum()} also within 1e-4")
    print(table.drop(columns="passes").abs().describe().loc[["50%", "max"]].to_string())
    print(
        f"largest excess over a limit among those that pass: {table.excess[table.passes].max():.1e}"
    )
    if not good.all():
        print(table[~good].to_string())


def anew(start: rpf.Surrogate) -> None:
    for lost, case, exact, _ in changed(iter(ANEW)):
        made = {"adapted": timed(start.adapt, case), "anew": timed(rpf.train, case, progress=False)}
        fresh = rpf.generate_dataset(made["anew"][0].case, 2000, seed=7)
        for label, (surrogate, seconds) in made.items():
            errors, found = rpf.evaluate(surrogate, fresh).errors, judge(case, surrogate, exact)
            print(
                f"{lost!s:<10}{label:<8}{seconds:7.1f} s  vm {errors['vm_median_pu']:.1e} median, "
                f"{errors['vm_p99_pu']:.1e} p99  cost {found['cost gap']:.1e}  {found['passes']}",
                flush=True,
            )


def plan(case: rpf.Case, table: pd.DataFrame, surrogate: rpf.Surrogate | None, label: str) -> None:
    schedule = rpf.Schedule(case, table, surrogate=surrogate)
    result, seconds = timed(rpf.solve, schedule, method="reduced")
    rounds = re.search(r"\d+ rounds", result.message)
    error = f"vm {surrogate.errors['vm_median_pu']:.1e}" if surrogate else ""
    print(f"  {label:<20}{result.cost:15.5f} $  {rounds and rounds[0]}  {seconds:.1f} s  {error}")


def feeder() -> None:
    start, table = rpf.load_surrogate("feeder"), studies.shipped_feeder()[1]
    case = studies.feeder_with_tie_line()
    adapted, seconds = timed(start.adapt, case)
    print(
        f"\nfeeder with a tie line: {seconds:.2f} s; vm {start.errors['vm_median_pu']:.1e} before"
    )
    plan(case, table, None, "exact")
    plan(case, table, adapted, "adapted")
    print("  its OPF:", judge(case, adapted, opf(case)))


def season() -> None:
    import torch  # noqa: F401

    (cold, winter, _), (case, summer, _) = (
        studies.simbench_day(studies.SMALL, date, 20, days=7)
        for date in ("2016-01-25", studies.SUMMER)
    )
    start, trained = timed(rpf.train, cold, periods=winter, progress=False)
    adapted, seconds = timed(start.adapt, case, periods=summer)
    own, again = timed(rpf.train, case, periods=summer, progress=False)
    print(f"\nwinter {trained:.1f} s, summer {again:.1f} s, adapted {seconds:.2f} s")
    for label, surrogate in {"exact": None, "adapted": adapted, "trained on summer": own}.items():
        plan(case, summer, surrogate, label)


def main(parts: list[str]) -> None:
    timing.warm_up()
    start, rng = rpf.load_surrogate(NAME), np.random.default_rng(0)
    print(f"the first call, with the set-up: {timed(start.adapt, start.case)[1]:.1f} s")
    branches, generators = start.case.branches.number.tolist(), start.case.generators.number
    if "outages" in parts:
        follow("branches", start, ((k,) for k in branches))
        follow("generators", start, ((-k,) for k in generators.tolist()))
    if "pairs" in parts:
        follow("pairs", start, (rng.choice(branches, 2, replace=False) for _ in range(200)), 20)
    if "feeder" in parts:
        feeder()
    if "season" in parts:
        season()
    if "anew" in parts:
        anew(start)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rpf.CaseWarning)
    main(sys.argv[1:] or ["outages", "pairs", "feeder", "season"])
