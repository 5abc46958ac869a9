"""The commands that solve one operating point: `rpf`, `pf`, `qss`, `opf` and `estimate`."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout

from rpf_opt.blocks.estimation import StateEstimation
from rpf_opt.blocks.secure import SecureOptimalPowerFlow
from rpf_opt.cli import flags, output, scenarios, status
from rpf_opt.cli.case_input import read_case
from rpf_opt.errors import InputError
from rpf_opt.files.access import written_together
from rpf_opt.files.destination import plan_destination, require_output, require_picture
from rpf_opt.formats.saving import require_case_file
from rpf_opt.results.display import MAX_ROWS_SHOWN
from rpf_opt.results.result import Result, is_solution
from rpf_opt.solving.solve import solve
from rpf_opt.studies.scenarios import TASKS

_BLOCKS = {**TASKS, "estimate": StateEstimation}
_SURROGATE_OPTIONS = ("feasibility", "penalty", "formulation")
_BLOCK_OPTIONS = (
    "surrogate",
    "slack",
    "hold_voltage",
    "droop",
    "decide",
    "branch_limit",
    "measurements",
    "bad_data",
    "q_limits",
    *_SURROGATE_OPTIONS,
)


def run(args: Namespace) -> int:
    options = flags.given(args, *_BLOCK_OPTIONS)
    if not args.surrogate:
        flags.refuse(args, (*_SURROGATE_OPTIONS, "omlt"), "needs --surrogate")
    security = flags.security_options(args)
    if security and args.scenarios:
        raise InputError("--secure solves one condition, so it does not go with --scenarios")
    if args.plot:
        require_picture(args.plot)
    if flags.given(args, "scenarios"):
        return scenarios.run(args, options)
    flags.refuse(args, ("jobs", "scheduler"), "needs --scenarios")

    inputs = flags.given(args, "case", "surrogate", "measurements").values()
    destination = plan_destination(args.out, Result._file_names(bool(security)), *inputs)
    if args.save is not None:
        require_output(str(require_case_file(args.save)), *inputs)

    case = read_case(args)
    # A small grid is done before a status could be read.
    is_large = len(case.buses) > MAX_ROWS_SHOWN
    block_class = SecureOptimalPowerFlow if security else _BLOCKS[args.command]
    with status.doing(f"building the model of {len(case.buses)} buses", is_large):
        block = block_class(case, **options, **security)
    with status.doing("solving", is_large and not args.tee), redirect_stdout(sys.stderr):
        result = solve(block, **flags.given(args, *flags.SOLVE_OPTIONS))

    # Files come first, so that a pipe that closes early, as into `head`, loses none.
    files = []
    with written_together():
        if destination and (destination.is_json or is_solution(result)):
            with status.doing("writing the tables", is_large):
                files = result._write(destination)
        files += output.save_cases(args, result, lambda: {args.save: result})
    if args.plot and len(result.buses):
        with status.doing("drawing", is_large):
            _plot(result, args.plot)
    output.show(args, result.to_dict, lambda: result)
    return output.conclude(args, result, destination, files)


def _plot(result: Result, path: str) -> None:
    from matplotlib.figure import Figure

    from rpf_opt import plots

    inches = (16, 11) if len(result.buses) > MAX_ROWS_SHOWN else (11, 8)
    figure = Figure(figsize=inches, layout="constrained")
    axes = figure.subplots(2, 2)
    plots.network(result, axes[0, 0], "voltage" if result.status == "solved" else "residual")
    plots.network(result, axes[0, 1], "loading")
    plots.voltages(result, axes[1, 0])
    plots.dispatch(result, axes[1, 1])
    output.save_figure(figure, path)
