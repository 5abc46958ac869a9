"""A schedule's case and periods: from a table, or from a net's own time series."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from rpf_opt.cli import running, status
from rpf_opt.cli.equipment import with_equipment
from rpf_opt.errors import InputError
from rpf_opt.files.labels import find_labels
from rpf_opt.files.numerals import NUMBER
from rpf_opt.files.tables import read_table
from rpf_opt.files.time_rows import as_index, rows_from
from rpf_opt.files.units import in_our_unit
from rpf_opt.formats.names import is_simbench_code
from rpf_opt.formats.pandapower.study import load_study
from rpf_opt.grid.case import Case
from rpf_opt.tables.periods import Periods, read_periods


def case_and_table(args: Namespace) -> tuple[Case, Any]:
    stores = None
    if args.periods is not None:
        if idle := running.given(args, "price", "curtail"):
            raise InputError(
                f"--{next(iter(idle))} is for a net's own profiles; with --periods, use the "
                "columns price[g] and gen_p_max_mw[g]"
            )
        case, table = running.read_case(args), args.periods
    elif is_simbench_code(args.case) or args.case.lower().endswith(".json"):
        stores = running.indices(args.batteries)
        choice = {
            "price": _price(args.price),
            "batteries": stores,
            "curtail": _plants(args.curtail),
        }
        with status.doing("reading the net"):
            case, table = load_study(args.case, start=args.first, count=args.count, **choice)
        case = with_equipment(args, case)
    else:
        raise InputError(
            "--periods is required, unless CASE is a SimBench code or a pandapower .json with "
            "time series"
        )
    if args.batteries is not None and stores is None:
        case = case.with_batteries(args.batteries)
    return case, table


def periods(args: Namespace, case: Case, source: Any) -> Periods:
    with status.doing("reading the periods"):
        table = read_periods(case, source)
    if args.periods is None or (args.first is None and args.count is None):
        return table
    labels = table.conditions.labels if table.conditions.label_columns else range(len(table))
    return table.part(rows_from(as_index(pd.Index(labels)), args.first, args.count))


def _plants(words: list[str] | None) -> Any:
    if words is None:
        return ()
    if (found := running.indices(",".join(words) or "all")) is None:
        raise InputError(f"--curtail {' '.join(words)}: expected all, or the indices of sgens")
    return found


def _price(text: str | None) -> Any:
    """A number, one for each period, or a table, whose rows may have their own times."""
    if text is None:
        return None
    if all(map(NUMBER.fullmatch, parts := text.split(","))) and not Path(text).is_file():
        return float(text) if len(parts) == 1 else list(map(float, parts))
    table = read_table(text, "the column price", _price_factor)
    names = [name for name in table.columns if _price_factor(name)]
    if len(names) > 1:
        raise InputError(f"{table.source}: both {names[0]} and {names[1]} give the price")
    values, faults = table.numbers(names)
    if faults:
        raise InputError(f"{table.source}, {table.places[min(faults)]}: {faults[min(faults)]}")
    return pd.Series(_price_factor(names[0]) * values[:, 0], find_labels(table, names).rows)


def _price_factor(heading: str) -> float:
    """0 unless it is a price in a unit that we know, as `day-ahead price (ct/kWh)` is."""
    match = re.fullmatch(r"(?:[a-z_-]*[_-])?(?:price|tariff)s?(?:\[\d+\])?(.*)", heading)
    if match is None:
        return 0.0
    unit = match[1] and f"({match[1].strip('_()[]').replace('_per_', '/').replace('_', '/')})"
    return (in_our_unit(f"price{unit}", {"price"}) or ("", 0.0))[1]
