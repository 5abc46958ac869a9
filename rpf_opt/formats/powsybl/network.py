"""A pypowsybl network's tables, in kV, ohms and siemens, as a `Network`."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.formats.network import Branch, Bus, DcLine, Generator, Network, Terminal
from rpf_opt.formats.powsybl.controls import choose_references, reach_remote_set_points

_BASE = 100.0  # MVA
_NO_LIMIT = 1e9  # and above, for a limit that is not given
Row = dict[str, Any]


def is_powsybl_network(source: Any) -> bool:
    return type(source).__module__.startswith("pypowsybl.") and hasattr(source, "get_buses")


def powsybl_network(grid: Any, order: Sequence[str] = ()) -> Network:
    """The buses with the ids in `order` come first."""
    per_unit, grid.per_unit = grid.per_unit, False
    try:
        with warnings.catch_warnings(action="ignore"):  # of old columns, which we do not read
            return _Tables(grid, order).network
    finally:
        grid.per_unit = per_unit


class _Tables:
    def __init__(self, grid: Any, order: Sequence[str]) -> None:
        self._grid, self.network = grid, Network(_BASE)
        self._add_buses(order)
        self._limits, self._automatic, self._stepped = self._permanent_limits(), set(), set()
        for kind in ("ratio", "phase"):
            self._automatic |= {
                e["id"] for e in self._rows(f"{kind}_tap_changers") if e["regulating"]
            }
            steps = getattr(grid, f"get_{kind}_tap_changer_steps")()[["r", "x"]]
            self._stepped |= set(steps.index.get_level_values(0)[steps.any(axis=1)])
        self._add_lines()
        self._add_transformers()
        self._add_loads_and_shunts()
        self._add_generators()
        self._add_boundaries()
        self.network.dc_lines += self._dc_lines()
        if converters := [each["name"] for each in self._rows("voltage_source_converters")]:
            self.network.left_out.append(f"the DC grid of the converters {listing(converters, 3)}")
        choose_references(self.network, self._preferred_slacks())
        view = {self._number[e["id"]]: e["bus_id"] for e in self._rows("bus_breaker_view_buses")}
        reach_remote_set_points(grid, self.network, view)

    def _rows(self, table: str) -> list[Row]:
        rows = getattr(self._grid, f"get_{table}")(all_attributes=True).reset_index()
        return [each | {"name": each.get("name") or each["id"]} for each in rows.to_dict("records")]

    def _add_buses(self, order: Sequence[str]) -> None:
        """Those that closed switches join are one bus of the library's bus view."""
        levels = {each["id"]: each for each in self._rows("voltage_levels")}
        place, first = {node: k for k, node in enumerate(dict.fromkeys(order))}, dict[str, int]()
        rows = sorted(
            self._rows("bus_breaker_view_buses"), key=lambda e: place.get(e["id"], np.inf)
        )
        if not rows:
            raise InputError("it has no buses; a CGMES model needs its EQ, TP and SSH profiles")
        self._number: dict[str, int] = {}
        for each in rows:
            level = levels[each["voltage_level_id"]]
            kv, ends = level["nominal_v"], (level[f"{e}_voltage_limit"] for e in ("low", "high"))
            low, high = np.nan_to_num([end / kv for end in ends], nan=0.0)
            bus = _bus(each, kv, each["v_mag"], each["v_angle"])
            bus.vm_min, bus.vm_max = low or -np.inf, high or np.inf
            bus.load[2] = complex(*np.nan_to_num([each["fictitious_p0"], each["fictitious_q0"]]))
            self._number[each["id"]] = number = self.network.add_bus(bus)
            if each["bus_id"] and first.setdefault(each["bus_id"], number) != number:
                self.network.branches.append(Branch((first[each["bus_id"]], number), "", True, 0j))
        self._kv = {name: each["nominal_v"] for name, each in levels.items()}
        self._of_bus_view = first

    def _at(self, row: Row, side: Any = "") -> int | None:
        """None if it is not connected."""
        is_on = row[f"connected{side}"]
        return self._number.get(row[f"bus_breaker_bus{side}_id"]) if is_on else None

    def _end(self, row: Row, side: Any = "") -> int:
        """An open end is a bus of its own, so that the branch stays charged."""
        if (number := self._at(row, side)) is not None:
            return number
        kv = self._kv[row[f"voltage_level{side}_id"]]
        return self.network.add_bus(Bus(f"{row['name']}, open end {side}".strip(), kv, vm=np.nan))

    def _permanent_limits(self) -> dict[tuple[str, str], list[tuple[str, float]]]:
        table, found = self._grid.get_loading_limits().reset_index(), dict[Any, list[Any]]()
        table = table[(table.acceptable_duration == -1) & (table.value < _NO_LIMIT)]
        self.network.rates_current = bool((table.type == "CURRENT").sum() > len(table) / 2)
        for each in table.to_dict("records"):
            found.setdefault((each["element_id"], each["side"]), []).append(
                (each["type"], each["value"])
            )
        return found

    def _branch(self, row: Row, ends: tuple[int, int], sides: Sequence[str], *model: Any) -> Branch:
        """`model` is the impedance, the two shunts behind the ratio, and the ratio in kV per kV."""
        (impedance, first, second, ratio), buses = model, self.network.buses
        kv = [buses[end].base_kv for end in ends]
        ohms, tap = kv[1] ** 2 / _BASE, kv[1] / kv[0] / ratio
        ratings = [
            value * (math.sqrt(3) * volts / 1000 if kind == "CURRENT" else 1.0)
            for side, volts in zip(sides, kv, strict=False)
            for kind, value in self._limits.get((row["id"], side), ())
        ]
        return Branch(
            ends=ends,
            name=row["name"],
            is_on=True,
            impedance=impedance / ohms,
            shunts=(first * ohms, second * ohms),
            ratings=(min(ratings, default=0.0), 0.0, 0.0),
            tap=0.0 if tap == 1 else abs(tap),
            shift=float(np.angle(tap, deg=True)),
            is_automatic=row["id"] in self._automatic,
            is_by_tap=row["id"] in self._stepped,
            id=row["id"],
        )

    def _add_lines(self) -> None:
        for e in self._rows("lines"):
            shunts = complex(e["g1"], e["b1"]), complex(e["g2"], e["b2"])
            ends, model = (
                (self._end(e, 1), self._end(e, 2)),
                (complex(e["r"], e["x"]), *shunts, 1.0),
            )
            self.network.branches.append(self._branch(e, ends, ("ONE", "TWO"), *model))

    def _add_transformers(self) -> None:
        """The library has the ratio at the first end, then the shunt, then the impedance."""

        def model(e: Row, side: Any = "") -> tuple[Any, ...]:
            r, x, g, b = (e[f"{name}{side}_at_current_tap"] for name in "rxgb")
            ratio = e[f"rho{side}"] * np.exp(1j * np.radians(e[f"alpha{side}"]))
            return complex(r, x), complex(g, b), 0j, ratio

        for e in self._rows("2_windings_transformers"):
            ends = self._end(e, 1), self._end(e, 2)
            self.network.branches.append(self._branch(e, ends, ("ONE", "TWO"), *model(e)))
        for e in self._rows("3_windings_transformers"):
            stored = (pd.to_numeric(e.get(key), errors="coerce") for key in ("v", "angle"))
            star = self.network.add_bus(_bus(e, e["rated_u0"], *stored))
            for k, side in enumerate(("ONE", "TWO", "THREE"), start=1):
                winding = self._branch(e, (self._end(e, k), star), [side], *model(e, k))
                winding.transformer = star
                self.network.branches.append(winding)

    def _add_loads_and_shunts(self) -> None:
        for e in self._rows("loads"):
            if (number := self._at(e)) is not None:
                self.network.buses[number].load[2] += _power(e, "p0", "q0")
        for e in self._rows("shunt_compensators"):
            if (number := self._at(e)) is not None:
                bus = self.network.buses[number]
                bus.shunt += complex(np.nan_to_num(e["g"]), e["b"]) * bus.base_kv**2
                self.network.switched += [number] * bool(e["regulating"])

    def _held(self, e: Row, number: int) -> tuple[float | None, int]:
        """The voltage that it holds in p.u., if any, and at which bus."""
        if not e["regulating"] or not e["regulation_mode"].startswith("VOLTAGE"):
            return None, number
        at = self._of_bus_view.get(e.get("regulated_bus_id") or "", number)
        volts = e["regulation_value"] if e["regulation_value"] > 0 else e["local_target_v"]
        return volts / self.network.buses[at].base_kv if volts > 0 else None, at

    def _add_generators(self) -> None:
        rows = self._rows("generators") + self._rows("batteries")
        for e in self._rows("static_var_compensators"):
            kv, q = self._kv[e["voltage_level_id"]], -e["local_target_q"] * e["regulating"]
            own = {f"{end}_q_at_target_p": e[f"b_{end}"] * kv**2 for end in ("min", "max")}
            rows.append(e | own | {"local_target_q": q, "target_p": 0, "min_p": 0, "max_p": 0})
        for e in rows:
            number = self._number.get(e["bus_breaker_bus_id"], 1)
            self._add_generator(e, number, self._at(e) is not None)

    def _add_generator(self, e: Row, number: int, is_on: bool) -> None:
        vm, regulated = self._held(e, number)
        power = _power(e | {"q": _reactive(e, vm)}, "target_p", "q")
        limits = _range(e, "min_p", "max_p"), _range(e, "min_q_at_target_p", "max_q_at_target_p")
        rating = float(np.nan_to_num(e.get("rated_s", 0.0)))
        self.network.generators.append(
            Generator(number, e["name"], is_on, power, *limits, vm, regulated, rating, id=e["id"])
        )

    def _add_boundaries(self) -> None:
        """A tie line is two such lines to one bus. One on its own ends in what it exchanges."""
        shared: dict[str, int] = {}
        generation = self._grid.get_boundary_lines_generation().to_dict("index")
        for e in self._rows("boundary_lines"):
            own, key = self._end(e), e["tie_line_id"] or e["id"]
            if key not in shared:
                label = {"name": e["pairing_key"] or e["name"], "id": key}
                kv, stored = (
                    self.network.buses[own].base_kv,
                    (e["boundary_v_mag"], e["boundary_v_angle"]),
                )
                shared[key] = self.network.add_bus(_bus(label, kv, *stored))
            model = complex(e["r"], e["x"]), complex(e["g"], e["b"]), 0j, 1.0
            self.network.branches.append(self._branch(e, (own, shared[key]), ["NONE"], *model))
            if not e["tie_line_id"] and e["connected"]:
                self.network.buses[shared[key]].load[2] += _power(e, "p0", "q0")
                if unit := generation.get(e["id"]):
                    self._add_generator(e | _in_new_terms(unit), shared[key], True)

    def _dc_lines(self) -> Iterator[DcLine]:
        """Each converter loses a share, and the line by its resistance at its nominal voltage."""
        kinds = ("vsc_converter_stations", "lcc_converter_stations")
        stations = {each["id"]: each for kind in kinds for each in self._rows(kind)}
        for e in self._rows("hvdc_lines"):
            ends = [stations[e[f"converter_station{k}_id"]] for k in (1, 2)]
            sender, receiver = ends[:: 1 if e["converters_mode"].startswith("SIDE_1_R") else -1]
            sent, kept = e["target_p"], [1 - end["loss_factor"] / 100 for end in (sender, receiver)]
            heat = e["r"] * (sent * kept[0] / e["nominal_v"]) ** 2
            received = (sent * kept[0] - heat) * kept[1]
            terminals = self._terminal(sender, sent), self._terminal(receiver, received)
            is_on = all(self._at(each) is not None for each in ends)
            losses = 0.0, 1 - (received / sent if sent else kept[0] * kept[1])
            limits = -e["max_p"], e["max_p"]
            yield DcLine(terminals, e["name"], is_on, sent, losses, limits, id=e["id"])
        emulated = self._grid.get_extensions("hvdcAngleDroopActivePowerControl")
        if len(emulated) and emulated.enabled.any():
            names = listing(emulated.index[emulated.enabled], 3)
            self.network.remarks.append(
                f"the DC line {names} keeps its set point, without its droop"
            )

    def _terminal(self, e: Row, power: float) -> Terminal:
        number = self._number.get(e["bus_breaker_bus_id"], 1)
        if "power_factor" in e:  # line-commutated, so it draws reactive power at either end
            q = -abs(power * math.tan(math.acos(e["power_factor"])))
            return Terminal(number, None, q, (q, q))
        vm, regulated = self._held(e, number)
        if vm and regulated != self._of_bus_view.get(e["bus_id"], number):
            vm = float(np.nan_to_num(self.network.buses[number].vm, nan=vm))
        limits = _range(e, "min_q_at_target_p", "max_q_at_target_p")
        return Terminal(number, vm, _reactive(e, vm), limits)

    def _preferred_slacks(self) -> list[int]:
        """The buses that the file names for it, the best first."""
        named = self._grid.get_extensions("slackTerminal").bus_id
        ranks = self._grid.get_extensions("referencePriorities").priority
        buses = {each.id: each.bus for each in self.network.generators}
        found = [self._of_bus_view.get(each) for each in named]
        found += [buses.get(each) for each in ranks[ranks > 0].sort_values(kind="stable").index]
        return [each for each in found if each is not None]


def _bus(row: Row, kv: float, volts: Any, angle: Any) -> Bus:
    vm, va = np.array([volts, angle], dtype=float) / [kv, 1.0]
    return Bus(
        row["name"], kv, vm=vm if vm > 0 else np.nan, va=float(np.nan_to_num(va)), id=row["id"]
    )


def _reactive(row: Row, vm: float | None) -> float:
    """The stored output of one that holds a voltage, and else its set point."""
    stored = -row["q"] if vm else np.nan
    return float(np.nan_to_num(row["local_target_q"] if np.isnan(stored) else stored))


def _in_new_terms(unit: Row) -> Row:
    """A boundary line's generation, under the columns that generators have."""
    control = {"regulating": unit["voltage_regulator_on"], "regulation_mode": "VOLTAGE"}
    targets = {"regulation_value": unit["target_v"], "local_target_v": unit["target_v"]}
    return unit | control | targets | {"local_target_q": unit["target_q"], "q": np.nan}


def _power(row: Row, p: str, q: str) -> complex:
    if not np.isfinite(power := complex(row[p], row[q])):
        raise InputError(f"{row['name']} has no power; a CGMES model has it in its SSH profile")
    return power


def _range(row: Row, low: str, high: str) -> tuple[float, float]:
    least, most = row.get(low, np.nan), row.get(high, np.nan)
    return least if least > -_NO_LIMIT else -np.inf, most if most < _NO_LIMIT else np.inf
