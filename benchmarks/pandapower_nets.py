"""Every balanced network of `pandapower.networks`, against runpp and runopp.

python benchmarks/pandapower_nets.py [MOST_BUSES]
"""

import contextlib
import inspect
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower
import pandapower.networks

import rpf_opt as rpf

VARIANTS = {
    "create_cigre_network_mv": [{"with_der": each} for each in ("pv_wind", "all")],
    "mv_oberrhein": [{"scenario": "generation"}, {"include_substations": True}],
    "create_synthetic_voltage_control_lv_network": [
        {"network_class": each} for each in ("rural_2", "village_1", "village_2", "suburb_1")
    ],
}
UNBALANCED = "ieee_european_lv_asymmetric"
TOO_LARGE = ("case6470rte", "case6495rte", "case6515rte", "case9241pegase")
OPF_BUSES = 300  # runopp seldom converges on more


def networks() -> Iterator[tuple[str, Any]]:
    for name, make in inspect.getmembers(pandapower.networks, inspect.isfunction):
        needs = [p for p in inspect.signature(make).parameters.values() if p.default is p.empty]
        is_plain = all(p.kind is p.VAR_KEYWORD for p in needs)
        if is_plain and ".networks." in make.__module__ and name not in (UNBALANCED, *TOO_LARGE):
            for options in ({}, *VARIANTS.get(name, ())):
                if isinstance(net := make(**options), pandapower.pandapowerNet):
                    yield " ".join([name, *map(str, options.values())]), net


def differences(net: Any, result: rpf.Result) -> tuple[float, float, float]:
    """From the net's results: in vm, in degrees, and in percent of loading."""
    theirs = net.res_bus.dropna(subset="vm_pu")
    ours = result.buses.loc[theirs.index]
    turned = (ours.va_deg - theirs.va_degree + 180) % 360 - 180
    loadings = result.branches.groupby(["source_table", "source_index"]).loading_percent.max()
    worst = 0.0
    for table in ("line", "trafo", "trafo3w"):
        expected = net[f"res_{table}"].loading_percent.replace(np.inf, np.nan).dropna()
        found = np.array([loadings.get((table, k), 0.0) for k in expected.index])
        worst = np.max([worst, *np.abs(found - expected)])
    return (ours.vm_pu - theirs.vm_pu).abs().max(), turned.abs().max(), worst


def cost_difference(net: Any, case: rpf.Case) -> str:
    if len(net.bus) > OPF_BUSES or not (len(net.poly_cost) or len(net.pwl_cost)):
        return ""
    ours = rpf.solve(rpf.OptimalPowerFlow(case))
    for start in ("flat", "pf"):
        with contextlib.suppress(pandapower.OPFNotConverged):
            pandapower.runopp(net, numba=False, init=start)
            return ours.message if ours.cost is None else f"{ours.cost / net.res_cost - 1:+.0e}"
    return f"runopp fails; ours is {ours.status}"


def main() -> int:
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    most, verdicts = int(sys.argv[1]) if len(sys.argv) > 1 else 3200, []
    print("| network | buses | vm, p.u. | va, degrees | loading, % | OPF cost, relative |")
    print("|---" * 6 + "|")
    for name, net in networks():
        if len(net.bus) > most:
            continue
        case = rpf.load_case(net)
        result = rpf.solve(rpf.PowerFlow(case, hold_voltage=True))
        try:
            pandapower.runpp(net, numba=False, max_iteration=50)
        except pandapower.LoadflowNotConverged:
            print(f"| {name} | {len(net.bus)} | runpp fails; ours is {result.status} |", flush=True)
            continue
        found = differences(net, result) if result.status == "solved" else (np.nan,) * 3
        verdicts.append(found[0] < 1e-6 and found[2] < 0.1)
        cells = [name, len(net.bus), *(f"{each:.0e}" for each in found), cost_difference(net, case)]
        print(
            "| " + " | ".join(map(str, cells)) + " **differs**" * (not verdicts[-1]) + " |",
            flush=True,
        )
    print(f"\n{sum(verdicts)} of {len(verdicts)} agree")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
