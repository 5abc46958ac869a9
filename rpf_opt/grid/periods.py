"""A schedule's table: conditions, with prices and available power, a row to a period."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, MissingFileError, listing
from rpf_opt.files.access import shipped
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.conditions import Conditions, read_conditions


@dataclass(frozen=True, eq=False)
class Periods:
    """`price` and `available` have a column for each generator, and NaN where none is given."""

    conditions: Conditions
    price: np.ndarray  # $/MWh
    available: np.ndarray  # p.u.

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
    headings = [[f"{kind}[{g}]" for g in numbers] for kind in ("price", "gen_p_max_mw")]
    found = read_conditions(case, source, extra=[*headings[0], *headings[1]])
    found.require_readable()
    empty = np.full(len(found.controls), np.nan)
    price, available = (
        np.column_stack([found.extra.get(name, empty) for name in names]) for names in headings
    )
    if (negative := available < np.minimum(case.generators.p_min * case.base_mva, 0)).any():
        period, k = np.argwhere(negative)[0]
        raise InputError(
            f"{found.source}, period {period}: {headings[1][k]} is {available[period, k]:g}, "
            "but available power must not be negative"
        )
    return Periods(found, price, available / case.base_mva)
