"""How a result reads as text and as HTML: whole tables if they are short, else the worst rows."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpf_opt.results.text import number, table_text, tidied, wrapped

MAX_ROWS_SHOWN = 100  # buses, blocks or scenarios, up to which every row is shown
DROOP_NOTE = (
    "generator voltages droop from their set points; --hold-voltage (hold_voltage=True) holds them"
)
_WORST = 5  # rows for each reason
_OUTAGES_SHOWN = 20
_NOTABLE_RESIDUAL = 1e-6  # p.u.
_PRICE_SPREAD = 1e-4  # $/MWh, the last digit that is printed


@dataclass(frozen=True, eq=False)
class Section:
    """Some or all `rows` of the table `name`, which has `total` rows."""

    name: str
    rows: pd.DataFrame
    total: int
    reason: str = ""  # why these rows, such as "lowest voltages"

    @property
    def title(self) -> str:
        if len(self.rows) == self.total:
            return self.name
        return f"{self.name}: {self.reason}, {len(self.rows)} of {self.total}"


@dataclass(frozen=True, eq=False)
class Page:
    """Lines above tables. `whole_tables` tells the reader how to get rows that are left out."""

    lines: Sequence[str]
    sections: Sequence[Section]
    whole_tables: str

    def text(self) -> str:
        parts = ["\n".join(map(wrapped, self.lines))] if self.lines else []
        parts += [f"{title}\n{table_text(rows)}" for title, rows in self._tables()]
        if footer := self._footer():
            parts.append("\n".join(map(wrapped, footer)))
        return "\n\n".join(parts)

    def html(self) -> str:
        parts = [_paragraph(self.lines)]
        for title, rows in self._tables():
            shown = rows.to_html(index=False, float_format=number, na_rep="")
            parts.append(f"<h4>{html.escape(title)}</h4>{shown}")
        if footer := self._footer():
            parts.append(_paragraph(footer))
        return "\n".join(parts)

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        filled = (section for section in self.sections if len(section.rows))
        return [(each.title, tidied(flat(each.rows))) for each in filled]

    def _footer(self) -> list[str]:
        shown: dict[str, set[object]] = {section.name: set() for section in self.sections}
        for section in self.sections:
            shown[section.name].update(section.rows.index)  # a row may be shown for two reasons
        missing = {
            section.name: section.total - len(shown[section.name]) for section in self.sections
        }
        counts = ", ".join(f"{count} of {name}" for name, count in missing.items() if count)
        return [f"rows left out: {counts}", self.whole_tables] if counts else []


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """With the elements' numbers as the first column."""
    return table.reset_index() if any(table.index.names) else table


def whole(name: str, table: pd.DataFrame) -> Section:
    return Section(name, table, len(table))


def first(name: str, table: pd.DataFrame, count: int = 10) -> Section:
    return Section(name, table.head(count), len(table), "the first")


def worst(
    name: str, table: pd.DataFrame, badness: pd.Series, reason: str, count: int = _WORST
) -> Section:
    """The rows of highest `badness`, worst first. Rows where it is NaN are never shown."""
    order = badness.astype(float).dropna().sort_values(ascending=False, kind="stable")
    return Section(name, table.loc[order.index[:count]], len(table), reason)


def grid_sections(tables: Mapping[str, pd.DataFrame]) -> list[Section]:
    """The worst rows of one operating point's tables."""
    buses, generators, branches = (tables[name] for name in ("buses", "generators", "branches"))
    sections = [
        worst("buses", buses, -buses.vm_pu, "lowest voltages"),
        worst("buses", buses, buses.vm_pu, "highest voltages"),
    ]
    if (unbalanced := buses.residual_pu[buses.residual_pu > _NOTABLE_RESIDUAL]).size:
        sections.insert(0, worst("buses", buses, unbalanced, "largest residuals"))
    if buses.lmp.max() - buses.lmp.min() > _PRICE_SPREAD:
        sections.append(worst("buses", buses, buses.lmp, "highest prices"))
        sections.append(worst("buses", buses, -buses.lmp, "lowest prices"))
    sections.append(worst("generators", generators, generators.p_mw.abs(), "largest outputs"))
    if branches.loading_percent.notna().any():
        sections.append(worst("branches", branches, branches.loading_percent, "most loaded"))
    else:
        flow = np.hypot(branches.p_from_mw, branches.q_from_mvar)
        sections.append(worst("branches", branches, flow, "largest flows"))
    others = ("injectors", "islands", "equipment", "dc_lines")
    sections += [first(name, tables[name]) for name in others if name in tables]
    if (meters := tables.get("measurements")) is not None:
        sections.append(
            worst("measurements", meters, meters.normalised_residual, "largest residuals")
        )
    return [*sections, *_violations(tables["violations"])]


def named_outages(table: pd.DataFrame) -> Section:
    """Those that bind, or that cannot be secured."""
    if not len(table):
        return whole("outages", table)
    named = table.binding if "binding" in table else ~table.securable
    columns = ["number", "status", "vm_min_pu", "vm_max_pu", "loading_percent", "worst"]
    if table.index.nlevels > 1:  # a schedule's table has the branch in its index
        columns.remove("number")
    elif (table.element != "branch").any():
        columns.insert(0, "element")
    if "raised_mw" in table:
        columns.append("raised_mw")
    rows = table.loc[named, columns].head(_OUTAGES_SHOWN)
    return Section(
        "outages", rows, len(table), "binding" if "binding" in table else "not securable"
    )


def grid_totals(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    buses, generators, branches = (tables[name] for name in ("buses", "generators", "branches"))
    powers = {
        "load": buses.load_p_mw.sum(),
        "generation": generators.p_mw.sum(),
        **({"injectors": tables["injectors"].p_mw.sum()} if len(tables["injectors"]) else {}),
        "branch losses": (branches.p_from_mw + branches.p_to_mw).sum(),
    }
    counted = ("buses", "generators", "branches", "violations")
    return [
        ", ".join(f"{name} {len(tables[name])}" for name in counted),
        ", ".join(f"{name} {value:.6g} MW" for name, value in powers.items()),
    ]


def _violations(table: pd.DataFrame) -> list[Section]:
    """One section, in which each quantity has its own worst rows, since their units differ."""
    if not len(table):
        return []
    excess = (table.value - table.limit).abs().sort_values(ascending=False, kind="stable")
    rows = table.loc[excess.index].groupby("quantity").head(_WORST)
    rows = rows.sort_values("quantity", kind="stable")
    return [Section("violations", rows, len(table), "largest of each quantity")]


def _paragraph(lines: Sequence[str]) -> str:
    return "<p>" + "<br>".join(map(html.escape, lines)) + "</p>"
