"""The `outages` command, which prints the N-1 table."""

from argparse import Namespace
from typing import Any

import pandas as pd

from rpf_opt.cli import flags, output, running, status
from rpf_opt.cli.case_input import read_case
from rpf_opt.files.destination import plan_destination
from rpf_opt.results import display
from rpf_opt.results.result import records
from rpf_opt.results.saving import write_tables
from rpf_opt.studies.outages import screen_outages

# The rows that are printed of a long table. They fit on one screen.
_ROWS_SHOWN = 20

_COLUMNS_SHOWN = [
    "element",
    "number",
    "status",
    "vm_min_pu",
    "vm_max_pu",
    "loading_percent",
    "lost_load_mw",
    "violations",
    "worst",
    "rho",
    "rho_buses",
]


def run(args: Namespace) -> int:
    """The exit code is 0 once every outage has its row, whatever the rows say."""
    destination = plan_destination(args.out, ["outages"], args.case)
    case = read_case(args)
    options = flags.given(args, "slack", "hold_voltage", "q_limits", "surrogate")
    options["branches"] = flags.element_numbers("--branches", args.branches or ["all"])
    options["generators"] = flags.element_numbers("--generators", args.generators or ["none"])
    with running.workers(args) as executor:
        table = screen_outages(case, **options, executor=executor, progress=status.on_terminal())

    def content() -> dict[str, Any]:
        return {"outages": records(table)}

    files = []
    if destination:
        files = write_tables(destination, {"outages": table}, content)
    holds_voltage = bool(args.hold_voltage or args.q_limits)
    output.show(args, content, lambda: _text(table, holds_voltage))
    if files:
        output.announce(args, files)
    return 0


def _text(table: pd.DataFrame, holds_voltage: bool) -> str:
    statuses = ["solved", "split", "no solution"]
    if (table.status == "predicted").any():
        statuses.insert(0, "predicted")
    counts = ", ".join(f"{(table.status == each).sum()} {each}" for each in statuses)
    lines = [f"{len(table)} outages: {counts}; {(table.violations > 0).sum()} violate a limit"]
    if not holds_voltage:
        lines.append(display.DROOP_NOTE)
    rows = table if len(table) <= display.MAX_ROWS_SHOWN else table.head(_ROWS_SHOWN)
    shown = rows[_COLUMNS_SHOWN].astype({"violations": "string"}).fillna({"violations": "-"})
    if shown.rho.isna().all():
        shown = shown.drop(columns="rho_buses")
    section = display.Section("outages", shown, len(table), "the worst")
    return display.Page(lines, [section], "--out FILE.csv writes every row").text()
