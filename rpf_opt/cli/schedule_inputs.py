"""Read a schedule's case and periods, from a table or from a pandapower net's own time series."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from rpf_opt.cli import flags, status
from rpf_opt.cli.case_input import read_case, with_equipment
from rpf_opt.errors import InputError
from rpf_opt.files.clocks import require_zone
from rpf_opt.files.labels import find_labels, index_of_labels
from rpf_opt.files.numerals import NUMBER
from rpf_opt.files.tables import read_table
from rpf_opt.files.time_rows import select_rows
from rpf_opt.files.timeline import timeline_of
from rpf_opt.files.units import in_our_unit
from rpf_opt.formats.names import is_simbench_code
from rpf_opt.formats.pandapower.study import load_study
from rpf_opt.grid.case import Case
from rpf_opt.tables.periods import Periods, find_table, read_periods

# The heading of a price, with any words before it. The group is what follows, which is its unit.
_PRICE_HEADING = re.compile(r"(?:[a-z_-]*[_-])?(?:price|tariff)s?(?:\[\d+\])?(.*)")


def input_files(args: Namespace) -> list[str]:
    """The files that --periods, --batteries and --price name, which may be shipped ones."""
    tables = flags.given(args, "periods", "batteries")
    if args.periods is None and flags.indices(args.batteries) is not None:
        del tables["batteries"]  # it chooses among a net's storage units, and names no file
    for kind, source in tables.items():
        if not source.strip():
            raise InputError(f"--{kind} is empty; give a CSV file")
    return [str(find_table(source, kind)) for kind, source in tables.items()] + [args.price or ""]


def case_and_table(args: Namespace) -> tuple[Case, Any]:
    """The case with its batteries, and the table that `selected_periods` reads."""
    storage_units = None
    if args.periods is not None:
        flags.refuse(
            args,
            ("price", "curtail"),
            "is for a net's own profiles; with --periods, use the columns price[g] and "
            "gen_p_max_mw[g]",
        )
        case = read_case(args)
        table = args.periods
    elif is_simbench_code(args.case) or args.case.lower().endswith(".json"):
        storage_units = flags.indices(args.batteries)
        options = {
            "price": _price(args.price),
            "batteries": storage_units,
            "curtail": _curtailed_plants(args.curtail),
            "zone": args.zone,
        }
        with status.doing("reading the net"):
            case, table = load_study(args.case, start=args.first, count=args.count, **options)
        case = with_equipment(args, case)
    else:
        raise InputError(
            "--periods is required, unless CASE is a SimBench code or a pandapower .json with "
            "time series"
        )
    if args.batteries is not None and storage_units is None:
        case = case.with_batteries(args.batteries)
    return case, table


def selected_periods(args: Namespace, case: Case, source: Any) -> Periods:
    """The table's periods from the chosen start, and as many as --count asks for."""
    with status.doing("reading the periods"):
        table = read_periods(case, source)
    # A net's own time series were cut to length when they were read.
    if args.periods is None or (args.first is None and args.count is None):
        return table
    timeline = timeline_of(index_of_labels(table.conditions.label_columns, table.conditions.labels))
    return table.part(select_rows(timeline, args.first, args.count, require_zone(args.zone)))


def _curtailed_plants(words: list[str] | None) -> Any:
    if words is None:
        return ()
    plants = flags.indices(",".join(words) or "all")
    if plants is None:
        raise InputError(f"--curtail {' '.join(words)}: expected all, or the indices of sgens")
    return plants


def _price(text: str | None) -> Any:
    """Read --price: a number, one for each period, or a table, which may have its own times."""
    if text is None:
        return None
    parts = text.split(",")
    if all(map(NUMBER.fullmatch, parts)) and not Path(text).is_file():
        return float(text) if len(parts) == 1 else [float(part) for part in parts]
    table = read_table(text, "the column price", _price_factor)
    names = [name for name in table.columns if _price_factor(name)]
    if len(names) > 1:
        raise InputError(
            f"{table.source}: both {names[0]} and {names[1]} give the price; keep only one of them"
        )
    values, faults = table.numbers(names)
    if faults:
        first_row = min(faults)
        raise InputError(f"{table.source}, {table.places[first_row]}: {faults[first_row]}")
    labels = find_labels(table, names)
    index = index_of_labels(labels.columns, labels.rows)
    return pd.Series(_price_factor(names[0]) * values[:, 0], index)


def _price_factor(heading: str) -> float:
    """The factor from a column such as `day-ahead price (ct/kWh)` to $/MWh, or 0 for any other."""
    match = _PRICE_HEADING.fullmatch(heading)
    if match is None:
        return 0.0
    plain_heading = "price"
    if match[1]:
        unit = match[1].strip("_()[]").replace("_per_", "/").replace("_", "/")
        plain_heading = f"price({unit})"
    converted = in_our_unit(plain_heading, {"price"})
    return converted[1] if converted else 0.0
