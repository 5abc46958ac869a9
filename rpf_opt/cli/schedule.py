"""`schedule`: an OPF over the periods of a table, with batteries."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from typing import Any, cast

import pandas as pd

from rpf_opt.blocks.schedule import Schedule
from rpf_opt.cli import outages, output, running, status, study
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

_TABLES = ("periods", "decisions", "buses", "generators", "branches", "injectors", "violations")


def run(args: Namespace) -> int:
    if args.omlt and not args.surrogate:
        raise InputError("--omlt needs --surrogate")
    inputs = (args.case, args.surrogate, *running.schedule_tables(args))
    if (args.window is None) != (args.step is None):
        raise InputError("--window and --step go together: the periods to solve, and those to keep")
    if args.plot:
        running.require_picture(args.plot, *inputs)
    names = (*_TABLES, "equipment", "dc_lines", *["outages"] * args.secure, "summary")
    where = None if args.out is None else output.destination(args.out, names, *inputs)

    case, table, options = _study(args)
    saves = [] if args.save is None else _case_files(args.save, len(table), inputs)
    solving = running.given(args, *running.SOLVING)
    if args.window is None:
        with status.doing(f"building the model of {len(table)} periods"):
            job = partial(solve, Schedule(case, table, **options), **solving)
    else:
        steps = {"window": args.window, "step": args.step}
        job = partial(solve_rolling, case, table, **steps, **options, **solving)
    with status.doing(f"solving {len(table)} periods", not args.tee), redirect_stdout(sys.stderr):
        result = cast(ScheduleResult, job())

    def content() -> dict[str, Any]:
        return result.to_dict() | {"decisions": records(_decisions(result))}

    # Files come first, so that a pipe that closes early, as into `head`, loses none.
    files = []
    if where and (where.is_json or is_solution(result)):
        with status.doing("writing the tables"):
            files = output.write_tables(where, {} if where.is_json else _tables(result), content)
    files += output.save_cases(args, result, lambda: dict(zip(saves, result, strict=True)))
    if args.plot and len(result.periods):
        with status.doing("drawing"):
            _plot(result, args.plot)
    running.show(args, content, lambda: result)
    return output.conclude(args, result, where, files)


def _case_files(name: str, count: int, inputs: tuple[str | None, ...]) -> list[str]:
    path = require_case_file(name)
    files = [str(path.with_stem(f"{path.stem}_{t}")) for t in range(count)]
    return [str(running.require_output(file, *inputs)) for file in files]


def _study(args: Namespace) -> tuple[Case, Periods, dict[str, Any]]:
    """With the options of its Schedule."""
    options = running.given(args, "hours", "ramp", "decide", "branch_limit") | outages.securing(
        args
    )
    case, source = study.case_and_table(args)
    if args.surrogate is not None:
        options["surrogate"] = load_surrogate(args.surrogate)
        case = _equipped_as(options["surrogate"], case, args)
    return case, study.periods(args, case, source), options


def _equipped_as(surrogate: Surrogate, case: Case, args: Namespace) -> Case:
    """A surrogate serves only the batteries that it was trained with, and only in their order."""
    trained = surrogate.case.injectors
    if args.batteries is not None:
        place = {each.name: k for k, each in enumerate(trained)}
        if set(names := [each.name for each in case.injectors]) != set(place):
            raise InputError(
                f"{args.batteries} has {listing(names)}, but the surrogate {args.surrogate} was "
                f"trained with {listing(place) or 'no batteries'}; make one for them with "
                "`rpf-opt train CASE --periods FILE --batteries FILE`"
            )
        ordered = sorted(case.injectors, key=lambda each: place[each.name])
        return replace(case, injectors=tuple(ordered))
    if trained:
        case = replace(case, injectors=trained)
        matching_case(surrogate, case)  # another grid is refused before anything is said
        kind = "batteries" if all(each.store for each in trained) else "injectors"
        print(
            f"rpf-opt: with the {kind} that the surrogate was trained for: "
            f"{listing(each.name for each in trained)}; --batteries sets their ratings",
            file=sys.stderr,
        )
    return case


def _tables(result: ScheduleResult) -> dict[str, pd.DataFrame]:
    summary = {name: getattr(result, name) for name in ("status", "message", "solver", "cost")}
    summary |= result._of_the_search()
    tables = result._tables() | {"decisions": _decisions(result)}
    tables |= {"outages": result.outages.droplevel("branch")} if result._outages else {}
    return tables | {"summary": pd.DataFrame([summary])}


def _decisions(result: ScheduleResult) -> pd.DataFrame:
    """The labels and every set point, a row to a period."""
    periods = result.periods
    if not len(periods):
        return periods
    case, controls = result.case, result.controls
    parts, numbers = control_slices(case), case.generators.number
    by_name = dict(zip(case.control_names, controls.T, strict=True))
    columns = {}
    for battery in result.energy_mwh:
        columns[f"{battery}.p_mw"] = case.base_mva * by_name[f"{battery}.p"]
        columns[f"{battery}.q_mvar"] = case.base_mva * by_name[f"{battery}.q"]
        columns[f"{battery}.energy_mwh"] = result.energy_mwh[battery]
    for g, power in zip(numbers, controls[:, parts.gen_p].T, strict=True):
        columns[f"gen_p_mw[{g}]"] = case.base_mva * power
    for g, reference in zip(numbers, controls[:, parts.gen_vref].T, strict=True):
        columns[f"gen_vref_pu[{g}]"] = reference
    for each in case.equipment.controls:
        ending, unit = unit_of(each.kind, case.base_mva)
        columns[f"{each.kind}{ending}[{each.number}]"] = unit * by_name[each.name]
    return periods.loc[:, :"hours"].join(pd.DataFrame(columns, index=periods.index))


def _plot(result: ScheduleResult, path: str) -> None:
    from matplotlib.figure import Figure

    from rpf_opt.plots.periods import panels_of, schedule

    figure = Figure(layout="constrained")
    schedule(result, panels_of(result, figure))
    running.save_figure(figure, path)
