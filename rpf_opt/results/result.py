"""What `solve` returns."""

import json
import os
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rpf_opt.blocks.task import ADDED_POWER, FREQUENCY, SlackVariable
from rpf_opt.errors import InputError, listing
from rpf_opt.files.access import PathLike
from rpf_opt.files.destination import Destination, plan_destination
from rpf_opt.grid.case import Case
from rpf_opt.results import display
from rpf_opt.results import point_tables as tables
from rpf_opt.results.check import Check, combined, figures_of
from rpf_opt.results.outage_report import OutageReport
from rpf_opt.results.point import Point
from rpf_opt.results.saving import OPTIONAL_TABLES, write_tables
from rpf_opt.results.solved_case import case_at
from rpf_opt.results.solved_net import net_at
from rpf_opt.results.text import WIDTH, without_noise

TABLES = ("buses", "generators", "branches", "injectors", "islands", "violations")
FIGURES = ("cost", "objective", "rho", "slack_mw", "frequency_pu")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `solve` returns. A figure that does not apply is None.

    With several blocks, `cost` and `rho` are sums, `check` is the worst, and `result[block]` gives
    one block's own. A schedule's tables and arrays have the period as their first index, and
    `result[t]` is one period, with its `cost` in $/h. Each column's name ends in its unit.

    Attributes:
        status: "solved": a local optimum that meets every constraint to 1e-6. "infeasible": the
            tables hold the least infeasible point, unless the constraints conflict even without
            Kirchhoff's laws. "failed": the tables are empty, but a rolling horizon may keep those
            of its earlier windows.
        message: Why it ended.
        solver: What ran.
        cost: The value of the blocks' `cost`: in $/h, or in $ over a schedule.
        objective: The model's objective, in its own unit.
        rho: Half the squared residual, in p.u.
        slack_mw: The power that a power flow added, over all islands.
        frequency_pu: Of a quasi-steady state on one island.
        relaxation: With integers, the objective where they may be fractions.
        timed_out: Whether `time_limit` ended the work.
        buses: `vm_pu`, `va_deg` (from the file's reference angle), `load_p_mw`, `load_q_mvar` and
            `residual_pu`. The prices are `lmp` in $/MWh, `lmp_q` in $/Mvarh, and `limit_price` in
            $/h per p.u. of voltage.
        generators: `bus`, `p_mw`, `q_mvar`, `vref_pu` and the bus's `vm_pu`. `limit_price` is in
            $/MWh, and `limit_price_q` in $/Mvarh. A schedule with a commitment adds `on`, and one
            with a commitment or a need of reserve adds `reserve_mw`.
        branches: `from_bus`, `to_bus`, `phi_deg`, `p_from_mw`, `q_from_mvar`, `p_to_mw`,
            `q_to_mvar` and `loading_percent`. `limit_price` is in $/MVAh, and `limit_price_phi` in
            $/h per degree.
        injectors: Each injector's power.
        islands: Each island's slack or frequency.
        equipment: Each setting's `value`, `low` and `high`, under its scenario heading, with
            `limit_price` in $/h per unit of `value`.
        dc_lines: Their powers, as for a branch.
        measurements: Of a state estimation: each with its `label`, `estimate`, `error_in_std`,
            `normalised_residual`, which is NaN for a critical meter, and whether it was `dropped`.
        violations: The generator, voltage and branch limits that the point exceeds.
        binding_limits: If infeasible, the limits in the way, and how fast `rho` falls as each is
            eased.
        outages: Of a secure block, the table of `screen_outages`, with the column `binding`, or
            `securable` if there is no answer. With `corrective`, `move_mw[g]` has each generator's
            move, and `raised_mw` the sum of those upward.
        periods: Of a schedule, a row to a period: your labels, `cost`, totals of power, stored
            energy, the voltage band and the highest loading, and any `reserve_mw` and `shed_mw`.
        energy_mwh: Of a schedule, by period and battery, at the period's end.
        lmp: Of a schedule, in $/MWh by period and bus. `lmp_q` is likewise.
        case: The grid that was solved.
        voltages: An array in the order of `case.voltage_names`, in p.u. and radians.
        controls: An array in the order of `case.control_names`, in p.u.
        check: On a surrogate, what the exact equations say: `ok`, `message`, `slack_mw`,
            `max_vm_error_pu`, `max_violation_pu`, `at_edge`, `max_q_error_mvar`,
            `max_flow_error_mw` and `max_flow_error_mvar`.
        unpolished: After polishing, the surrogate's own result.

    Examples:
        >>> result = rpf.solve(rpf.OptimalPowerFlow(rpf.load_case("case9")))
        >>> print(result.status, result.buses.lmp[5].round(2))
        solved 25.0
    """

    _figures: ClassVar[tuple[str, ...]] = FIGURES
    _summary_figures: ClassVar[tuple[str, ...]] = FIGURES
    _file_tables: ClassVar[tuple[str, ...]] = (*TABLES, *OPTIONAL_TABLES)
    status: str
    message: str
    solver: str
    objective: float | None = None
    unpolished: "Result | None" = None  # the surrogate's answer, after polishing
    _points: dict[str, Point | None] = field(default_factory=dict)
    _checks: dict[str, Check] = field(default_factory=dict)
    _limits: tuple[tuple[str, float], ...] = ()
    relaxation: float | None = None  # with integers: the objective where they may be fractions
    timed_out: bool = False
    _outages: dict[str, OutageReport | None] = field(default_factory=dict)

    def __getitem__(self, block: Any) -> "Result":
        """The part for one of our blocks, or for a Pyomo block that holds some."""
        name = block if isinstance(block, str) else getattr(block, "name", None)
        names = {each for each in self._names if f"{each}.".startswith(f"{name}.")}
        if not names:
            raise KeyError(f"{name} was not solved; the result has {listing(self._names)}")
        by_block = {key: each for key, each in vars(self).items() if isinstance(each, dict)}
        parts: Any = {k: {n: each[n] for n in each if n in names} for k, each in by_block.items()}
        return replace(self, unpolished=self.unpolished and self.unpolished[block], **parts)

    @cached_property
    def cost(self) -> float | None:
        """The value of an OPF's `cost`, in $/h."""
        costs = [cost for point in self._solved if (cost := point.cost) is not None]
        return sum(costs) if costs else None

    @property
    def rho(self) -> float | None:
        each = [point.rho for point in self._points.values() if point is not None]
        return sum(each) if each else None

    @property
    def slack_mw(self) -> float | None:
        """The power that a power flow added, over all islands."""
        slack = self._slack(ADDED_POWER)
        return None if slack is None else float(slack.sum() * self.case.base_mva)

    @property
    def frequency_pu(self) -> float | None:
        """With several islands, see `islands`."""
        frequencies = self._slack(FREQUENCY)
        return float(frequencies[0]) if frequencies is not None and len(frequencies) == 1 else None

    @property
    def check(self) -> Check | None:
        return combined(self._checks) if self._checks else None

    @property
    def case(self) -> Case:
        return self._require_point().case

    @property
    def voltages(self) -> np.ndarray:
        return self._require_point().voltages.copy()

    @property
    def controls(self) -> np.ndarray:
        return self._require_point().controls.copy()

    @cached_property
    def buses(self) -> pd.DataFrame:
        return self._table(tables.bus_table)

    @cached_property
    def generators(self) -> pd.DataFrame:
        return self._table(tables.generator_table)

    @cached_property
    def branches(self) -> pd.DataFrame:
        return self._table(tables.branch_table)

    @cached_property
    def injectors(self) -> pd.DataFrame:
        return self._table(tables.injector_table)

    @cached_property
    def islands(self) -> pd.DataFrame:
        return self._table(tables.island_table)

    @cached_property
    def equipment(self) -> pd.DataFrame:
        """The settings of the taps, shifts, shunts, DC lines, impedances and switches."""
        return self._table(tables.equipment_table)

    @cached_property
    def dc_lines(self) -> pd.DataFrame:
        return self._table(tables.dc_line_table)

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """Of a state estimation: each with its label, its estimate and its error."""
        return self._table(tables.measurement_table)

    @cached_property
    def violations(self) -> pd.DataFrame:
        """The generator, voltage and branch limits that the point exceeds."""
        return self._table(tables.violation_table)

    @property
    def outages(self) -> pd.DataFrame:
        """Of a secure block: the N-1 table, with the column `binding` or else `securable`."""
        if len(self._outages) > 1:
            names = listing(self._outages, 3)
            raise InputError(f"the model has several secure blocks ({names}); use result[block]")
        report = next(iter(self._outages.values()), None)
        return pd.DataFrame() if report is None else report.table.copy()

    @property
    def binding_limits(self) -> pd.DataFrame:
        """If infeasible: what is in the way, and how fast rho falls as each is eased."""
        return pd.DataFrame(list(self._limits), columns=["limit", "rho_per_unit"])

    def to_case(self) -> Case:
        """The case at the solved point.

        Returns:
            A case in which each generator's set point is its bus's voltage, so that a power flow
            with `hold_voltage` gives this point again.
        """
        self._require_solution("to make a case of")
        return case_at(self._require_point())

    def to_pandapower(self, net: Any, period: int | None = None) -> Any:
        """A copy of the user's net at the solved point, so that `runpp` gives these voltages.

        It has our set points, taps, shunts, impedances and switches. An injector that is no
        `storage` of the net becomes an `sgen` of its name. If a bus's load is not the net's, an
        `sgen` called "load difference" makes up for that. A warning says if `runpp` then differs.

        Args:
            net: The net that the case or the study was read from. It stays as it is.
            period: Of a schedule, counted from 0. The net's own profiles give its elements' powers.

        Returns:
            The copy, without results.
        """
        self._require_solution("to put into a net")
        if period is not None:
            raise InputError("period is for a schedule's result, and this is one operating point")
        return net_at(self._require_point(), net)

    def save(self, path: PathLike) -> list[Path]:
        """Write what the commands' `--out` writes. The files change all together, or not at all.

        Args:
            path: `r.csv` takes the first table, with `r_generators.csv` and so on beside it.
                `r.xlsx` has a sheet to a table, and a name without an extension is a folder.
                `r.json` is one object, and the only form for a result that is no solution.

        Returns:
            The files that were written.
        """
        destination = plan_destination(os.fspath(path), self._file_names(bool(self._outages)))
        assert destination is not None
        if not destination.is_json:
            self._require_solution("to write as tables, but a .json file keeps any result")
        return self._write(destination)

    @classmethod
    def _file_names(cls, has_outages: bool) -> list[str]:
        """The tables that are written, in their order."""
        return [*cls._file_tables, *(["outages"] if has_outages else []), "summary"]

    def _write(self, destination: Destination) -> list[Path]:
        tables = {}
        if not destination.is_json:
            names = ("status", "message", "solver", *self._summary_figures)
            summary = {name: getattr(self, name) for name in names} | self._integer_search_figures()
            tables = self._tables_to_write() | {"summary": pd.DataFrame([summary])}
        return write_tables(destination, tables, self._json_content)

    def _tables_to_write(self) -> dict[str, pd.DataFrame]:
        return self._tables() | {"outages": self.outages}

    def _json_content(self) -> dict[str, Any]:
        return self.to_dict()

    def _require_solution(self, purpose: str) -> None:
        if not is_solution(self):
            why = self.check.message if self.status == "solved" and self.check else self.message
            raise InputError(f"there is no solution {purpose}: {why}")

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as `--json` prints them.

        Returns:
            The attributes by name. Each table is a list of rows.
        """
        names = ("status", "message", "solver", *self._figures)
        content: dict[str, Any] = {name: getattr(self, name) for name in names}
        content |= self._integer_search_figures()
        if len(self._names) > 1:
            content["blocks"] = {name: self[name].to_dict() for name in self._names}
        else:
            content |= {name: records(table) for name, table in self._tables().items()}
            content |= {"outages": records(self.outages)} if self._outages else {}
        content["binding_limits"] = records(self.binding_limits)
        content["check"] = self.check and asdict(self.check)
        content["unpolished"] = self.unpolished and self.unpolished.to_dict()
        return content

    def __repr__(self) -> str:
        return f"<Result {'; '.join(self._summary())}>"

    def __str__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()

    def _integer_search_figures(self) -> dict[str, Any]:
        had_one = self.relaxation is not None or self.timed_out
        return {"relaxation": self.relaxation, "timed_out": self.timed_out} if had_one else {}

    def _emptied(self, status: str, message: str) -> "Result":
        """Of the same blocks, without a point."""
        by_block: Any = {k: dict.fromkeys(v) for k, v in vars(self).items() if isinstance(v, dict)}
        return replace(
            self, status=status, message=message, objective=None, **by_block | {"_checks": {}}
        )

    @property
    def _names(self) -> list[str]:
        return list(self._points)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in TABLES} | self._optional_tables()

    def _optional_tables(self) -> dict[str, pd.DataFrame]:
        return {name: table for name in OPTIONAL_TABLES if len(table := getattr(self, name))}

    def _summary(self) -> list[str]:
        lines = [f"{self.status} by {self.solver}: {self.message}"]
        repeats = self.cost is not None and np.isclose(self.objective or 0.0, self.cost, rtol=1e-9)
        names = [name for name in FIGURES if name != "objective" or not repeats] + ["relaxation"]
        figures = {name: value for name in names if (value := getattr(self, name)) is not None}
        if figures:
            lines.append(", ".join(f"{k} {without_noise(k, v):.9g}" for k, v in figures.items()))
        if self.status == "solved" and len(lines[0]) > WIDTH:  # the figures stay on the second line
            lines[0], *remarks = re.split(r"; |, and ", lines[0], maxsplit=1)
            lines += remarks
        if self.unpolished is not None:
            return lines + [f"before polishing: {line}" for line in self.unpolished._summary()]
        if (check := self.check) is not None:
            said = all(each.message in self.message for each in self._checks.values())
            verdict = "check ok" if check.ok else "check FAILED"
            note = "" if check.ok and said else f": {check.message}"
            lines.append(verdict + note + figures_of(check))
        return lines

    def _page(self) -> display.Page:
        lines = self._summary()
        if any(point is not None and point.droops for point in self._points.values()):
            lines.append(display.DROOP_NOTE)
        limits = display.first("binding limits", self.binding_limits)
        if len(self._points) > 1:
            hint = "result[block] has each block's own, and result.binding_limits every limit"
            return display.Page(lines, [self._blocks(), limits], hint)
        found = self._tables()
        if len(found["islands"]) < 2:
            del found["islands"]
        if len(self.buses) > display.MAX_ROWS_SHOWN:
            lines += display.grid_totals(found)
            sections = display.grid_sections(found)
        else:
            sections = [display.whole(name, table) for name, table in found.items()]
        file = "FILE.csv" if is_solution(self) else "FILE.json"
        hint = f"--out {file} writes the whole tables; in Python they are result.buses and so on"
        return display.Page(lines, [*sections, limits, display.named_outages(self.outages)], hint)

    def _blocks(self) -> display.Section:
        names = list(self._points)
        figures = [key for key in FIGURES if key != "objective"]
        shown = names if len(names) <= display.MAX_ROWS_SHOWN else names[:10]
        parts = {name: self[name] for name in shown}
        rows = [
            {"block": name, **{key: getattr(part, key) for key in figures}}
            for name, part in parts.items()
        ]
        return display.Section("blocks", pd.DataFrame(rows), len(names), "the first")

    @property
    def _solved(self) -> list[Point]:
        return [p for p in self._points.values() if p is not None and self.status == "solved"]

    def _slack(self, variable: SlackVariable) -> np.ndarray | None:
        solved = self._solved
        return solved[0].slack if len(solved) == 1 and solved[0].task.slack == variable else None

    def _point(self) -> Point | None:
        if len(self._names) > 1:
            raise InputError(
                f"the model has several blocks ({listing(self._names, 3)}); use result[block]"
            )
        return next(iter(self._points.values()), None)

    def _require_point(self) -> Point:
        if (point := self._point()) is None:
            raise InputError(f"the result holds no operating point ({self.status}: {self.message})")
        return point

    def _table(self, make: Callable[[Point], pd.DataFrame]) -> pd.DataFrame:
        point = self._point()
        return pd.DataFrame() if point is None else make(point)


def is_solution(result: Result) -> bool:
    """Solved, and not refuted by the check of a surrogate's answer."""
    return result.status == "solved" and (result.check is None or result.check.ok)


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows of plain values, with None for NaN."""
    text = json.dumps(display.flat(table).to_dict("records"))
    return json.loads(text, parse_constant=lambda _: None)
