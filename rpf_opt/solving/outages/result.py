"""What `solve` returns for a model with a secure OPF."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.solving import display
from rpf_opt.solving.result import Result, records


@dataclass(frozen=True, eq=False, repr=False)
class SecureResult(Result):
    """The intact grid's result, and `outages`: the screening table at its controls."""

    _outages: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def outages(self) -> pd.DataFrame:
        """With the column `binding`, or if it is infeasible, `securable`."""
        tables = self._own_tables()
        if len(tables) > 1:
            raise InputError(
                f"the model has several secure OPFs ({listing(tables, 3)}); use result[block]"
            )
        return next(iter(tables.values()), pd.DataFrame()).copy()

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        return {name: table for name, table in self._outages.items() if name in self._points}

    def _emptied(self, status: str, message: str) -> Result:
        return with_outages(super()._emptied(status, message), {})

    def to_dict(self) -> dict[str, Any]:
        content = super().to_dict()
        return content if "blocks" in content else content | {"outages": records(self.outages)}

    def _page(self) -> display.Page:
        page = super()._page()
        if len(self._points) > 1 or not len(table := self.outages):
            return page
        named = table.binding if "binding" in table else ~table.securable
        columns = ["number", "status", "vm_min_pu", "vm_max_pu", "loading_percent", "worst"]
        reason = "binding" if "binding" in table else "not securable"
        section = display.Section("outages", table.loc[named, columns].head(20), len(table), reason)
        return replace(page, sections=[*page.sections, section])


def with_outages(result: Result, tables: dict[str, pd.DataFrame]) -> SecureResult:
    common = {each.name: getattr(result, each.name) for each in fields(Result)}
    return SecureResult(**common, _outages=tables)
