"""`rpf`, `pf`, `qss`, `opf` and `estimate`."""

import sys
from argparse import Namespace
from contextlib import ExitStack, redirect_stdout
from typing import Any

from rpf_opt.blocks.estimation import StateEstimation
from rpf_opt.cli import running
from rpf_opt.errors import InputError
from rpf_opt.files.tables import write_csv
from rpf_opt.grid.case import Case
from rpf_opt.grid.reading import load_case
from rpf_opt.solving.result import Result, records
from rpf_opt.solving.solve import solve
from rpf_opt.studies.scenarios import TASKS, solve_scenarios

_ON_A_SURROGATE = ("feasibility", "penalty", "formulation")
_OPTIONS = ("surrogate", "slack", "hold_voltage", "droop", "decide", "branch_limit", "measurements")


def run(args: Namespace) -> int:
    options = running.given(args, *_OPTIONS, *_ON_A_SURROGATE)
    if not args.surrogate and (idle := running.given(args, *_ON_A_SURROGATE)):
        raise InputError(f"--{next(iter(idle))} needs --surrogate")
    if args.plot:
        running.require_picture(args.plot)
    case, polish = load_case(args.case), args.polish
    if running.given(args, "scenarios"):
        return _run_scenarios(args, case, options, polish)
    if idle := running.given(args, "out", "jobs", "scheduler"):
        raise InputError(f"--{next(iter(idle))} needs --scenarios")
    block = {**TASKS, "estimate": StateEstimation}[args.command](case, **options)
    with redirect_stdout(sys.stderr):
        result = solve(block, args.solver or "auto", polish, args.tee)
    running.show(args, result.to_dict(), result)
    if args.plot and len(result.buses):
        _plot(result, args.plot)
    if result.status != "solved":
        print(f"rpf-opt: {result.status}: {result.message}", file=sys.stderr)
        return 1
    if result.check is not None and not result.check.ok:
        print(f"rpf-opt: the check failed: {result.check.message}", file=sys.stderr)
        return 1
    return 0


def _run_scenarios(args: Namespace, case: Case, options: dict[str, Any], polish: bool) -> int:
    if args.plot or args.tee:
        raise InputError("--plot and --tee show one solve, so they do not go with --scenarios")
    with ExitStack() as stack:
        if args.out:
            output = running.require_output(args.out, args.scenarios, args.case, args.surrogate)
            options["checkpoint"] = stack.enter_context(running.resumable(output))
        options |= running.given(args, "solver") | {"polish": polish, "progress": True}
        executor = stack.enter_context(running.workers(args))
        table = solve_scenarios(case, args.scenarios, args.command, executor=executor, **options)
        if args.out:
            write_csv(args.out, table)
    good = table.status == "solved"
    if "check_ok" in table:
        good &= table.check_ok.eq(True)
    summary = table[[name for name in table if "[" not in name and name != "message"]]
    faults = [f"{row.scenario!r}: {row.message}" for row in table[~good].head(20).itertuples()]
    listed = [] if args.out else [summary.to_string(index=False, na_rep="-")]
    text = "\n".join([*listed, *faults, f"{good.sum()} of {len(table)} scenarios solved"])
    running.show(args, {"solved": int(good.sum()), "scenarios": records(table)}, text)
    return 0 if good.all() else 1


def _plot(result: Result, path: str) -> None:
    from matplotlib.figure import Figure

    from rpf_opt import plots

    figure = Figure(figsize=(11, 8), layout="constrained")
    axes = figure.subplots(2, 2)
    plots.network(result, axes[0, 0], "residual" if result.status != "solved" else "voltage")
    plots.network(result, axes[0, 1], "loading")
    plots.voltages(result, axes[1, 0])
    plots.dispatch(result, axes[1, 1])
    running.save_figure(figure, path)
