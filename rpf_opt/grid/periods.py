"""A schedule's table: conditions, with prices and available power, a row to a period."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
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


def read_periods(case: Case, source: Any) -> Periods:
    """From a CSV path or a DataFrame. What was read before, for this case, passes through."""
    require_case(case)
    if isinstance(source, Periods):
        return source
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
