"""`--scenarios`, which solves a task for each row of a table."""

from argparse import Namespace
from contextlib import ExitStack
from typing import Any

import pandas as pd

from rpf_opt.blocks.power_flow import PowerFlow
from rpf_opt.cli import flags, output, running, status
from rpf_opt.cli.case_input import read_case
from rpf_opt.errors import InputError
from rpf_opt.files.destination import plan_destination
from rpf_opt.results import display
from rpf_opt.results.result import records
from rpf_opt.results.saving import write_tables
from rpf_opt.results.text import table_text, tidied, wrapped
from rpf_opt.studies.scenarios import TASKS, solve_scenarios

# The most unsolved scenarios whose message is printed. They fit on one screen.
_MAX_UNSOLVED_SHOWN = 20


def run(args: Namespace, options: dict[str, Any]) -> int:
    if args.plot or args.tee:
        raise InputError("--plot and --tee show one solve, so they do not go with --scenarios")
    flags.refuse(
        args, ("time_limit", "save"), "is for one solve, so it does not go with --scenarios"
    )
    inputs = (args.scenarios, args.case, args.surrogate)
    destination = plan_destination(args.out, ["scenarios"], *inputs)
    case = read_case(args)
    options |= flags.given(args, "solver", "polish", "omlt")
    options["progress"] = status.on_terminal()
    files = []
    with ExitStack() as stack:
        if destination:
            options["checkpoint"] = stack.enter_context(running.resumable(destination.path))
        executor = stack.enter_context(running.workers(args))
        table = solve_scenarios(case, args.scenarios, args.command, executor=executor, **options)
        if destination:
            files = write_tables(destination, {"scenarios": table}, lambda: _content(table))
    output.show(args, lambda: _content(table), lambda: _text(args, table))
    if files:
        output.announce(args, files)
    return 0 if _is_solved(table).all() else 1


def _is_solved(table: pd.DataFrame) -> pd.Series:
    """On a surrogate, a row counts as solved only if it has also passed the exact check."""
    solved = table.status == "solved"
    if "check_ok" in table:
        solved &= table.check_ok.eq(True)
    return solved


def _content(table: pd.DataFrame) -> dict[str, Any]:
    return {"solved": int(_is_solved(table).sum()), "scenarios": records(table)}


def _text(args: Namespace, table: pd.DataFrame) -> str:
    solved = _is_solved(table)
    lines = []
    if not args.out:
        lines.append(_overview(table))
    unsolved = table[~solved]
    for row in unsolved.head(_MAX_UNSOLVED_SHOWN).itertuples():
        lines.append(wrapped(f"{row.scenario!r}: {row.message}"))
    if len(unsolved) > _MAX_UNSOLVED_SHOWN:
        lines.append(f"and {len(unsolved) - _MAX_UNSOLVED_SHOWN} more that are not solved")
    if TASKS[args.command] is PowerFlow and not (args.hold_voltage or args.q_limits):
        lines.append(display.DROOP_NOTE)
    lines.append(f"{solved.sum()} of {len(table)} scenarios solved")
    return "\n".join(lines)


def _overview(table: pd.DataFrame) -> str:
    """Each scenario's figures and its voltages' range, in place of a column for every element."""
    figures = table[[name for name in table if "[" not in name and name != "message"]]
    if "violations" in figures:
        figures = figures.astype({"violations": "Int64"})
    vm = table.filter(regex=r"^vm_pu\[")
    if vm.size:
        figures = figures.assign(vm_min_pu=vm.min(axis=1), vm_max_pu=vm.max(axis=1))
    if len(figures) <= display.MAX_ROWS_SHOWN:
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
    if not sections:
        sections.append(display.first("scenarios", figures))
    return display.Page([], sections, "--out FILE.csv writes every row").text() + "\n"
