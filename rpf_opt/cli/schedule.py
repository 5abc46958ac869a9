"""The `schedule` command, which solves an OPF over the periods of a table."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from typing import Any, cast

import pandas as pd

from rpf_opt.blocks.schedule import Schedule
from rpf_opt.cli import flags, output, schedule_inputs, status
from rpf_opt.cli.destination import plan_destination, require_output, require_picture
from rpf_opt.errors import InputError, listing
from rpf_opt.formats.saving import require_case_file
from rpf_opt.grid.case import Case
from rpf_opt.grid.equipment import unit_of
from rpf_opt.grid.vectors import control_slices
from rpf_opt.results.result import is_solution, records
from rpf_opt.results.schedule import ScheduleResult
from rpf_opt.solving.solve import solve
from rpf_opt.studies.rolling import solve_rolling
from rpf_opt.surrogate.surrogate import Surrogate, load_surrogate, matching_case
from rpf_opt.tables.periods import Periods

_TABLES = (
    "periods",
    "decisions",
    "buses",
    "generators",
    "branches",
    "injectors",
    "violations",
    "equipment",
    "dc_lines",
)


def run(args: Namespace) -> int:
    if args.omlt and not args.surrogate:
        raise InputError("--omlt needs --surrogate")
    inputs = (args.case, args.surrogate, *schedule_inputs.input_files(args))
    if (args.window is None) != (args.step is None):
        raise InputError(
            "--window and --step go together; give the number of periods to solve at a time, and "
            "the number of them to keep"
        )
    if args.plot:
        require_picture(args.plot, *inputs)
    table_names = list(_TABLES)
    if args.secure:
        table_names.append("outages")
    destination = plan_destination(args.out, [*table_names, "summary"], *inputs)

    case, table, options = _read_inputs(args)
    case_files = [] if args.save is None else _case_files(args.save, len(table), inputs)
    result = _solve(args, case, table, options)

    def content() -> dict[str, Any]:
        return result.to_dict() | {"decisions": records(_decisions(result))}

    # Files come first, so that a pipe that closes early, as into `head`, loses none.
    files = []
    if destination and (destination.is_json or is_solution(result)):
        with status.doing("writing the tables"):
            tables = {} if destination.is_json else _tables(result)
            files = output.write_tables(destination, tables, content)
    files += output.save_cases(args, result, lambda: dict(zip(case_files, result, strict=True)))
    if args.plot and len(result.periods):
        with status.doing("drawing"):
            _plot(result, args.plot)
    output.show(args, content, lambda: result)
    return output.conclude(args, result, destination, files)


def _read_inputs(args: Namespace) -> tuple[Case, Periods, dict[str, Any]]:
    """The case, the periods and the options of the Schedule."""
    options = flags.given(args, "hours", "ramp", "decide", "branch_limit")
    options |= flags.security_options(args)
    case, source = schedule_inputs.case_and_table(args)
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


def _case_files(name: str, count: int, inputs: tuple[str | None, ...]) -> list[str]:
    """The file of each period for --save."""
    path = require_case_file(name)
    files = [str(path.with_stem(f"{path.stem}_{period}")) for period in range(count)]
    return [str(require_output(file, *inputs)) for file in files]


def _solve(args: Namespace, case: Case, table: Periods, options: dict[str, Any]) -> ScheduleResult:
    if args.window is None:
        with status.doing(f"building the model of {len(table)} periods"):
            job = partial(solve, Schedule(case, table, **options))
    else:
        job = partial(solve_rolling, case, table, window=args.window, step=args.step, **options)
    with status.doing(f"solving {len(table)} periods", not args.tee), redirect_stdout(sys.stderr):
        return cast(ScheduleResult, job(**flags.given(args, *flags.SOLVE_OPTIONS)))


def _tables(result: ScheduleResult) -> dict[str, pd.DataFrame]:
    tables = result._tables() | {"decisions": _decisions(result)}
    if result._outages:
        tables["outages"] = result.outages.droplevel("branch")
    tables["summary"] = output.summary_table(result, ["cost"])
    return tables


def _decisions(result: ScheduleResult) -> pd.DataFrame:
    """The labels and every set point, with a row for each period."""
    periods = result.periods
    if not len(periods):
        return periods
    case = result.case
    controls = result.controls
    slices = control_slices(case)
    by_name = dict(zip(case.control_names, controls.T, strict=True))
    columns = {}
    for battery in result.energy_mwh:
        columns[f"{battery}.p_mw"] = case.base_mva * by_name[f"{battery}.p"]
        columns[f"{battery}.q_mvar"] = case.base_mva * by_name[f"{battery}.q"]
        columns[f"{battery}.energy_mwh"] = result.energy_mwh[battery]
    for g, power in zip(case.generators.number, controls[:, slices.gen_p].T, strict=True):
        columns[f"gen_p_mw[{g}]"] = case.base_mva * power
    for g, reference in zip(case.generators.number, controls[:, slices.gen_vref].T, strict=True):
        columns[f"gen_vref_pu[{g}]"] = reference
    for control in case.equipment.controls:
        suffix, factor = unit_of(control.kind, case.base_mva)
        columns[f"{control.kind}{suffix}[{control.number}]"] = factor * by_name[control.name]
    return periods.loc[:, :"hours"].join(pd.DataFrame(columns, index=periods.index))


def _plot(result: ScheduleResult, path: str) -> None:
    from matplotlib.figure import Figure

    from rpf_opt.plots.periods import schedule, schedule_axes

    figure = Figure(layout="constrained")
    schedule(result, schedule_axes(result, figure))
    output.save_figure(figure, path)
