"""Reading a schedule's table: each period's conditions, prices, available power and trips."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.errors import InputError, MissingFileError, listing, require_positive
from rpf_opt.files.access import shipped
from rpf_opt.files.spacing import spacing_of
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.commitment import units_of, zones_of
from rpf_opt.tables.conditions import Conditions, read_conditions

_ROUNDING_MW = 1e-9  # by which a Pmax may change on its way through per unit


class BatteryRequirements(NamedTuple):
    """What the table asks of the batteries, with a row to a period and a column to a battery."""

    available: np.ndarray  # the share of its power ratings that is connected
    drain: np.ndarray  # the power that leaves it other than through the grid, in p.u.
    least: np.ndarray  # the minimum state of charge, which is never below the battery's own


class WindowStart(NamedTuple):
    """The state in which a rolling window starts, as the periods before it have left it."""

    energy: np.ndarray  # stored in each battery, in p.u. hours
    gen_p: np.ndarray | None  # the dispatch of the previous period; None for the first window
    devices: Mapping[str, np.ndarray] = {}  # that period's row of each value that a device reports


@dataclass(frozen=True, eq=False)
class Periods:
    """A table of periods as it was read, with a row to a period in each array.

    `price` and `available` have a column for each generator, and NaN where the table gives none.
    """

    conditions: Conditions
    price: np.ndarray  # $/MWh
    available: np.ndarray  # p.u.
    duties: BatteryRequirements
    first: int = 0  # the number of its first period, if it is a window of a longer table
    earlier: WindowStart | None = None

    def __len__(self) -> int:
        return len(self.price)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Periods":
        """The table never changes, so the clones of a Pyomo model can share it."""
        return self

    @property
    def case(self) -> Case:
        return self.conditions.case

    @property
    def controls(self) -> np.ndarray:
        return self.conditions.controls

    def power_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each generator's Pmin and Pmax in each period, as the table replaces them."""
        gens = self.case.generators
        p_max = np.where(np.isnan(self.available), gens.p_max, self.available)
        least = self.by_generator("gen_p_min_mw") / self.case.base_mva
        p_min = np.where(np.isnan(least), gens.p_min, least)
        return np.where(
            np.isnan(self.available) & np.isnan(least), p_min, np.fmin(p_min, p_max)
        ), p_max

    def by_generator(self, name: str) -> np.ndarray:
        """Return the columns `name[g]` as they were written, with NaN where there is none."""
        return _extra_columns(
            self.conditions, [f"{name}[{g}]" for g in self.case.generators.number]
        )

    def has_column(self, heading: str) -> bool:
        return heading in self.conditions.extra

    def reserve_needs(self) -> dict[str, np.ndarray]:
        """In p.u., by zone. The zone "" is the whole grid."""
        columns = self.conditions.extra.items()
        return {
            name[len("reserve_mw[") : -1]: np.nan_to_num(cells) / self.case.base_mva
            for name, cells in columns
            if name.startswith("reserve_mw")
        }

    def on(self, case: Case, controls: np.ndarray) -> "Periods":
        """Return the same table for a case with other controls, which come in its layout."""
        return replace(self, conditions=replace(self.conditions, case=case, controls=controls))

    def part(self, rows: slice) -> "Periods":
        duties = BatteryRequirements(*(each[rows] for each in self.duties))
        return Periods(self.conditions.part(rows), self.price[rows], self.available[rows], duties)

    def lengths(self, hours: Any) -> np.ndarray:
        """Return each period's length in hours.

        It comes from `hours`, or else from the column of durations, or else from the spacing of
        the time stamps. Without any of those, it is one hour.
        """
        table = self.conditions
        if self.earlier is not None:  # This is a window, and the whole table has been checked.
            return _given_lengths(hours, len(self))
        spacing = spacing_of(table.label_columns, table.labels)
        lengths = table.durations if hours is None else _given_lengths(hours, len(self))
        remarks = []
        if spacing.is_reversed:
            remarks.append(
                f"the rows are in reverse order of time, from {table.labels[0]} back to "
                f"{table.labels[-1]}, and are scheduled in that order; sort them oldest first"
            )
        if lengths is None and spacing.warning:
            remark = spacing.warning
            if spacing.hours is None:
                remark += ", so each period counts as one hour"
            remarks.append(f"{remark}; hours=, --hours or a column duration_h sets the lengths")
        if remarks:
            warnings.warn(f"{table.source}: {'; '.join(remarks)}", stacklevel=3)
        if lengths is not None:
            return lengths
        if spacing.hours is not None:
            return spacing.hours
        return np.ones(len(self))


def _given_lengths(hours: Any, count: int) -> np.ndarray:
    if np.ndim(hours) == 0:
        return np.full(count, require_positive("hours", hours))
    if np.ndim(hours) != 1 or len(hours) != count:
        raise InputError(f"hours must be one length, or one for each of the {count} periods")
    return np.array([require_positive(f"the hours of period {t}", h) for t, h in enumerate(hours)])


def find_table(source: Any, kind: str) -> Any:
    """Return the file of the shipped table that `source` names, or else `source` itself.

    `kind` is "periods" or "batteries". A user's own file of the same name comes first.
    """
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
        raise MissingFileError(
            f"{source}: no such file exists; the shipped table is called {path.stem}"
        )
    if not path.suffix:
        raise MissingFileError(
            f"{source}: no such file or shipped table of {kind} exists (shipped: {listing(known)})"
        )
    return source


def read_periods(case: Case, source: Any) -> Periods:
    """Read a file, a shipped table or a DataFrame. A table already read is returned as it is."""
    require_case(case)
    if isinstance(source, Periods):
        return source
    source = find_table(source, "periods")
    generators = case.generators.number.tolist()
    stores = {injector.name: injector.store for injector in case.injectors if injector.store}
    price_headings = [f"price[{g}]" for g in generators]
    p_max_headings = [f"gen_p_max_mw[{g}]" for g in generators]
    connected_headings = [f"{name}.available" for name in stores]
    drain_headings = [f"{name}.drain_mw" for name in stores]
    least_headings = [f"{name}.least" for name in stores]
    extra = price_headings + p_max_headings + connected_headings + drain_headings + least_headings
    p_min_headings = [f"gen_p_min_mw[{g}]" for g in generators]
    status_headings = [f"gen_on[{g}]" for g in generators]
    zones = dict.fromkeys(map(zones_of(case).get, units_of(case) or generators))
    reserve_headings = ["reserve_mw", *(f"reserve_mw[{zone}]" for zone in zones)]
    extra += p_min_headings + status_headings + reserve_headings
    table = read_conditions(case, source, extra, are_periods=True)
    table.require_readable()

    is_no_status = ~np.isin(np.nan_to_num(_extra_columns(table, status_headings)), (0, 1))
    rule = "it must be 1 for on, 0 for off, or empty to leave that open"
    _refuse_cells(table, status_headings, is_no_status, rule)
    is_negative = _extra_columns(table, reserve_headings) < 0
    _refuse_cells(table, reserve_headings, is_negative, "a need for reserve must not be negative")

    p_max_mw = _extra_columns(table, p_max_headings)
    is_negative = p_max_mw < np.minimum(case.generators.p_min * case.base_mva, 0)
    _refuse_cells(table, p_max_headings, is_negative, "available power must not be negative")
    most_mw = np.where(np.isnan(p_max_mw), case.generators.p_max * case.base_mva, p_max_mw)
    is_too_high = _extra_columns(table, p_min_headings) > most_mw + _ROUNDING_MW
    rule = "the least output cannot exceed Pmax or the available power"
    _refuse_cells(table, p_min_headings, is_too_high, rule)

    connected = _extra_columns(table, connected_headings)
    is_no_share = (connected < 0) | (connected > 1)
    _refuse_cells(
        table, connected_headings, is_no_share, "it must be a share of the powers, from 0 to 1"
    )

    least = _extra_columns(table, least_headings)
    rule = "it must be a share of the battery's energy, from 0 to 1"
    _refuse_cells(table, least_headings, least < 0, rule)
    rule = "a battery's minimum state of charge cannot exceed its size, which is 1"
    _refuse_cells(table, least_headings, least > 1, rule)

    duties = BatteryRequirements(
        available=np.nan_to_num(connected, nan=1.0),
        drain=np.nan_to_num(_extra_columns(table, drain_headings)) / case.base_mva,
        least=np.fmax(least, [store.least for store in stores.values()]),
    )
    return Periods(table, _extra_columns(table, price_headings), p_max_mw / case.base_mva, duties)


def _extra_columns(table: Conditions, headings: list[str]) -> np.ndarray:
    """Return an array with a column for each heading. One that the table lacks is all NaN."""
    empty = np.full(len(table.controls), np.nan)
    columns = [table.extra.get(name, empty) for name in headings]
    return np.reshape(columns, (len(headings), len(empty))).T


def _refuse_cells(table: Conditions, headings: list[str], is_wrong: np.ndarray, rule: str) -> None:
    """Raise an error that names the first wrong cell, if there is one."""
    if is_wrong.any():
        period, k = np.argwhere(is_wrong)[0].tolist()
        value = table.extra[headings[k]][period]
        raise InputError(f"{table.source}, period {period}: {headings[k]} is {value:g}, but {rule}")
