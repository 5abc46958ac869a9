"""Build a `Network` from a pypowsybl network's tables, which are in kV, ohms and siemens."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.formats.network import (
    CONSTANT_POWER_PART,
    Branch,
    Bus,
    DcLine,
    Generator,
    Network,
    Terminal,
)
from rpf_opt.formats.powsybl.controls import choose_references, follow_load_flow

_BASE_MVA = 100.0  # the customary base, since the tables have none
_NO_LIMIT = 1e9  # MW, Mvar, MVA or A; a limit of this size is a placeholder for none
_PERMANENT = -1  # pypowsybl's `acceptable_duration` of a permanent limit
Row = dict[str, Any]


class _PiModel(NamedTuple):
    """A branch in ohms and siemens. The ratio is at the from end, ahead of that end's shunt."""

    impedance: complex
    from_shunt: complex
    to_shunt: complex = 0j
    ratio: complex = 1.0  # in kV at the to end per kV at the from end


def is_powsybl_network(source: Any) -> bool:
    return type(source).__module__.startswith("pypowsybl.") and hasattr(source, "get_buses")


def powsybl_network(grid: Any, check: bool, order: Sequence[str] = ()) -> Network:
    """Convert a pypowsybl network. The buses whose ids are in `order` come first, in that order.

    With `check`, the network gets pypowsybl's own load flow as its witness.
    """
    was_per_unit = grid.per_unit
    grid.per_unit = False
    try:
        # pypowsybl warns of deprecated columns, which we do not read.
        with warnings.catch_warnings(action="ignore"):
            return _NetworkBuilder(grid, order, check).network
    finally:
        grid.per_unit = was_per_unit


class _NetworkBuilder:
    """Fills `network` from the tables. Our buses are those of pypowsybl's bus-breaker view."""

    def __init__(self, grid: Any, order: Sequence[str], check: bool) -> None:
        self._grid = grid
        self.network = Network(_BASE_MVA)
        self._nominal_kv = {row["id"]: row["nominal_v"] for row in self._rows("voltage_levels")}
        self._bus_number: dict[str, int] = {}  # by the id in the bus-breaker view
        self._bus_view_number: dict[str, int] = {}  # the first of our buses in each bus-view bus
        self._automatic_taps: set[str] = set()  # the ids of transformers
        self._tap_dependent_impedances: set[str] = set()
        self._set_points: dict[int, float] = {}  # by the regulated bus

        self._add_buses(order)
        self._limits = self._permanent_limits()
        self._read_tap_changers()
        self._add_lines()
        self._add_transformers()
        self._add_loads_and_shunts()
        self._add_generators()
        self._add_boundary_lines()
        self._add_dc_lines()
        choose_references(self.network, self._preferred_slacks())
        buses = self._rows("bus_breaker_view_buses")
        view_id = {self._bus_number[row["id"]]: row["bus_id"] for row in buses}
        follow_load_flow(grid, self.network, view_id, check)

    def _rows(self, table: str) -> list[Row]:
        """Return a table's rows. An element without a name is named by its id."""
        frame = getattr(self._grid, f"get_{table}")(all_attributes=True).reset_index()
        return [row | {"name": row.get("name") or row["id"]} for row in frame.to_dict("records")]

    def _add_buses(self, order: Sequence[str]) -> None:
        levels = {row["id"]: row for row in self._rows("voltage_levels")}
        rank = {node: k for k, node in enumerate(dict.fromkeys(order))}
        rows = self._rows("bus_breaker_view_buses")
        if not rows:
            raise InputError("it has no buses; a CGMES model needs its EQ, TP and SSH profiles")
        for row in sorted(rows, key=lambda row: rank.get(row["id"], np.inf)):
            level = levels[row["voltage_level_id"]]
            kv = level["nominal_v"]
            bus = _bus(row, kv, row["v_mag"], row["v_angle"])
            limits = [level["low_voltage_limit"] / kv, level["high_voltage_limit"] / kv]
            vm_min, vm_max = np.nan_to_num(limits, nan=0.0)
            bus.vm_min = vm_min or -np.inf
            bus.vm_max = vm_max or np.inf
            p, q = np.nan_to_num([row["fictitious_p0"], row["fictitious_q0"]])
            bus.load[CONSTANT_POWER_PART] = complex(p, q)
            number = self.network.add_bus(bus)
            self._bus_number[row["id"]] = number
            if row["bus_id"]:
                # Buses that closed switches join share an id in the bus view.
                first = self._bus_view_number.setdefault(row["bus_id"], number)
                if first != number:
                    switch = Branch((first, number), name="", in_service=True, impedance=0j)
                    self.network.branches.append(switch)

    def _connected_bus(self, row: Row, side: int | str = "") -> int | None:
        """Return the bus at one side of an element, or None if that side is disconnected."""
        if not row[f"connected{side}"]:
            return None
        return self._bus_number.get(row[f"bus_breaker_bus{side}_id"])

    def _branch_end(self, row: Row, side: int | str = "") -> int:
        """Return a branch's bus. An open end gets a new bus, so that the branch stays charged."""
        number = self._connected_bus(row, side)
        if number is not None:
            return number
        kv = self._nominal_kv[row[f"voltage_level{side}_id"]]
        return self.network.add_bus(Bus(f"{row['name']}, open end {side}".strip(), kv, vm=np.nan))

    def _permanent_limits(self) -> dict[tuple[str, str], list[tuple[str, float]]]:
        """Return each limit's type and value, by its element's id and side."""
        table = self._grid.get_loading_limits().reset_index()
        table = table[(table.acceptable_duration == _PERMANENT) & (table.value < _NO_LIMIT)]
        # A case has one kind of rating, so the majority decides.
        self.network.ratings_are_currents = bool((table.type == "CURRENT").sum() > len(table) / 2)
        self._remark_on_other_limits(table)
        limits: dict[tuple[str, str], list[tuple[str, float]]] = {}
        for row in table.to_dict("records"):
            key = row["element_id"], row["side"]
            limits.setdefault(key, []).append((row["type"], row["value"]))
        return limits

    def _remark_on_other_limits(self, table: pd.DataFrame) -> None:
        is_of_currents = self.network.ratings_are_currents
        taken_as = "the current at the nominal voltage" if is_of_currents else "apparent power"
        units = {"ACTIVE_POWER": "in MW", "APPARENT_POWER": "in MVA", "CURRENT": "in amperes"}
        del units["CURRENT" if is_of_currents else "APPARENT_POWER"]
        for kind, unit in units.items():
            if len(names := table.element_id[table.type == kind].unique()):
                self.network.remarks.append(
                    f"the limit {unit} of {listing(names, 3)} is taken as one on {taken_as}, "
                    "since a case has one kind of rating"
                )

    def _read_tap_changers(self) -> None:
        for kind in ("ratio", "phase"):
            changers = self._rows(f"{kind}_tap_changers")
            self._automatic_taps.update(row["id"] for row in changers if row["regulating"])
            steps = getattr(self._grid, f"get_{kind}_tap_changer_steps")()[["r", "x"]]
            transformers = steps.index.get_level_values(0)
            self._tap_dependent_impedances.update(transformers[steps.any(axis=1)])

    def _branch(
        self, row: Row, ends: tuple[int, int], sides: Sequence[str], model: _PiModel
    ) -> Branch:
        """Convert a branch to p.u. `sides` are pypowsybl's names for the ends that have limits."""
        from_kv, to_kv = (self.network.buses[end].base_kv for end in ends)
        base_ohms = to_kv**2 / _BASE_MVA
        tap = to_kv / from_kv / model.ratio
        ratings_mva = []
        for side, kv in zip(sides, (from_kv, to_kv), strict=False):
            mva_per_ampere = math.sqrt(3) * kv / 1000
            for kind, value in self._limits.get((row["id"], side), ()):
                ratings_mva.append(value * mva_per_ampere if kind == "CURRENT" else value)
        return Branch(
            ends=ends,
            name=row["name"],
            in_service=True,
            impedance=model.impedance / base_ohms,
            shunts=(model.from_shunt * base_ohms, model.to_shunt * base_ohms),
            ratings=(min(ratings_mva, default=0.0), 0.0, 0.0),
            tap=0.0 if tap == 1 else abs(tap),
            shift=float(np.angle(tap, deg=True)),
            has_automatic_tap=row["id"] in self._automatic_taps,
            impedance_varies_with_tap=row["id"] in self._tap_dependent_impedances,
            id=row["id"],
        )

    def _add_lines(self) -> None:
        for row in self._rows("lines"):
            ends = self._branch_end(row, 1), self._branch_end(row, 2)
            model = _PiModel(
                impedance=complex(row["r"], row["x"]),
                from_shunt=complex(row["g1"], row["b1"]),
                to_shunt=complex(row["g2"], row["b2"]),
            )
            self.network.branches.append(self._branch(row, ends, ("ONE", "TWO"), model))

    def _add_transformers(self) -> None:
        for row in self._rows("2_windings_transformers"):
            ends = self._branch_end(row, 1), self._branch_end(row, 2)
            branch = self._branch(row, ends, ("ONE", "TWO"), _transformer_model(row))
            self.network.branches.append(branch)
        for row in self._rows("3_windings_transformers"):
            stored_kv = pd.to_numeric(row.get("v"), errors="coerce")
            stored_angle = pd.to_numeric(row.get("angle"), errors="coerce")
            star = self.network.add_bus(_bus(row, row["rated_u0"], stored_kv, stored_angle))
            for k, side in enumerate(("ONE", "TWO", "THREE"), start=1):
                ends = self._branch_end(row, k), star
                winding = self._branch(row, ends, [side], _transformer_model(row, k))
                winding.star_bus = star
                self.network.branches.append(winding)

    def _add_loads_and_shunts(self) -> None:
        for row in self._rows("loads"):
            number = self._connected_bus(row)
            if number is not None:
                self.network.buses[number].load[CONSTANT_POWER_PART] += _power(row, "p0", "q0")
        for row in self._rows("shunt_compensators"):
            number = self._connected_bus(row)
            if number is not None:
                bus = self.network.buses[number]
                bus.shunt += complex(np.nan_to_num(row["g"]), row["b"]) * bus.base_kv**2
                if row["regulating"]:
                    self.network.switched_shunt_buses.append(number)

    def _voltage_control(self, row: Row, own_bus: int) -> tuple[float | None, int]:
        """Return a unit's voltage set point in p.u., or None, and the bus that it regulates."""
        if not row["regulating"] or not row["regulation_mode"].startswith("VOLTAGE"):
            return None, own_bus
        if row.get("regulated_bus_id") == "" and row.get("connected"):
            return None, own_bus  # the terminal whose voltage it regulates is open
        if row.get("target_p") == 0 and row.get("min_p", 0) > 0:
            return None, own_bus  # it has not been started
        regulated = self._bus_view_number.get(row.get("regulated_bus_id") or "", own_bus)
        for kv in (row["regulation_value"], row["local_target_v"]):
            if kv > 0:
                return kv / self.network.buses[regulated].base_kv, regulated
        return None, regulated

    def _add_generators(self) -> None:
        rows = self._rows("generators") + self._rows("batteries")
        rows += map(self._svc_as_generator, self._rows("static_var_compensators"))
        for row in rows:
            number = self._bus_number.get(row["bus_breaker_bus_id"], 1)
            self._add_generator(row, number, in_service=self._connected_bus(row) is not None)

    def _svc_as_generator(self, row: Row) -> Row:
        """Give an SVC a generator's columns. Its own set point has a load's sign."""
        kv = self._nominal_kv[row["voltage_level_id"]]
        return row | {
            "target_p": 0,
            "min_p": 0,
            "max_p": 0,
            "local_target_q": -row["local_target_q"] if row["regulating"] else 0.0,
            "min_q_at_target_p": row["b_min"] * kv**2,
            "max_q_at_target_p": row["b_max"] * kv**2,
        }

    def _add_generator(self, row: Row, bus: int, in_service: bool) -> None:
        vm, regulated_bus = self._voltage_control(row, bus)
        if vm and in_service:  # of several set points for one bus, the load flow holds the first
            vm = self._set_points.setdefault(regulated_bus, vm)
        generator = Generator(
            bus=bus,
            name=row["name"],
            in_service=in_service,
            power=_power(row | {"q": _reactive_power(row, vm)}, "target_p", "q"),
            p_limits=_range(row, "min_p", "max_p"),
            q_limits=_range(row, "min_q_at_target_p", "max_q_at_target_p"),
            vm=vm,
            regulated_bus=regulated_bus,
            base_mva=float(np.nan_to_num(row.get("rated_s", 0.0))),
            id=row["id"],
        )
        self.network.generators.append(generator)

    def _add_boundary_lines(self) -> None:
        """Add each boundary line as a branch to a new bus at the boundary.

        The two halves of a tie line share that bus. An unpaired line has its exchange there, as
        a load and perhaps a generator.
        """
        boundary_buses: dict[str, int] = {}
        generation = self._grid.get_boundary_lines_generation().to_dict("index")
        for row in self._rows("boundary_lines"):
            inner = self._branch_end(row)
            key = row["tie_line_id"] or row["id"]
            if key not in boundary_buses:
                label = {"name": row["pairing_key"] or row["name"], "id": key}
                kv = self.network.buses[inner].base_kv
                bus = _bus(label, kv, row["boundary_v_mag"], row["boundary_v_angle"])
                boundary_buses[key] = self.network.add_bus(bus)
            boundary = boundary_buses[key]
            model = _PiModel(complex(row["r"], row["x"]), complex(row["g"], row["b"]))
            self.network.branches.append(self._branch(row, (inner, boundary), ["NONE"], model))
            if not row["tie_line_id"] and row["connected"]:
                self.network.buses[boundary].load[CONSTANT_POWER_PART] += _power(row, "p0", "q0")
                if unit := generation.get(row["id"]):
                    self._add_generator(row | _boundary_generator(unit), boundary, in_service=True)

    def _add_dc_lines(self) -> None:
        kinds = ("vsc_converter_stations", "lcc_converter_stations")
        stations = {row["id"]: row for kind in kinds for row in self._rows(kind)}
        for row in self._rows("hvdc_lines"):
            self.network.dc_lines.append(self._dc_line(row, stations))
        droops = self._grid.get_extensions("hvdcAngleDroopActivePowerControl")
        if len(droops) and droops.enabled.any():
            names = listing(droops.index[droops.enabled], 3)
            self.network.remarks.append(
                f"the DC line {names} keeps its set point, without its droop"
            )
        converters = [row["name"] for row in self._rows("voltage_source_converters")]
        if converters:
            self.network.left_out.append(f"the DC grid of the converters {listing(converters, 3)}")

    def _dc_line(self, row: Row, stations: dict[str, Row]) -> DcLine:
        """Each converter loses a fixed fraction, and the line loses I²R at its nominal voltage."""
        rectifier = stations[row["converter_station1_id"]]
        inverter = stations[row["converter_station2_id"]]
        if not row["converters_mode"].startswith("SIDE_1_R"):
            rectifier, inverter = inverter, rectifier
        rectifier_efficiency = 1 - rectifier["loss_factor"] / 100
        inverter_efficiency = 1 - inverter["loss_factor"] / 100
        sent = row["target_p"]
        dc_power = sent * rectifier_efficiency
        line_loss = row["r"] * (dc_power / row["nominal_v"]) ** 2
        received = (dc_power - line_loss) * inverter_efficiency
        efficiency = received / sent if sent else rectifier_efficiency * inverter_efficiency
        return DcLine(
            ends=(self._terminal(rectifier, sent), self._terminal(inverter, received)),
            name=row["name"],
            in_service=all(self._connected_bus(end) is not None for end in (rectifier, inverter)),
            p_from=sent,
            losses=(0.0, 1 - efficiency),
            p_limits=(-row["max_p"], row["max_p"]),
            id=row["id"],
        )

    def _terminal(self, station: Row, power: float) -> Terminal:
        number = self._bus_number.get(station["bus_breaker_bus_id"], 1)
        if "power_factor" in station:  # line-commutated, so it draws reactive power at either end
            q = -abs(power * math.tan(math.acos(station["power_factor"])))
            return Terminal(number, None, q, (q, q))
        vm, regulated_bus = self._voltage_control(station, number)
        own_bus = self._bus_view_number.get(station["bus_id"], number)
        is_remote = bool(vm) and regulated_bus != own_bus
        if vm and is_remote:  # until a load flow says more, it holds its own bus's stored voltage
            vm = float(np.nan_to_num(self.network.buses[number].vm, nan=vm))
        q_limits = _range(station, "min_q_at_target_p", "max_q_at_target_p")
        return Terminal(number, vm, _reactive_power(station, vm), q_limits, is_remote)

    def _preferred_slacks(self) -> list[int]:
        """Return the buses that the file names as slack or reference, by falling priority."""
        slack_ids = self._grid.get_extensions("slackTerminal").bus_id
        priorities = self._grid.get_extensions("referencePriorities").priority
        generator_ids = priorities[priorities > 0].sort_values(kind="stable").index
        generator_bus = {unit.id: unit.bus for unit in self.network.generators}
        buses = [self._bus_view_number.get(bus_id) for bus_id in slack_ids]
        buses += [generator_bus.get(generator_id) for generator_id in generator_ids]
        return [bus for bus in buses if bus is not None]


def _bus(row: Row, base_kv: float, stored_kv: Any, stored_angle: Any) -> Bus:
    vm, va = np.array([stored_kv, stored_angle], dtype=float) / [base_kv, 1.0]
    return Bus(
        name=row["name"],
        base_kv=base_kv,
        vm=vm if vm > 0 else np.nan,
        va=float(np.nan_to_num(va)),
        id=row["id"],
    )


def _transformer_model(row: Row, side: int | str = "") -> _PiModel:
    """pypowsybl has the ratio at the first end, then the shunt, and then the impedance."""
    r, x, g, b = (row[f"{name}{side}_at_current_tap"] for name in "rxgb")
    ratio = row[f"rho{side}"] * np.exp(1j * np.radians(row[f"alpha{side}"]))
    return _PiModel(impedance=complex(r, x), from_shunt=complex(g, b), ratio=ratio)


def _reactive_power(row: Row, vm: float | None) -> float:
    """Return the stored output of a unit that regulates voltage, and otherwise its Q set point."""
    regulates_q = row["regulating"] and row["regulation_mode"] == "REACTIVE_POWER"
    if regulates_q and not np.isnan(row["regulation_value"]):
        return -float(row["regulation_value"])  # the terminal's sign is a load's
    stored = -row["q"] if vm else np.nan
    return float(np.nan_to_num(row["local_target_q"] if np.isnan(stored) else stored))


def _boundary_generator(unit: Row) -> Row:
    """Give a boundary line's generation the columns that generators have."""
    return unit | {
        "regulating": unit["voltage_regulator_on"],
        "regulation_mode": "VOLTAGE",
        "regulation_value": unit["target_v"],
        "local_target_v": unit["target_v"],
        "local_target_q": unit["target_q"],
        "q": np.nan,
    }


def _power(row: Row, p_column: str, q_column: str) -> complex:
    power = complex(row[p_column], row[q_column])
    if not np.isfinite(power):
        raise InputError(f"{row['name']} has no power; a CGMES model has it in its SSH profile")
    return power


def _range(row: Row, low_column: str, high_column: str) -> tuple[float, float]:
    """Return two limits, of which a missing one is infinite."""
    low = row.get(low_column, np.nan)
    high = row.get(high_column, np.nan)
    return (low if low > -_NO_LIMIT else -np.inf), (high if high < _NO_LIMIT else np.inf)
