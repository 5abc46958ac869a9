"""Time rpf-opt beside its peers, on one thread, and check that the answers agree.

pip install ".[bench]" && python benchmarks/speed.py [batch] [opf] [scale]
"""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"  # before any library starts its threads

import itertools
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import peers

import rpf_opt as rpf
from rpf_opt.grid.vectors import control_slices

ROWS = 5000
PGLIB_118 = "pglib_opf_case118_ieee"


def timed(*calls: Callable[[], Any], repeats: int = 7) -> list[float]:
    """Median seconds after a warm-up. The calls take turns, so that drift hits them alike."""
    times = []
    for _ in range(repeats + 1):
        marks = [time.perf_counter()]
        for call in calls:
            call()
            marks.append(time.perf_counter())
        times.append(np.diff(marks))
    return np.median(times[1:], axis=0).tolist()


def conditions(case: rpf.Case, count: int, low: float = 0.8, spread: float = 0.1) -> np.ndarray:
    """Loads at `low` to 1.05 overall, each within `spread`; generation follows their sum."""
    rng, parts = np.random.default_rng(0), control_slices(case)
    rows, shape = np.tile(case.controls, (count, 1)), (count, len(case.loads))
    factors = rng.uniform(low, 1.05, (count, 1)) * rng.uniform(1 - spread, 1 + spread, shape)
    rows[:, parts.load_p.start : parts.load_q.stop] *= np.tile(factors, 2)
    rows[:, parts.gen_p] *= rows[:, parts.load_p].sum(axis=1, keepdims=True) / case.loads.p.sum()
    return rows


def agree(what: str, difference: float, tolerance: float) -> str:
    if not difference < tolerance:
        raise SystemExit(f"{what}: the answers differ by {difference:.1e}")
    return f"{difference:.0e}"


def row(work: str, ours: float, peer: str, theirs: float, gap: str) -> None:
    def shown(seconds: float) -> str:
        return f"{seconds * 1e6:.3g} us" if seconds < 1e-3 else f"{seconds * 1e3:.4g} ms"

    cells = (work, shown(ours), f"{peer}, {shown(theirs)}", f"{ours / theirs:.2f}", gap)
    print("| " + " | ".join(cells) + " |", flush=True)


def checked_flow(case: rpf.Case, rows: np.ndarray) -> tuple[Any, str]:
    """lightsim2grid holds voltages and ours droop, so for this check it holds the ones we found."""
    ours, n = rpf.solve_batch(case, rows, "default"), len(case.buses)
    agree("residual", np.abs(rpf.residual(case, ours.voltages, ours.controls)).max(), 1e-8)
    theirs = peers.lightsim(case, rows, ours.voltages[:, case.generators.bus])()
    phi = np.angle(theirs[:, case.branches.to_bus] / theirs[:, case.branches.from_bus])
    gap = max(
        np.abs(np.abs(theirs) - ours.voltages[:, :n]).max(),
        np.abs(phi - ours.voltages[:, n:]).max(),
    )
    return ours, agree(case.name, gap, 1e-6)


def batches() -> None:
    for name in ("case9", "case118"):
        case = rpf.load_case(name)
        rows, solve = conditions(case, ROWS), partial(rpf.solve_batch, case)
        gap, free = checked_flow(case, rows)[1], solve(rows)
        blocks = [rpf.solve(rpf.ResidualPowerFlow(case, controls=u)).voltages for u in rows[:3]]
        own = agree("RPF", np.abs(blocks - free.voltages[:3]).max() + (~free.converged).sum(), 1e-7)
        calls = partial(solve, rows, "default"), partial(solve, rows), peers.lightsim(case, rows)
        slack, squares, peer = (seconds / ROWS for seconds in timed(*calls))
        row(f"`solve_batch` with a slack, `{name}`", slack, "lightsim2grid", peer, gap)
        row(f"`solve_batch` without, `{name}`", squares, "lightsim2grid", peer, f"{own} (Pyomo)")

    surrogate = rpf.load_surrogate(PGLIB_118)
    case = surrogate.case
    rows, solve = conditions(case, ROWS), partial(rpf.solve_batch, case)
    exact = checked_flow(case, rows)[0]
    error = np.abs(solve(rows, "default", surrogate).voltages - exact.voltages).max()
    raw = np.abs(surrogate.predict(exact.controls) - exact.voltages).max()
    calls = (
        partial(solve, rows, "default", surrogate),
        partial(surrogate.predict, exact.controls),
        partial(solve, rows, "default"),
        peers.lightsim(case, rows),
    )
    learned, predict, own, peer = (seconds / ROWS for seconds in timed(*calls))
    work, gap = "`solve_batch` with a slack, surrogate, 118 buses", agree("surrogate", error, 1e-2)
    row(work, learned, "lightsim2grid", peer, gap)
    row("the same", learned, "our exact batch", own, gap)
    row(
        "`predict` in a batch, 118 buses",
        predict,
        "lightsim2grid",
        peer,
        agree("predict", raw, 1e-2),
    )

    small = rpf.load_surrogate("case9")
    controls = small.case.controls
    gap = agree(
        "predict",
        np.abs(small.predict(controls) - rpf.solve_batch(small.case, controls).voltages).max(),
        1e-3,
    )
    (one,) = timed(lambda: [small.predict(controls) for _ in range(1000)])
    row("`predict`, `case9`, one condition", one / 1000, "the paper, on its laptop", 30e-6, gap)


def first_solves() -> None:
    for name in ("case118", "case300"):
        case = rpf.load_case(name)

        def ours(case: rpf.Case = case) -> float:
            # A copy, so that nothing worked out for the case is at hand.
            return rpf.solve(rpf.OptimalPowerFlow(case.scale_loads(1.0)), "rpf_ipopt").cost

        others = {"PYPOWER": partial(peers.pypower_opf, case), "Egret": peers.egret_opf(case)}
        if name == "case118":  # its OPF does not converge on case300
            others["pandapower"] = peers.pandapower_opf(name)
        own, *times = timed(ours, *others.values(), repeats=5)
        for (peer, call), seconds in zip(others.items(), times, strict=True):
            same_data = peer != "pandapower"
            gap = agree(peer, abs(call() / ours() - 1), 1e-5 if same_data else 1e-2)
            row(f"exact OPF, built and solved, `{name}`", own, peer, seconds, gap)


def builds() -> None:
    """Each call has a surrogate that is newly read, so that nothing is at hand."""
    loaded = [rpf.load_surrogate(PGLIB_118) for _ in range(16)]
    learned, exact = timed(
        lambda: rpf.OptimalPowerFlow(loaded[-1].case, surrogate=loaded.pop()),
        lambda: rpf.OptimalPowerFlow(loaded.pop().case),
    )
    row("building an OPF on a surrogate, 118 buses", learned, "our exact block", exact, "")


def solves_again(name: str, surrogate: bool) -> None:
    case = rpf.load_case(name)
    parts, rows = (
        control_slices(case),
        conditions(case, 10, *((0.95, 0.01) if "300" in name else ())),
    )
    rows = rows[
        rows[:, parts.load_p].sum(axis=1) < 1.02 * case.loads.p.sum()
    ]  # case300 has no more room
    variants = [
        case.scale_loads(dict(zip(case.loads.number, f, strict=True))) for f in _factors(case, rows)
    ]
    costs: dict[Any, list[float]] = {}

    def again(key: Any) -> Callable[[], None]:
        block = None if key == "peer" else rpf.OptimalPowerFlow(case, surrogate=key)
        turns, names = itertools.cycle(variants), case.control_names[parts.load_p.start :]

        def call() -> None:
            variant = next(turns)
            if block is not None:
                block.set_controls(
                    dict(zip(names, variant.controls[parts.load_p.start :], strict=True))
                )
            cost = (
                peers.pypower_opf(variant) if block is None else rpf.solve(block, "rpf_ipopt").cost
            )
            costs.setdefault(key, []).append(cost)

        return call

    keys = [name, None, "peer"] if surrogate else [None, "peer"]
    times = timed(*map(again, keys), repeats=len(variants))
    gap = agree(
        name,
        np.abs(np.divide(costs[keys[0]], costs["peer"]) - 1).max(),
        1e-4 if surrogate else 1e-5,
    )
    work = f"{'surrogate' if surrogate else 'exact'} OPF again, `{name}`"
    row(work, times[0], "PYPOWER", times[-1], gap)
    if surrogate:
        row("the same", times[0], "our exact block", times[1], gap)


def _factors(case: rpf.Case, rows: np.ndarray) -> np.ndarray:
    parts, loads = control_slices(case), case.loads
    return np.hypot(rows[:, parts.load_p], rows[:, parts.load_q]) / np.hypot(loads.p, loads.q)


def scale() -> None:
    print("\n| rows of `case9` | us a row | memory beyond the outputs, MB |\n|---|---|---|")
    case = rpf.load_case("case9")
    for count in (10_000, 100_000, 1_000_000):
        call = partial(rpf.solve_batch, case, conditions(case, count), "default")
        (seconds,) = timed(call, repeats=3)
        tracemalloc.start()
        result = call()
        extra = tracemalloc.get_traced_memory()[1] - sum(a.nbytes for a in vars(result).values())
        tracemalloc.stop()
        print(f"| {count:,} | {1e6 * seconds / count:.2f} | {extra / 1e6:.1f} |")


def main(parts: list[str]) -> None:
    print("| work | ours | peer | ratio | answers differ by |\n" + "|---" * 5 + "|")
    if "batch" in parts:
        batches()
    if "opf" in parts:
        first_solves()
        builds()
        for name in ("case118", "case300"):
            solves_again(name, surrogate=False)
        solves_again("case9", surrogate=True)
        solves_again(PGLIB_118, surrogate=True)
    if "scale" in parts:
        scale()


if __name__ == "__main__":
    main(sys.argv[1:] or ["batch", "opf", "scale"])
