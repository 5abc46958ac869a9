"""`outages`: the N-1 table."""

from argparse import Namespace
from typing import Any

import pandas as pd

from rpf_opt.cli import output, running, status
from rpf_opt.errors import InputError
from rpf_opt.results import display
from rpf_opt.results.result import records
from rpf_opt.studies.outages import screen_outages

_SHOWN = 20  # rows of a long table
_COLUMNS = [
    *("element", "number", "status", "vm_min_pu", "vm_max_pu", "loading_percent"),
    *("lost_load_mw", "violations", "worst", "rho", "rho_buses"),
]


def run(args: Namespace) -> int:
    """The exit code is 0 once every outage has its row, whatever the rows say."""
    where = None if args.out is None else output.destination(args.out, ["outages"], args.case)
    case = running.read_case(args)
    options = running.given(args, "slack", "hold_voltage", "q_limits")
    options["branches"] = numbers("--branches", args.branches or ["all"])
    options["generators"] = numbers("--generators", args.generators or ["none"])
    with running.workers(args) as executor:
        table = screen_outages(case, **options, executor=executor, progress=status.on_terminal())

    def content() -> dict[str, Any]:
        return {"outages": records(table)}

    files = output.write_tables(where, {"outages": table}, content) if where else []
    running.show(args, content, lambda: _text(table, bool(args.hold_voltage or args.q_limits)))
    if files:
        output.announce(args, files)
    return 0


def securing(args: Namespace) -> dict[str, Any]:
    """A secure block's options. There are none without --secure."""
    options = running.given(args, "outages", "rating_factor", "voltage_margin")
    if not getattr(args, "secure", False):
        if options:
            raise InputError(f"--{next(iter(options)).replace('_', '-')} needs --secure")
        return {}
    return options | {"outages": numbers("--outages", args.outages or ["all"])}


def numbers(flag: str, words: list[str]) -> list[int] | None:
    """None for "all"."""
    if words in (["all"], ["none"]):
        return None if words == ["all"] else []
    try:
        return [int(part) for word in words for part in word.split(",") if part]
    except ValueError:
        raise InputError(f"{flag} takes numbers, all or none, not {' '.join(words)}") from None


def _text(table: pd.DataFrame, holds: bool) -> str:
    counts = [
        f"{(table.status == each).sum()} {each}" for each in ("solved", "split", "no solution")
    ]
    lines = [
        f"{len(table)} outages: {', '.join(counts)}; {(table.violations > 0).sum()} violate a limit"
    ]
    rows = table if len(table) <= display.WHOLE else table.head(_SHOWN)
    shown = rows[_COLUMNS].astype({"violations": "string"}).fillna({"violations": "-"})
    shown = shown.drop(columns=["rho_buses"] * bool(shown.rho.isna().all()))
    section = display.Section("outages", shown, len(table), "the worst")
    lines += [] if holds else [display.DROOP_NOTE]
    return display.Page(lines, [section], "--out FILE.csv writes every row").text()
