"""Large grids, feeders, outages and the secure OPF beside their peers, on one thread.

pip install ".[bench]" && python benchmarks/large.py [flows] [feeders] [outages] [secure]
"""

import speed  # first, since it sets the number of threads  # isort: skip

import sys
import time
import warnings
from functools import partial

import numpy as np
import peers
import pyomo.environ as pyo
from speed import agree, row, timed

import rpf_opt as rpf

ROWS = 256


def fresh(case: rpf.Case) -> rpf.Case:
    """A copy, so that nothing worked out for the case is at hand."""
    return case.scale_loads(1.0)


def flows(name: str) -> None:
    case = rpf.load_case(name)
    rows, solve = speed.conditions(case, ROWS, 1.0, 0.02), partial(rpf.solve_batch, case)
    began = time.perf_counter()
    solve(rows[:32], "default")
    print(f"| set-up and the first 32 rows, `{name}` | {time.perf_counter() - began:.2f} s | | | |")
    gap = speed.checked_flow(case, rows[:32])[1]
    ours, peer = timed(partial(solve, rows, "default"), peers.lightsim(case, rows), repeats=3)
    row("`solve_batch`, a row", ours / ROWS, "lightsim2grid", peer / ROWS, gap)
    if name == "case2869pegase":
        agree("rows without an RPF", (~solve(rows).converged).sum(), 1)
        free, ours = timed(partial(solve, rows), partial(solve, rows, "default"), repeats=1)
        row("least squares, a row", free / ROWS, "with a slack", ours / ROWS, "")

    def one() -> np.ndarray:
        return rpf.solve_batch(fresh(case), case.controls, hold_voltage=True).voltages[0]

    def block() -> np.ndarray:
        return rpf.solve(rpf.PowerFlow(fresh(case), hold_voltage=True)).voltages

    runpf = peers.pypower_flow(case)
    *times, peer = timed(one, block, runpf, repeats=3)
    works = (("one row, with its set-up", one), ("`PowerFlow`, built and solved", block))
    for (work, call), seconds in zip(works, times, strict=True):
        gap = agree(work, np.abs(call()[: len(case.buses)] - runpf()).max(), 1e-6)
        row(work, seconds, "PYPOWER", peer, gap)


def feeder(name: str) -> None:
    case = rpf.load_case(name)
    rows = speed.conditions(case, 2000)
    ours, peer = (
        partial(rpf.solve_batch, case, rows, hold_voltage=True),
        peers.grid_model(case, rows),
    )
    gap = agree(name, np.abs(ours().voltages[:, : len(case.buses)] - peer()).max(), 1e-6)
    own, theirs = (seconds / len(rows) for seconds in timed(ours, peer, repeats=3))
    row(f"`solve_batch`, a row of `{name}`", own, "power-grid-model", theirs, gap)


def outages() -> None:
    case = rpf.load_case("case1354pegase")

    def ours(branches: object = None) -> object:
        return rpf.screen_outages(fresh(case), branches=branches, hold_voltage=True)

    peer, table = peers.lightsim_outages(case), ours()
    (count, vm), whole = peer(), table[table.status == "solved"]
    if count != len(whole):
        raise SystemExit(f"lightsim2grid solved {count} outages, and we {len(whole)}")
    lowest = np.sort(vm.min(axis=1))[-count:]
    gap = agree("outages", np.abs(np.sort(whole.vm_min_pu) - lowest).max(), 1e-6)
    own, same, theirs = timed(ours, partial(ours, whole.number), peer, repeats=5)
    work = f"{len(table)} outages of `{case.name}`"
    row(work, own, f"lightsim2grid, {count} of them", theirs, gap)
    row(f"those {count} alone", same, "lightsim2grid", theirs, gap)


def written_out(case: rpf.Case, factor: float, margin: float) -> pyo.ConcreteModel:
    """The secure OPF from plain OPF blocks, one for every outage."""
    data, gens = case.to_dict(), case.generators
    data["branch"][:, 5] *= factor
    data["branch"][:, 11:13] = 0
    data["bus"][:, 11:13] += margin, -margin
    eased, model = rpf.load_case(data), pyo.ConcreteModel()
    table = rpf.screen_outages(case)
    lost = sorted(table.number[table.status != "split"])
    model.intact, model.ties = rpf.OptimalPowerFlow(case), pyo.ConstraintList()
    model.after, model.extra = pyo.Block(lost), pyo.Var(lost, initialize=0.0)
    for k in lost:
        model.after[k].grid = grid = rpf.OptimalPowerFlow(eased.without_branch(k), objective=False)
        grid.gen_p.setlb(None)
        grid.gen_p.setub(None)
        for g, size in zip(grid.generators, gens.p_max / gens.p_max.sum(), strict=True):
            model.ties.add(grid.gen_vref[g] == model.intact.gen_vref[g])
            model.ties.add(grid.gen_p[g] - model.intact.gen_p[g] == size * model.extra[k])
    return model


def secure(name: str, factor: float, margin: float) -> None:
    case, began = rpf.load_case(name), time.perf_counter()
    block = rpf.SecureOptimalPowerFlow(case, rating_factor=factor, voltage_margin=margin)
    result = rpf.solve(block)
    own, work = time.perf_counter() - began, f"secure OPF, `{name}`, {len(block.outages)} outages"
    began = time.perf_counter()
    whole = rpf.solve(written_out(case, factor, margin), "rpf_ipopt")
    gap = agree(name, abs(result.cost / whole.objective - 1), 1e-5)
    row(work, own, "all written out", time.perf_counter() - began, gap)


def secure_where_possible(name: str, factor: float, margin: float) -> None:
    """First with all outages, and then without those that it names as being in the way."""
    case, outages = rpf.load_case(name), None
    for _ in range(3):
        began = time.perf_counter()
        block = rpf.SecureOptimalPowerFlow(
            case, outages=outages, rating_factor=factor, voltage_margin=margin
        )
        result = rpf.solve(block)
        work, seconds = f"`{name}`, {len(block.outages)} outages", time.perf_counter() - began
        print(f"| {work} | {seconds:.0f} s | | | {result.cost} $/h: {result.message} |")
        if result.status != "infeasible":
            return
        outages = set(block.outages) - set(result.outages.number[~result.outages.securable])


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore", rpf.CaseWarning)
    small = rpf.load_case("case9")
    rpf.solve_batch(small, small.controls)  # loads the compiled kernel
    rpf.solve(rpf.OptimalPowerFlow(small))
    print("| work | ours | peer | ratio | answers differ by |\n" + "|---" * 5 + "|")
    for name in ("case_ACTIVSg2000", "case2869pegase", "case9241pegase") * ("flows" in parts):
        flows(name)
    for name in ("case33bw", "case141", "case533mt_hi") * ("feeders" in parts):
        feeder(name)
    if "outages" in parts:
        outages()
    if "secure" in parts:
        secure("pglib_opf_case118_ieee", 1.5, 0.04)
        secure_where_possible("pglib_opf_case588_sdet", 2.0, 0.05)


if __name__ == "__main__":
    main(sys.argv[1:] or ["flows", "feeders", "outages", "secure"])
