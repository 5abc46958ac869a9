"""`--scenarios`: a task for each row of a table."""

from argparse import Namespace
from contextlib import ExitStack
from typing import Any

import pandas as pd

from rpf_opt.cli import output, running, status
from rpf_opt.errors import InputError
from rpf_opt.results import display
from rpf_opt.results.result import records
from rpf_opt.results.text import table_text, tidied, wrapped
from rpf_opt.studies.scenarios import solve_scenarios

_FAULTS = 20  # that are listed


def run(args: Namespace, options: dict[str, Any]) -> int:
    if args.plot or args.tee:
        raise InputError("--plot and --tee show one solve, so they do not go with --scenarios")
    if idle := running.given(args, "time_limit", "save"):
        flag = next(iter(idle)).replace("_", "-")
        raise InputError(f"--{flag} is for one solve, so it does not go with --scenarios")
    inputs = (args.scenarios, args.case, args.surrogate)
    where = None if args.out is None else output.destination(args.out, ["scenarios"], *inputs)
    case, files = running.read_case(args), []
    options |= running.given(args, "solver", "polish", "omlt") | {"progress": status.on_terminal()}
    with ExitStack() as stack:
        if where:
            options["checkpoint"] = stack.enter_context(running.resumable(where.path))
        executor = stack.enter_context(running.workers(args))
        table = solve_scenarios(case, args.scenarios, args.command, executor=executor, **options)
        if where:
            files = output.write_tables(where, {"scenarios": table}, lambda: _content(table))
    running.show(args, lambda: _content(table), lambda: _text(args, table))
    if files:
        output.announce(args, files)
    return 0 if _solved(table).all() else 1


def _solved(table: pd.DataFrame) -> pd.Series:
    solved = table.status == "solved"
    return solved & table.check_ok.eq(True) if "check_ok" in table else solved


def _content(table: pd.DataFrame) -> dict[str, Any]:
    return {"solved": int(_solved(table).sum()), "scenarios": records(table)}


def _text(args: Namespace, table: pd.DataFrame) -> str:
    solved = _solved(table)
    lines = [] if args.out else [_overview(table)]
    faults = table[~solved].head(_FAULTS)
    lines += [wrapped(f"{row.scenario!r}: {row.message}") for row in faults.itertuples()]
    if more := (~solved).sum() - len(faults):
        lines.append(f"and {more} more that are not solved")
    if args.command == "pf" and not (args.hold_voltage or args.q_limits):
        lines.append(display.DROOP_NOTE)
    return "\n".join([*lines, f"{solved.sum()} of {len(table)} scenarios solved"])


def _overview(table: pd.DataFrame) -> str:
    """Each scenario's figures and its voltages' range, in place of a column for every element."""
    figures = table[[name for name in table if "[" not in name and name != "message"]]
    if "violations" in figures:
        figures = figures.astype({"violations": "Int64"})
    if (vm := table.filter(regex=r"^vm_pu\[")).size:
        figures = figures.assign(vm_min_pu=vm.min(axis=1), vm_max_pu=vm.max(axis=1))
    if len(figures) <= display.WHOLE:
        return table_text(tidied(figures))
    sections = []
    for column, sign, reason in (
        ("vm_min_pu", -1, "lowest voltages"),
        ("vm_max_pu", 1, "highest voltages"),
        ("cost", 1, "highest costs"),
        ("violations", 1, "most violations"),
    ):
        if column in figures and figures[column].any():
            sections.append(display.worst("scenarios", figures, sign * figures[column], reason))
    sections = sections or [display.first("scenarios", figures)]
    return display.Page([], sections, "--out FILE.csv writes every row").text() + "\n"
