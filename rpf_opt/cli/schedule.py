"""The `schedule` command, which solves an OPF over the periods of a table."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any, cast

from rpf_opt.blocks.schedule import Schedule
from rpf_opt.cli import flags, output, schedule_inputs, status
from rpf_opt.errors import InputError, listing
from rpf_opt.files.access import written_together
from rpf_opt.files.destination import plan_destination, require_output, require_picture
from rpf_opt.formats.saving import require_case_file
from rpf_opt.grid.case import Case
from rpf_opt.results.result import is_solution
from rpf_opt.results.schedule import ScheduleResult
from rpf_opt.solving.solve import solve
from rpf_opt.studies.rolling import solve_rolling
from rpf_opt.surrogate.surrogate import Surrogate, load_surrogate, matching_case
from rpf_opt.tables.periods import Periods


def run(args: Namespace) -> int:
    if args.omlt and not args.surrogate:
        raise InputError("--omlt needs --surrogate")
    inputs = (args.case, args.surrogate, args.commitment, *schedule_inputs.input_files(args))
    if (args.window is None) != (args.step is None):
        raise InputError(
            "--window and --step go together; give the number of periods to solve at a time, and "
            "the number of them to keep"
        )
    if args.plot:
        require_picture(args.plot, *inputs)
    destination = plan_destination(args.out, ScheduleResult._file_names(bool(args.secure)), *inputs)

    case, table, options = _read_inputs(args)
    case_files = [] if args.save is None else _case_files(args.save, len(table), inputs)
    result = _solve(args, case, table, options)

    # Files come first, so that a pipe that closes early, as into `head`, loses none.
    files = []
    with written_together() as together:
        if destination and (destination.is_json or is_solution(result)):
            with status.doing("writing the tables"):
                files = result._write(destination)
        files += output.save_cases(args, result, lambda: dict(zip(case_files, result, strict=True)))
        if case_files and is_solution(result):
            together.outdated += _longer_runs_cases(args.save, len(table), inputs)
    if args.plot and len(result.periods):
        with status.doing("drawing"):
            _plot(result, args.plot)
    output.show(args, result._json_content, lambda: result)
    return output.conclude(args, result, destination, files)


def _read_inputs(args: Namespace) -> tuple[Case, Periods, dict[str, Any]]:
    """The case, the periods and the options of the Schedule."""
    options = flags.given(args, "hours", "ramp", "shed", "decide", "branch_limit")
    options |= flags.security_options(args)
    case, source = schedule_inputs.case_and_table(args)
    if args.commitment is not None:
        case = case.with_commitment(args.commitment)
    if args.surrogate is not None:
        options["surrogate"] = load_surrogate(args.surrogate)
        case = _with_batteries_of(options["surrogate"], case, args)
    return case, schedule_inputs.selected_periods(args, case, source), options


def _with_batteries_of(surrogate: Surrogate, case: Case, args: Namespace) -> Case:
    """A surrogate serves only the batteries that it was trained with, and only in their order."""
    trained = surrogate.case.injectors
    if args.batteries is not None:
        positions = {each.name: k for k, each in enumerate(trained)}
        names = [each.name for each in case.injectors]
        if set(names) != set(positions):
            raise InputError(
                f"{args.batteries} has {listing(names)}, but the surrogate {args.surrogate} was "
                f"trained with {listing(positions) or 'no batteries'}; make one for them with "
                "`rpf-opt train CASE --periods FILE --batteries FILE`"
            )
        ordered = sorted(case.injectors, key=lambda each: positions[each.name])
        return replace(case, injectors=tuple(ordered))
    if trained:
        case = replace(case, injectors=trained)
        matching_case(surrogate, case)  # this refuses another grid before the note is printed
        kind = "batteries" if all(each.store for each in trained) else "injectors"
        print(
            f"rpf-opt: the schedule uses the {kind} that the surrogate was trained for: "
            f"{listing(each.name for each in trained)}; --batteries sets their ratings",
            file=sys.stderr,
        )
    return case


def _case_files(name: str, periods: int, inputs: tuple[str | None, ...]) -> list[str]:
    """The file of each period for --save."""
    path = require_case_file(name)
    files = [str(path.with_stem(f"{path.stem}_{period}")) for period in range(periods)]
    return [str(require_output(file, *inputs)) for file in files]


def _longer_runs_cases(name: str, periods: int, inputs: tuple[str | None, ...]) -> list[Path]:
    """The later periods of an earlier run, whose files are numbered from 0 without a gap."""
    path = require_case_file(name)
    earlier = takewhile(Path.is_file, (path.with_stem(f"{path.stem}_{k}") for k in count()))
    read = {Path(each).expanduser().resolve() for each in inputs if each}
    return [file for file in list(earlier)[periods:] if file.resolve() not in read]


def _solve(args: Namespace, case: Case, table: Periods, options: dict[str, Any]) -> ScheduleResult:
    if args.window is None:
        with status.doing(f"building the model of {len(table)} periods"):
            job = partial(solve, Schedule(case, table, **options))
    else:
        job = partial(solve_rolling, case, table, window=args.window, step=args.step, **options)
    with status.doing(f"solving {len(table)} periods", not args.tee), redirect_stdout(sys.stderr):
        return cast(ScheduleResult, job(**flags.given(args, *flags.SOLVE_OPTIONS)))


def _plot(result: ScheduleResult, path: str) -> None:
    from matplotlib.figure import Figure

    from rpf_opt.plots.periods import schedule, schedule_axes

    figure = Figure(layout="constrained")
    schedule(result, schedule_axes(result, figure))
    output.save_figure(figure, path)
