"""`rpf`, `pf`, `qss`, `opf` and `estimate`."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout

import pandas as pd

from rpf_opt.blocks.estimation import StateEstimation
from rpf_opt.blocks.secure import SecureOptimalPowerFlow
from rpf_opt.cli import outages, output, running, scenarios, status
from rpf_opt.errors import InputError
from rpf_opt.formats.saving import require_case_file
from rpf_opt.results.display import WHOLE
from rpf_opt.results.result import FIGURES, OCCASIONAL, TABLES, Result, is_solution
from rpf_opt.solving.solve import solve
from rpf_opt.studies.scenarios import TASKS

_ON_A_SURROGATE = ("feasibility", "penalty", "formulation")
_OPTIONS = ("surrogate", "slack", "hold_voltage", "droop", "decide", "branch_limit", "measurements")


def run(args: Namespace) -> int:
    options = running.given(args, *_OPTIONS, "q_limits", *_ON_A_SURROGATE)
    if not args.surrogate and (idle := running.given(args, *_ON_A_SURROGATE, "omlt")):
        raise InputError(f"--{next(iter(idle))} needs --surrogate")
    is_secure = bool(securing := outages.securing(args))
    if is_secure and args.scenarios:
        raise InputError("--secure solves one condition, so it does not go with --scenarios")
    if args.plot:
        running.require_picture(args.plot)
    if running.given(args, "scenarios"):
        return scenarios.run(args, options)
    if idle := running.given(args, "jobs", "scheduler"):
        raise InputError(f"--{next(iter(idle))} needs --scenarios")
    inputs = running.given(args, "case", "surrogate", "measurements").values()
    names = (*TABLES, *OCCASIONAL, *["outages"] * is_secure, "summary")
    where = None if args.out is None else output.destination(args.out, names, *inputs)
    if args.save is not None:
        running.require_output(str(require_case_file(args.save)), *inputs)

    case = running.read_case(args)
    large = len(case.buses) > WHOLE
    with status.doing(f"building the model of {len(case.buses)} buses", large):
        kinds = {**TASKS, "estimate": StateEstimation, "secure": SecureOptimalPowerFlow}
        block = kinds["secure" if is_secure else args.command](case, **options, **securing)
    with status.doing("solving", large and not args.tee), redirect_stdout(sys.stderr):
        result = solve(block, **running.given(args, *running.SOLVING))

    # Files come first, so that a pipe that closes early, as into `head`, loses none.
    files = []
    if where and (where.is_json or is_solution(result)):
        with status.doing("writing the tables", large):
            files = output.write_tables(where, _tables(result, names), result.to_dict)
    saved = output.save_cases(args, result, lambda: {args.save: result})
    if args.plot and len(result.buses):
        with status.doing("drawing", large):
            _plot(result, args.plot)
    running.show(args, result.to_dict, lambda: result)
    return output.conclude(args, result, where, files + saved)


def _tables(result: Result, names: tuple[str, ...]) -> dict[str, pd.DataFrame]:
    summary = {name: getattr(result, name) for name in ("status", "message", "solver", *FIGURES)}
    tables = {name: getattr(result, name) for name in names[:-1]}
    return tables | {"summary": pd.DataFrame([summary | result._of_the_search()])}


def _plot(result: Result, path: str) -> None:
    from matplotlib.figure import Figure

    from rpf_opt import plots

    size = (16, 11) if len(result.buses) > WHOLE else (11, 8)  # inches
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(2, 2)
    plots.network(result, axes[0, 0], "residual" if result.status != "solved" else "voltage")
    plots.network(result, axes[0, 1], "loading")
    plots.voltages(result, axes[1, 0])
    plots.dispatch(result, axes[1, 1])
    running.save_figure(figure, path)
