"""Reconfiguration of feeders, transmission switching, and a constant injection.

python benchmarks/switching.py
"""

import time
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo

import rpf_opt as rpf

PMAX, QMAX, QMIN, VG = 8, 3, 4, 5  # columns of gen
VM, VMAX, VMIN = 7, 11, 12  # columns of bus


def searched(opf: Any) -> tuple[rpf.Result, list[int]]:
    result = rpf.solve(opf, time_limit=600)
    if result.status != "solved":
        raise SystemExit(result.message)
    return result, [k for k, closed in opf.closed.items() if closed.value == 0]


def reconfigure(case: rpf.Case, best_known: float) -> None:
    """The radial state with the least losses."""
    began = time.process_time()
    branches = range(1, len(case.to_dict()["branch"]) + 1)
    opf = rpf.OptimalPowerFlow(case.with_switch(branches), objective=False)
    opf.radial = pyo.Constraint(expr=sum(opf.closed.values()) == len(opf.buses) - 1)
    opf.losses = pyo.Objective(expr=sum(opf.p_from[k] + opf.p_to[k] for k in opf.branches))
    result, opened = searched(opf)
    print(
        f"{case.name}: {1e3 * case.base_mva * result.objective:.3f} kW, against {best_known} kW, "
        f"in {time.process_time() - began:.1f} s, with {opened} open",
        flush=True,
    )


def large_feeder() -> rpf.Case:
    """The substation is held at 1 p.u., and may give 30 MW and 30 Mvar."""
    data = rpf.load_case("case136ma").to_dict()
    data["gen"][0, [PMAX, QMAX, QMIN, VG]] = 30, 30, -30, 1
    data["bus"][0, [VM, VMAX, VMIN]] = 1
    return rpf.load_case(data)


def switch(case: rpf.Case, most: int) -> float:
    """Returns the seconds, which include building the model."""
    began = time.process_time()
    opf = rpf.OptimalPowerFlow(case.with_switch())
    opf.few = pyo.Constraint(expr=sum(1 - each for each in opf.closed.values()) <= most)
    result, opened = searched(opf)
    seconds = time.process_time() - began
    print(f"{case.name}: {result.cost:.2f} $/h in {seconds:.1f} s, with {opened} open", flush=True)
    return seconds


def open_the_best_in_turn(case: rpf.Case, most: int) -> float:
    """Solve an OPF without each branch, open the best, and repeat. Returns the seconds."""
    began, opened = time.process_time(), []
    best = rpf.solve(rpf.OptimalPowerFlow(case)).cost
    for _ in range(most):
        costs = {}
        for branch in case.branches.number.tolist():
            with suppress(rpf.InputError):  # its loss would cut off a load
                smaller = case.without_branch(branch)
                if len(smaller.islands) == 1:
                    costs[branch] = rpf.solve(rpf.OptimalPowerFlow(smaller)).cost
        cost, branch = min((cost, k) for k, cost in costs.items() if cost is not None)
        if cost >= best:
            break
        best, case = cost, case.without_branch(branch)
        opened.append(branch)
    seconds = time.process_time() - began
    print(f"  by trying every branch: {best:.2f} $/h in {seconds:.1f} s, with {opened} open")
    return seconds


def constant_injection(case: rpf.Case, bus: int) -> None:
    data = case.to_dict()
    data["bus"][data["bus"][:, 0] == bus, 2:4] += 0.2 * case.base_mva, 0.05 * case.base_mva
    for task in (rpf.PowerFlow, rpf.OptimalPowerFlow):
        right = rpf.solve(task(rpf.load_case(data)))
        found = rpf.solve(task(case, injections={bus: (-0.2, -0.05)}))
        difference = np.abs(found.voltages - right.voltages).max()
        print(f"a constant injection in a {task.__name__}: {difference:.0e} p.u. from the load's")


def main() -> None:
    rpf.solve(rpf.OptimalPowerFlow(rpf.load_case("case9").with_switch()))  # a warm-up
    reconfigure(rpf.load_case("case33bw"), 139.551)
    reconfigure(large_feeder(), 280.19)
    switch(rpf.load_case("pglib_opf_case5_pjm"), most=1)
    large = rpf.load_case("pglib_opf_case118_ieee")
    ours, theirs = switch(large, most=3), open_the_best_in_turn(large, most=3)
    print(f"  the search takes {ours / theirs:.3f} of that time")
    constant_injection(large, bus=9)


if __name__ == "__main__":
    main()
