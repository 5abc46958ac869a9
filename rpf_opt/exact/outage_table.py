"""The N-1 table, which says of each outage whether it has a power flow and what that violates."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpf_opt.exact.many import GROUP, rows_per_chunk
from rpf_opt.exact.outages import Outage, OutageFlows, PostOutage
from rpf_opt.grid.base_power import violation_scale
from rpf_opt.grid.elements import live_bus_rows
from rpf_opt.grid.limits import Limits, loadings
from rpf_opt.grid.residual import flows, generator_q
from rpf_opt.grid.vectors import control_slices

# A violation counts when it is larger than this: in p.u. of voltage, in radians, or as a share of
# the grid's `power_scale`. It is a thousand times the power flow's own tolerance.
TOLERANCE = 1e-6
# The number of voltages, over all outages, that are worked on at once. Fewer keep the intermediate
# arrays in the processor's cache, and more spread NumPy's overhead for each call.
_VOLTAGES_PER_CHUNK = 60_000
# A worker's chunk has at least and at most this many of the kernel's groups of outages. Small
# chunks share the work evenly, and large ones spread the cost of making a table.
_GROUPS_PER_CHUNK = (2, 8)
_RANKED_DECIMALS = 6  # of a figure that outages are sorted by: about what the power flow resolves
# The elements that each limited quantity belongs to.
_ELEMENTS = {
    "vm": "buses",
    "phi": "branches",
    "gen_p": "generators",
    "gen_q": "generators",
    "flow": "branches",
}
_INTEGER_COLUMNS = ("violations", "vm_min_bus", "vm_max_bus", "loading_branch")
_COLUMNS = (
    *("element", "number", "status", "vm_min_pu", "vm_max_pu", "loading_percent", "losses_mw"),
    *("lost_load_mw", *_INTEGER_COLUMNS, "worst", "worst_excess_pu", "rho", "rho_buses"),
)


@dataclass(frozen=True, eq=False)
class Screening:
    """A function from a list of outages to their rows of the table. It can be sent to workers."""

    study: OutageFlows
    limits: Limits
    explains: bool = True  # whether to find the least rho of an outage that has no solution

    def __call__(self, outages: list[Outage]) -> pd.DataFrame:
        case = self.study.case
        after = self.study.after(outages)
        step = rows_per_chunk(_VOLTAGES_PER_CHUNK, len(case.buses) + len(case.branches))
        with np.errstate(invalid="ignore"):
            parts = [
                self._figures(PostOutage(*(each[first : first + step] for each in after)))
                for first in range(0, len(outages), step)
            ]
        table = pd.DataFrame({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
        solved = ~np.isnan(after.values[:, 0])
        table = table.where(pd.Series(solved), axis=0)
        numbers = {"branch": case.branches.number, "generator": case.generators.number}
        table["element"] = [each.element for each in outages]
        table["number"] = [numbers[each.element][each.position] for each in outages]
        # The star point of a three-winding transformer is lost with it, and that is not a split.
        stars = self.study.bridges.stars
        loses_star = [each.element == "branch" and each.position in stars for each in outages]
        is_connected = (~after.buses).sum(axis=1) == loses_star
        table["status"] = np.where(solved, np.where(is_connected, "solved", "split"), "no solution")
        demand, small_plants = self._demand_by_bus()
        lost_load, net_load = np.zeros(len(outages)), demand - small_plants
        for row in np.flatnonzero(~after.buses.all(axis=1)).tolist():
            lost_load[row] = demand[~after.buses[row]].sum()
            if not is_connected[row]:
                lost_load[row] += self._shortage(after.buses[row], net_load)
        table["lost_load_mw"] = lost_load
        table["rho"], table["rho_buses"] = np.nan, ""
        if self.explains:
            for row in np.flatnonzero(~solved).tolist():
                self._add_residual(table, row, outages[row], after, demand)
        return table.fillna({"worst": ""})

    def _demand_by_bus(self) -> tuple[np.ndarray, np.ndarray]:
        """The MW that consumers draw, and the MW of the plants that are netted off their loads."""
        case = self.study.case
        net_load = self.study.controls[control_slices(case).load_p]
        net_load = case.base_mva * np.bincount(case.loads.bus, net_load, len(case.buses))
        netted = case.data.extras.get("bus_generation", np.zeros((len(case.data.bus), 1)))
        demand = np.maximum(net_load + netted[live_bus_rows(case.data), 0], 0.0)
        return demand, demand - net_load

    def _shortage(self, is_connected: np.ndarray, net_load: np.ndarray) -> float:
        """The MW of load that the main part of a split island has no capacity for."""
        case = self.study.case
        island = case.islands.of_bus
        is_left = is_connected & (island == island[is_connected.argmin()])
        capacity = case.base_mva * case.generators.p_max[is_left[case.generators.bus]].sum()
        return max(float(net_load[is_left].sum() - capacity), 0.0)

    def _figures(self, after: PostOutage) -> dict[str, np.ndarray]:
        """Return the table's columns that follow from the power flows."""
        from rpf_opt.exact.kernel.branch_figures import branch_figures  # numba is slow to load

        case, values = self.study.case, after.values
        lines, n = case.branches, len(case.buses)
        squares, losses = branch_figures(case, self.limits.on_current)(values)
        loads = np.sqrt(squares, out=squares)
        loads[:, ~after.branches] = 0.0
        rows = np.arange(len(values))
        lowest = np.where(after.buses, values[:, :n], np.inf).argmin(axis=1)
        highest = np.where(after.buses, values[:, :n], -np.inf).argmax(axis=1)
        figures = {
            "vm_min_pu": values[rows, lowest],
            "vm_max_pu": values[rows, highest],
            "losses_mw": case.base_mva * losses.sum(axis=1, where=after.branches),
            "vm_min_bus": case.buses.number[lowest],
            "vm_max_bus": case.buses.number[highest],
            **self._violations(after, loads),
        }
        if np.isfinite(lines.nominal).any():
            percent = np.fmax(loadings(case, loads), 0.0)
            most = percent.argmax(axis=1)
            figures["loading_percent"] = percent[rows, most]
            figures["loading_branch"] = lines.number[most]
        return figures

    def _violations(self, after: PostOutage, branch_loads: np.ndarray) -> dict[str, np.ndarray]:
        """Count each outage's violations, and find the worst.

        Violations of different kinds are compared by their severity, which does not depend on the
        base power.
        """
        case, values = self.study.case, after.values
        n = len(case.buses)
        first_control = values.shape[1] - len(self.study.controls)
        quantities = {
            "vm": values[:, :n],
            "phi": values[:, n : n + len(case.branches)],
            "gen_p": values[:, first_control : first_control + len(case.generators)],
            "gen_q": generator_q(case, values),
            "flow": branch_loads,
        }
        rows = np.arange(len(values))
        count = np.zeros(len(values), dtype=np.int64)
        worst = np.full(len(values), "", dtype=object)
        worst_excess = np.zeros(len(values))
        worst_severity = np.zeros(len(values))
        for name, actual in quantities.items():
            numbers = getattr(case, _ELEMENTS[name]).number
            low, high = self.limits.bounds[name]
            if not (np.isfinite(low).any() or np.isfinite(high).any()):
                continue
            if name == "flow":
                excess = np.maximum(actual[0] - high[0], actual[1] - high[1])
            else:
                excess = np.maximum(low - actual, actual - high)
            excess[~getattr(after, _ELEMENTS[name])] = 0.0  # a lost element has no limits
            scale = violation_scale(case, name)
            count += (excess > TOLERANCE * scale).sum(axis=1)
            element = excess.argmax(axis=1)
            severity = excess[rows, element] / scale
            for row in np.flatnonzero(severity > np.maximum(worst_severity, TOLERANCE)):
                worst[row] = f"{name}[{numbers[element[row]]}]"
                worst_excess[row] = excess[row, element[row]]
                worst_severity[row] = severity[row]
        return {
            "violations": count,
            "worst": worst,
            "worst_excess_pu": worst_excess,
            "severity": worst_severity,
        }

    def _add_residual(
        self, table: pd.DataFrame, row: int, outage: Outage, after: PostOutage, demand: np.ndarray
    ) -> None:
        """For an outage without a solution, enter the least rho and the buses with most of it."""
        case = self.study.case
        found = self.study.residual(outage, after.buses[row])
        if found is None:  # the island has no generator left
            bus = case.generators.bus[outage.position]
            is_unsupplied = case.islands.of_bus == case.islands.of_bus[bus]
            table.loc[row, "lost_load_mw"] = demand[is_unsupplied].sum()
            return
        edited, residual = found
        n = len(edited.buses)
        shares = (residual[:n] ** 2 + residual[n : 2 * n] ** 2) / (residual @ residual)
        buses = (f"{edited.buses.number[k]} ({shares[k]:.0%})" for k in np.argsort(-shares)[:3])
        table.loc[row, ["rho", "rho_buses"]] = 0.5 * residual @ residual, ", ".join(buses)


def worst_first(parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Join the parts of the table, and sort it with the worst outage first.

    Outages without a solution come first. The rest go by lost load, then by their worst violation,
    and then by their highest loading.
    """
    filled = [each for each in parts if len(each)] or [pd.DataFrame()]
    table = pd.concat(filled, ignore_index=True).reindex(columns=[*_COLUMNS, "severity"])
    table = table.sort_values(["element", "number"])
    table["fails"] = table.status == "no solution"
    table["lost"] = table.lost_load_mw.clip(lower=0)
    table["least_rho"] = table.rho.where(table.fails)
    order = ["fails", "least_rho", "lost", "severity", "loading_percent"]
    # Equal outages, such as of a generator and of its only branch, must not be ranked by rounding.
    ranks = table[order].astype(float).round(_RANKED_DECIMALS)
    table = table.loc[ranks.sort_values(order, ascending=False, kind="stable").index]
    table = table.reset_index(drop=True)
    return table[list(_COLUMNS)].astype(dict.fromkeys(_INTEGER_COLUMNS, "Int64"))


def chunks(screening: Screening, outages: list[Outage]) -> dict[int, list[Outage]]:
    """Split the outages into numbered chunks, in the order of the power that each one interrupts.

    The kernel solves a group of rows as slowly as the hardest of them, so outages that are about
    equally hard should go together.
    """
    case, intact = screening.study.case, screening.study.intact
    p_from, q_from, *_ = flows(
        case, np.hstack([intact.voltages, intact.states, intact.controls])[0]
    )
    powers = {"branch": np.hypot(p_from, q_from), "generator": np.abs(intact.controls[0])}
    order = np.argsort([powers[each.element][each.position] for each in outages], kind="stable")
    size = GROUP * int(np.clip(_VOLTAGES_PER_CHUNK // len(case.voltage_names), *_GROUPS_PER_CHUNK))
    parts = (order[k : k + size].tolist() for k in range(0, len(outages), size))
    return {number: [outages[k] for k in part] for number, part in enumerate(parts)}
