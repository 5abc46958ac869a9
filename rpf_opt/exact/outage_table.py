"""A row for each outage: whether it has a power flow, and which limits that exceeds."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpf_opt.exact.outages import After, Outage, OutageFlows
from rpf_opt.grid.base_power import violation_scale
from rpf_opt.grid.bridges import bridges_of
from rpf_opt.grid.limits import Limits, loadings
from rpf_opt.grid.residual import flows, generator_q
from rpf_opt.grid.vectors import control_slices

# A violation counts when it is larger than this: in p.u. of voltage, in radians, or as a share of
# the grid's `power_scale`. It is a thousand times the power flow's own tolerance.
TOLERANCE = 1e-6
_VALUES = 60_000  # at once, which keeps the intermediate arrays in cache
_ELEMENTS = {"vm": "buses", "phi": "branches", "gen_p": "generators", "gen_q": "generators"}
_ELEMENTS["flow"] = "branches"
_WHOLE_NUMBERS = ("violations", "vm_min_bus", "vm_max_bus", "loading_branch")
_COLUMNS = (
    *("element", "number", "status", "vm_min_pu", "vm_max_pu", "loading_percent", "losses_mw"),
    *("lost_load_mw", *_WHOLE_NUMBERS, "worst", "worst_excess_pu", "rho", "rho_buses"),
)


@dataclass(frozen=True, eq=False)
class Screening:
    """Called with some outages, it gives their rows. Workers get a copy."""

    study: OutageFlows
    limits: Limits
    explains: bool = True  # finds rho where there is no solution

    def __call__(self, outages: list[Outage]) -> pd.DataFrame:
        case, after = self.study.case, self.study.after(outages)
        step = max(1, _VALUES // len(case.voltage_names))
        with np.errstate(invalid="ignore"):
            parts = [
                self._figures(After(*(each[first : first + step] for each in after)))
                for first in range(0, len(outages), step)
            ]
        table = pd.DataFrame({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
        solved = ~np.isnan(after.values[:, 0])
        table = table.where(pd.Series(solved), axis=0)
        numbers = {"branch": case.branches.number, "generator": case.generators.number}
        table["element"] = [each.element for each in outages]
        table["number"] = [numbers[each.element][each.position] for each in outages]
        stars = [e.element == "branch" and e.position in bridges_of(case).stars for e in outages]
        is_whole = (~after.buses).sum(axis=1) == stars  # a star point goes with its transformer
        table["status"] = np.where(solved, np.where(is_whole, "solved", "split"), "no solution")
        demand = case.base_mva * self.study.controls[control_slices(case).load_p]
        table["lost_load_mw"] = ~after.buses[:, case.loads.bus] @ demand
        table["rho"], table["rho_buses"] = np.nan, ""
        for row in np.flatnonzero(~solved & self.explains).tolist():
            self._explain(table, row, outages[row], after, demand)
        return table.fillna({"worst": ""})

    def _figures(self, after: After) -> dict[str, np.ndarray]:
        case, values, n = self.study.case, after.values, len(self.study.case.buses)
        lines, voltages = case.branches, n + len(case.branches)
        p_from, q_from, p_to, q_to = flows(case, values)
        ends = [p_from**2 + q_from**2, p_to**2 + q_to**2]
        if self.limits.on_current:
            ends = [
                ends[0] / values[:, lines.from_bus] ** 2,
                ends[1] / values[:, lines.to_bus] ** 2,
            ]
        loads = np.sqrt(ends) * after.branches
        first = values.shape[1] - len(self.study.controls)
        quantities = {
            "vm": values[:, :n],
            "phi": values[:, n:voltages],
            "gen_p": values[:, first : first + len(case.generators)],
            "gen_q": generator_q(case, values),
            "flow": loads,
        }
        rows, count = np.arange(len(values)), np.zeros(len(values), dtype=np.int64)
        largest, worst = np.zeros(len(values)), np.full(len(values), "", dtype=object)
        # Violations of different kinds are compared by their severity, which has no base power.
        highest_severity = np.zeros(len(values))
        for name, actual in quantities.items():
            low, high = self.limits.bounds[name]
            if name == "flow":
                excess = np.maximum(actual[0] - high[0], actual[1] - high[1])
            else:
                excess = np.maximum(low - actual, actual - high)
            excess[~getattr(after, _ELEMENTS[name])] = 0.0
            if not excess.shape[1]:
                continue
            scale = violation_scale(case, name)
            count += (excess > TOLERANCE * scale).sum(axis=1)
            at = excess.argmax(axis=1)
            severity = excess[rows, at] / scale
            for row in np.flatnonzero(severity > np.maximum(highest_severity, TOLERANCE)):
                number = getattr(case, _ELEMENTS[name]).number[at[row]]
                highest_severity[row] = severity[row]
                largest[row], worst[row] = excess[row, at[row]], f"{name}[{number}]"
        lowest = np.where(after.buses, values[:, :n], np.inf).argmin(axis=1)
        highest = np.where(after.buses, values[:, :n], -np.inf).argmax(axis=1)
        figures = {
            "vm_min_pu": values[rows, lowest],
            "vm_max_pu": values[rows, highest],
            "losses_mw": case.base_mva * ((p_from + p_to) * after.branches).sum(axis=1),
            "violations": count,
            "vm_min_bus": case.buses.number[lowest],
            "vm_max_bus": case.buses.number[highest],
            "worst": worst,
            "worst_excess_pu": largest,
            "severity": highest_severity,
        }
        if np.isfinite(lines.nominal).any():
            percent = np.fmax(loadings(case, loads), 0.0)
            most = percent.argmax(axis=1)
            figures["loading_percent"] = percent[rows, most]
            figures["loading_branch"] = lines.number[most]
        return figures

    def _explain(
        self, table: pd.DataFrame, row: int, outage: Outage, after: After, demand: np.ndarray
    ) -> None:
        case = self.study.case
        if (found := self.study.residual(outage, after.buses[row])) is None:  # no generator is left
            bus = case.generators.bus[outage.position]
            is_dark = case.islands.of_bus[case.loads.bus] == case.islands.of_bus[bus]
            table.loc[row, "lost_load_mw"] = demand[is_dark].sum()
            return
        (edited, residual), n = found, len(found[0].buses)
        shares = (residual[:n] ** 2 + residual[n : 2 * n] ** 2) / (residual @ residual)
        buses = (f"{edited.buses.number[k]} ({shares[k]:.0%})" for k in np.argsort(-shares)[:3])
        table.loc[row, ["rho", "rho_buses"]] = 0.5 * residual @ residual, ", ".join(buses)


def worst_first(parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """No solution, then lost load, then the largest violation, then the highest loading."""
    filled = [each for each in parts if len(each)] or [pd.DataFrame()]
    table = pd.concat(filled, ignore_index=True).reindex(columns=[*_COLUMNS, "severity"])
    table = table.sort_values(["element", "number"])
    table["fails"] = table.status == "no solution"
    table["lost"] = table.lost_load_mw.clip(lower=0)
    order = ["fails", "rho", "lost", "severity", "loading_percent"]
    table = table.sort_values(order, ascending=False, kind="stable", ignore_index=True)
    return table[list(_COLUMNS)].astype(dict.fromkeys(_WHOLE_NUMBERS, "Int64"))


def chunks(screening: Screening, outages: list[Outage]) -> dict[int, list[Outage]]:
    """Rows are solved in groups, each as slowly as its hardest, so like goes with like."""
    case, intact = screening.study.case, screening.study.intact
    p_from, q_from, *_ = flows(
        case, np.hstack([intact.voltages, intact.states, intact.controls])[0]
    )
    powers = {"branch": np.hypot(p_from, q_from), "generator": np.abs(intact.controls[0])}
    order = np.argsort([powers[each.element][each.position] for each in outages], kind="stable")
    size = 32 * int(np.clip(60_000 // len(case.voltage_names), 2, 16))
    parts = (order[k : k + size].tolist() for k in range(0, len(outages), size))
    return {number: [outages[k] for k in part] for number, part in enumerate(parts)}
