"""powerio's network as MATPOWER's matrices, with what its own export to those would drop."""

from typing import Any

import numpy as np

from rpf_opt.errors import listing
from rpf_opt.grid import columns as c
from rpf_opt.grid.elements import group_buses
from rpf_opt.grid.reading.exchange.library import Parsed

Row = dict[str, Any]
_KINDS = {"PQ": c.PQ, "PV": c.PV, "REF": c.REF, "ISOLATED": c.ISOLATED}
_GEN = ("bus", "pg", "qg", "qmax", "qmin", "vg", "mbase", "in_service", "pmax", "pmin")
_CURVE = ("pc1", "pc2", "qc1min", "qc1max", "qc2min", "qc2max")
_BRANCH = ("from", "to", "r", "x", "b", "rate_a", "rate_b", "rate_c", "tap", "shift", "in_service")
_DC = ("from", "to", "in_service", "pf", "pt", "qf", "qt", "vf", "vt", "pmin", "pmax")
_DC_MORE = ("qminf", "qmaxf", "qmint", "qmaxt", "loss0", "loss1")
_ZIP = ("constant_impedance", "constant_current", "constant_power")
_LEAST_REACTANCE = 1e-6  # p.u., of a winding that the star equivalent leaves without impedance


class Conversion:
    """`fields` are a case's, and `load_model` has its ZIP shares. `remarks` names each change."""

    def __init__(self, parsed: Parsed) -> None:
        self._network, self.remarks = parsed.network, list(parsed.remarks)
        self._base = parsed.network["base_mva"]
        details = (parsed.network.get("detailed_connectivity") or {}).get("component_metadata", [])
        self._details = {each["component"]["local_id"]: each for each in details}
        self._buses, self._branches = list(self._all("buses")), list(self._all("branches"))
        self._shunts = self._live("shunts")
        self._add_stars(max(parsed.bus_names, default=0))
        self._row = {bus["id"]: k for k, bus in enumerate(self._buses)}
        self.fields: dict[str, Any] = {"version": "2", "baseMVA": self._base}
        self._add_buses()
        self._add_loads()
        self._add_branches()
        self._add_generators()
        self._add_dc_lines()
        self._leave_out_dark_islands()
        self.fields["joined_buses"] = np.reshape(list(parsed.joined.items()), (-1, 2))
        self.fields["joined_name"] = [parsed.bus_names[bus] for bus in parsed.joined]

    def _all(self, table: str) -> list[Row]:
        return self._network.get(table) or []

    def _live(self, table: str) -> list[Row]:
        return [each for each in self._all(table) if each["in_service"]]

    def _name(self, element: Row) -> str:
        details = self._details.get(element.get("uid"), {})
        return (
            element.get("name")
            or details.get("name")
            or details.get("properties", {}).get("psse_eqid", "")
        )

    def _remark(self, buses: list[Any], what: str) -> None:
        if buses:
            self.remarks.append(what.format(listing(dict.fromkeys(buses))))

    def _add_stars(self, last_bus: int) -> None:
        """A three-winding transformer is a new bus, with a branch from each winding's."""
        for star, unit in enumerate(self._live("transformers_3w"), start=last_bus + 1):
            name, extras = self._name(unit), unit.get("extras", {})
            limits = {"vmin": -np.inf, "vmax": np.inf, "base_kv": 0.0, "area": 1, "zone": 1}
            voltage = {"vm": unit["star_vm"], "va": unit["star_va"], "name": name}
            self._buses.append({"id": star, "kind": "PQ", **limits, **voltage})
            self._shunts.append({"bus": star, **{k: self._base * unit[f"mag_{k}"] for k in "gb"}})
            pairs = np.array([complex(z["r"], z["x"]) for z in unit["z"]])
            own = pairs.sum() / 2 - np.roll(pairs, -1)
            own[np.abs(own) < _LEAST_REACTANCE] = 1j * _LEAST_REACTANCE
            closed = extras.get("winding_in_service", [True] * 3)
            for winding, z, is_on in zip(unit["windings"], own, closed, strict=True):
                ends = {"from": winding["bus"], "to": star, "in_service": is_on, "name": name}
                self._branches.append(winding | ends | {"r": z.real, "x": z.imag, "extras": extras})

    def _add_buses(self) -> None:
        bus = np.zeros((len(self._buses), c.BUS_WIDTH))
        bus[:, c.BUS_TYPE] = [_KINDS[each["kind"]] for each in self._buses]
        keys = ("id", "area", "vm", "va", "base_kv", "zone", "vmax", "vmin")
        bus[:, [c.BUS_I, *range(c.BUS_AREA, c.BUS_WIDTH)]] = _matrix(self._buses, keys)
        for shunt in self._shunts:
            bus[self._row[shunt["bus"]], [c.GS, c.BS]] += shunt["g"], shunt["b"]
        switched = [
            s["bus"]
            for s in self._shunts
            if (s.get("control") or {}).get("mode", "locked") != "locked"
        ]
        self._remark(switched, "the switched shunt at bus {} stays as stored; with_shunt frees one")
        self.fields |= {"bus": bus, "bus_name": [self._name(each) for each in self._buses]}

    def _add_loads(self) -> None:
        parts, exponential = np.zeros((len(self._buses), 2, 3)), []
        for load in self._live("loads"):
            model, row = load.get("voltage_model") or {}, self._row[load["bus"]]
            if model.get("kind") == "zip":
                parts[row] += [[model[f"{power}_{part}"] for part in _ZIP] for power in "pq"]
            else:
                parts[row, :, 2] += load["p"], load["q"]
                exponential += [load["bus"]] * (model.get("kind") == "exponential")
        for store in (stores := self._live("storage")):
            parts[self._row[store["bus"]], :, 2] += store["ps"], store["qs"]
        self._remark(exponential, "the exponential load at bus {} is taken as constant power")
        self._remark([each["bus"] for each in stores], "the storage at bus {} is a fixed load")
        self.fields["bus"][:, [c.PD, c.QD]] = whole = parts.sum(axis=2)
        shares = np.tile([0.0, 0.0, 1.0], (len(parts), 2, 1))
        np.divide(parts, whole[..., None], out=shares, where=whole[..., None] != 0)
        self.load_model = np.pad(shares.reshape(-1, 6), ((0, 0), (0, 2)))

    def _add_branches(self) -> None:
        rows = self._branches
        branch, shunts = _matrix(rows, (*_BRANCH, "angmin", "angmax")), np.zeros((len(rows), 4))
        for k, each in enumerate(rows):
            if charging := each.get("charging"):
                shunts[k] = [charging[key] for key in ("g_fr", "b_fr", "g_to", "b_to")]
                branch[k, c.BR_B] = 2 * min(shunts[k, 1::2], key=abs)
                shunts[k, 1::2] -= branch[k, c.BR_B] / 2
            if not branch[k, c.RATE_A] and (currents := each.get("current_ratings")):
                kv = self._buses[self._row[each["from"]]]["base_kv"]
                branch[k, c.RATE_A] = np.sqrt(3) * kv * currents["c_rating_a"] / 1000
        for test, what in (
            (
                lambda each: (each.get("control") or {}).get("enabled"),
                "the automatic tap or shift of branch {} stays as stored; with_tap frees one",
            ),
            (
                lambda each: _is_uncorrected(each.get("extras", {})),
                "the impedance correction of branch {} is left out",
            ),
        ):
            self._remark([k for k, each in enumerate(rows, start=1) if test(each)], what)
        self.fields |= {"branch": branch, "branch_name": [self._name(each) for each in rows]}
        self.fields |= {"branch_shunts": shunts} if shunts.any() else {}

    def _add_generators(self) -> None:
        compensators = list(map(self._as_generator, self._all("static_var_compensators")))
        self._remark([each["bus"] for each in compensators], "the SVC at bus {} is a generator")
        rows, bus = self._all("generators") + compensators, self.fields["bus"]
        gen = _matrix([each | each.get("caps", {}) for each in rows], _GEN + _CURVE)
        at, live = (
            np.array([self._row[e["bus"]] for e in rows], dtype=np.int64),
            gen[:, c.GEN_STATUS] > 0,
        )
        fixed = np.array([not e.get("voltage_regulation_on", True) for e in rows], dtype=bool)
        fixed |= (gen[:, c.QMIN] == gen[:, c.QMAX]) & (
            self._network.get("source_format") != "powermodels-json"
        )
        fixed &= bus[at, c.BUS_TYPE] != c.REF
        remote = np.array(
            [e.get("regulated_bus") not in (None, e["bus"]) for e in rows], dtype=bool
        )
        gen[:, c.VG] = np.where(remote | ~(gen[:, c.VG] > 0), bus[at, c.VM], gen[:, c.VG])
        self._remark(
            (np.flatnonzero(remote & live & ~fixed) + 1).tolist(),
            "generator {} regulates another bus, and here holds its own at the stored voltage",
        )
        holding = np.isin(np.arange(len(bus)), at[live & ~fixed])
        bus[(bus[:, c.BUS_TYPE] == c.PV) & ~holding, c.BUS_TYPE] = c.PQ
        self.fields |= {"gen": gen, "gen_name": [self._name(each) for each in rows]}
        self.fields |= {"gen_fixed_q": fixed * 1.0} if fixed.any() else {}
        self.fields["gencost"] = _costs(rows)
        if len(self.fields["gencost"]):
            free = [k for k, each in enumerate(rows, start=1) if not each.get("cost")]
            self._remark(free, "generator {} has no cost, which counts as 0")

    def _as_generator(self, svc: Row) -> Row:
        row = self._row[svc["bus"]]
        kv, holds = (
            self._buses[row]["base_kv"],
            svc["regulating"] and svc["regulation_mode"] == "voltage",
        )
        if holds and svc["in_service"] and self.fields["bus"][row, c.BUS_TYPE] == c.PQ:
            self.fields["bus"][row, c.BUS_TYPE] = c.PV
        limits = {f"q{end}": float(svc[f"b_{end}_siemens"]) * kv**2 for end in ("min", "max")}
        voltage = {
            "vg": svc["voltage_setpoint_kv"] / (kv or np.inf),
            "voltage_regulation_on": holds,
        }
        return svc | limits | voltage | {"qg": -svc["q"]}

    def _add_dc_lines(self) -> None:
        if not (rows := self._all("hvdc")):
            return
        lines = _matrix(rows, _DC + _DC_MORE)
        # Some formats give the power at both ends, and no law for the losses.
        lawless = ~lines[:, [c.LOSS0, c.LOSS1]].any(axis=1) & (
            lines[:, c.DC_PF] * lines[:, c.DC_PT] > 0
        )
        lines[lawless, c.LOSS1] = 1 - lines[lawless, c.DC_PT] / lines[lawless, c.DC_PF]
        names = [each.get("extras", {}).get("psse_dc_name") or self._name(each) for each in rows]
        self.fields |= {"dcline": lines, "dclinecost": _costs(rows), "dcline_name": names}

    def _leave_out_dark_islands(self) -> None:
        bus, gen, branch = (self.fields[name] for name in ("bus", "gen", "branch"))
        is_on = bus[:, c.BUS_TYPE] != c.ISOLATED
        ends = [[self._row[k] for k in pair] for pair in branch[branch[:, c.BR_STATUS] != 0, :2]]
        links = np.array(ends, dtype=np.int64).reshape(-1, 2)
        island = group_buses(len(bus), *links[is_on[links].all(axis=1)].T)[1]
        supplied = [self._row[k] for k in gen[gen[:, c.GEN_STATUS] > 0, c.GEN_BUS]]
        if supplied and (dark := is_on & ~np.isin(island, island[supplied])).any():
            bus[dark, c.BUS_TYPE] = c.ISOLATED
            numbers = bus[dark, c.BUS_I].astype(np.int64).tolist()
            self._remark(numbers, "bus {} is left out, as its island has no generator in service")


def _is_uncorrected(extras: Row) -> bool:
    return "impedance_correction" in extras and "impedance_correction_nominal" not in extras


def _matrix(rows: list[Row], keys: tuple[str, ...]) -> np.ndarray:
    """JSON has infinite limits as text."""
    cells = [[float(each.get(key) or 0.0) for key in keys] for each in rows]
    return np.array(cells).reshape(len(rows), len(keys))


def _costs(rows: list[Row]) -> np.ndarray:
    costs = [each.get("cost") or {} for each in rows]
    width = max((len(each["coeffs"]) for each in costs if each), default=0)
    matrix = np.zeros((len(rows) if any(costs) else 0, c.COST + width))
    for row, cost in zip(matrix, costs, strict=False):
        head = [
            cost.get("model", c.POLYNOMIAL),
            *(cost.get(k, 0) for k in ("startup", "shutdown", "ncost")),
        ]
        values = [*head, *cost.get("coeffs", ())]
        row[: len(values)] = values
    return matrix
