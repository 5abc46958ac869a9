"""A schedule's table: conditions, prices, available power and trips, a row to a period."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.errors import InputError, MissingFileError, listing, require_positive
from rpf_opt.files.access import shipped
from rpf_opt.files.spacing import spacing_of
from rpf_opt.grid.case import Case, require_case
from rpf_opt.tables.conditions import Conditions, read_conditions


class Duties(NamedTuple):
    """Of the batteries, with a column for each."""

    available: np.ndarray  # the share of its powers
    drain: np.ndarray  # p.u.
    least: np.ndarray  # the share of its energy, which is never below the battery's own


class Earlier(NamedTuple):
    """What the periods before a window have left."""

    energy: np.ndarray  # of each battery, in p.u. hours
    gen_p: np.ndarray | None  # None before the first window


@dataclass(frozen=True, eq=False)
class Periods:
    """`price` and `available` have a column for each generator, and NaN where none is given."""

    conditions: Conditions
    price: np.ndarray  # $/MWh
    available: np.ndarray  # p.u.
    duties: Duties
    first: int = 0  # the number of its first period, if it is a window of a longer table
    earlier: Earlier | None = None

    def __len__(self) -> int:
        return len(self.price)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Periods":
        return self

    @property
    def case(self) -> Case:
        return self.conditions.case

    @property
    def controls(self) -> np.ndarray:
        return self.conditions.controls

    def power_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Each generator's least and most in each period. Available power replaces Pmax."""
        gens = self.case.generators
        most = np.where(np.isnan(self.available), gens.p_max, self.available)
        return np.fmin(gens.p_min, self.available), most

    def on(self, case: Case, controls: np.ndarray) -> "Periods":
        """The same table in the layout of a surrogate's case."""
        return replace(self, conditions=replace(self.conditions, case=case, controls=controls))

    def part(self, rows: slice) -> "Periods":
        duties = Duties(*(each[rows] for each in self.duties))
        return Periods(self.conditions.part(rows), self.price[rows], self.available[rows], duties)

    def lengths(self, hours: Any) -> np.ndarray:
        """`hours`, or else the column of durations, or else the stamps' spacing, or else 1."""
        table = self.conditions
        if self.earlier is not None:  # the whole table has been looked at
            return _given_lengths(hours, len(self))
        spacing, doubts = spacing_of(table.label_columns, table.labels), []
        lengths = table.durations if hours is None else _given_lengths(hours, len(self))
        if spacing.is_reversed:
            doubts.append(
                f"the rows are in reverse order of time, from {table.labels[0]} back to "
                f"{table.labels[-1]}, and are scheduled in that order; sort them oldest first"
            )
        if lengths is None and spacing.doubt:
            unknown = ", so each period counts as one hour" * (spacing.hours is None)
            doubts.append(
                f"{spacing.doubt}{unknown}; hours=, --hours or a column duration_h sets the lengths"
            )
        if doubts:
            warnings.warn(f"{table.source}: {'; '.join(doubts)}", stacklevel=3)
        return next(
            each for each in (lengths, spacing.hours, np.ones(len(self))) if each is not None
        )


def _given_lengths(hours: Any, count: int) -> np.ndarray:
    if np.ndim(hours) == 0:
        return np.full(count, require_positive("hours", hours))
    if np.ndim(hours) != 1 or len(hours) != count:
        raise InputError(f"hours must be one length, or one for each of the {count} periods")
    return np.array([require_positive(f"the hours of period {t}", h) for t, h in enumerate(hours)])


def find_table(source: Any, kind: str) -> Any:
    """The file of a shipped table of "periods" or "batteries", for a name that is no file."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source)
    if path.is_file() or str(source) != path.name:
        return source
    files = sorted(shipped("cases").glob("*.csv"))
    known = {f.stem: f for f in files if f.stem.endswith("_batteries") == (kind == "batteries")}
    if path.name in known:
        return known[path.name]
    if path.stem in known:
        raise MissingFileError(f"{source}: no such file; the shipped table is called {path.stem}")
    if not path.suffix:
        raise MissingFileError(
            f"{source}: no such file or shipped table of {kind} (shipped: {listing(known)})"
        )
    return source


def read_periods(case: Case, source: Any) -> Periods:
    """From a CSV path, a shipped name or a DataFrame. What was read before passes through."""
    require_case(case)
    if isinstance(source, Periods):
        return source
    source = find_table(source, "periods")
    numbers = case.generators.number.tolist()
    stores = {each.name: each.store for each in case.injectors if each.store}
    headings = [[f"{kind}[{g}]" for g in numbers] for kind in ("price", "gen_p_max_mw")]
    headings += [[f"{name}.{key}" for name in stores] for key in ("available", "drain_mw", "least")]
    found = read_conditions(case, source, [h for each in headings for h in each], are_periods=True)
    found.require_readable()
    empty = np.full(len(found.controls), np.nan)
    price, available, connected, drain, least = (
        np.reshape([found.extra.get(name, empty) for name in names], (len(names), len(empty))).T
        for names in headings
    )
    negative = available < np.minimum(case.generators.p_min * case.base_mva, 0)
    for names, is_wrong, mend in (
        (headings[1], negative, "available power must not be negative"),
        (headings[2], (connected < 0) | (connected > 1), "it is a share of the powers, 0 to 1"),
        (headings[4], least < 0, "it is a share of the battery's energy, 0 to 1"),
        (headings[4], least > 1, "the least that it holds cannot exceed its size, which is 1"),
    ):
        for period, k in np.argwhere(is_wrong)[:1].tolist():
            value = found.extra[names[k]][period]
            raise InputError(
                f"{found.source}, period {period}: {names[k]} is {value:g}, but {mend}"
            )
    duties = Duties(
        np.nan_to_num(connected, nan=1.0),
        np.nan_to_num(drain) / case.base_mva,
        np.fmax(least, [store.least for store in stores.values()]),
    )
    return Periods(found, price, available / case.base_mva, duties)
