"""Convert PSS/E's transformers, whose codes CW, CZ and CM say which units their data are in."""

import math

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.formats.network import Branch, Bus, Network, star_impedances
from rpf_opt.formats.psse.layouts import WINDING_BUS_FIELDS, WINDING_PAIRS
from rpf_opt.formats.psse.records import Record, Records

_CW_KV = 2  # winding voltages are in kV; with 1, they are in p.u. of the bus's base
_CW_PER_RATED_VOLTAGE = 3  # they are in p.u. of the winding's rated voltage
_CZ_SYSTEM_BASE = 1  # impedances are in p.u. on the system's base; with 2, on the winding's
_CZ_LOAD_LOSS = 3  # R is the load loss in W, and X is the impedance's magnitude
_CM_ADMITTANCE = 1  # MAG1 and MAG2 are g and b in p.u. on the system's base
_OPEN_WINDING_BY_STATUS = {2: 2, 3: 3, 4: 1}
# A correction table that reaches outside this range is taken to be by angle, and not by ratio.
_TAP_RATIO_RANGE = (0.5, 1.5)


def add_transformers(records: Records, network: Network) -> None:
    """Add the two-winding transformers, and then those with three windings."""
    corrections = {table["itable"]: table["points"] for table in records["impcor"]}
    for record in sorted(records["transformer"], key=lambda record: bool(record["kbus"])):
        transformer = _Transformer(record, network, corrections)
        if not record["kbus"]:
            # PSS/E has an ideal ratio on each side of the impedance. We have one, at the from end.
            to_ratio = transformer.ratio(2)
            impedance = transformer.impedance("1_2") * to_ratio**2
            network.branches.append(transformer.branch(1, record["jbus"], impedance, to_ratio))
        elif record["stat"]:
            star = Bus(record["name"], vm=record["vmstar"], va=record["anstar"])
            impedances = star_impedances([transformer.impedance(pair) for pair in WINDING_PAIRS])
            windings = [transformer.branch(k, 0, z) for k, z in enumerate(impedances, start=1)]
            network.add_three_winding_transformer(star, windings)


class _Transformer:
    """One transformer's record. In the methods, `k` is the number of a winding, from 1 to 3."""

    def __init__(self, record: Record, network: Network, corrections: dict[int, list]) -> None:
        self._record = record
        self._network = network
        self._corrections = corrections
        if not {record["cw"], record["cz"]} <= {1, 2, 3} or record["cm"] not in (1, 2):
            raise InputError(
                f"line {record['line']}: CW, CZ or CM is no code that PSS/E has; "
                "CW and CZ must be 1, 2 or 3, and CM must be 1 or 2"
            )

    def _base_kv(self, k: int) -> float:
        return self._network.buses[self._record[WINDING_BUS_FIELDS[k]]].base_kv

    def _rated_voltage(self, k: int) -> float:
        """Return a winding's rated voltage, in p.u. of its bus's base."""
        rated_kv = self._record[f"nomv{k}"]
        base_kv = self._base_kv(k)
        return rated_kv / base_kv if rated_kv and base_kv else 1.0

    def ratio(self, k: int) -> float:
        """Return a winding's turns ratio, in p.u. of its bus's base."""
        record = self._record
        voltage = record[f"windv{k}"]  # 0 if the file leaves it out
        if record["cw"] == _CW_KV and voltage:
            if not self._base_kv(k):
                raise InputError(
                    f"line {record['line']}: a winding is given in kV, but its bus has no base "
                    "voltage; set the bus's BASKV"
                )
            return voltage / self._base_kv(k)
        if record["cw"] == _CW_PER_RATED_VOLTAGE:
            return (voltage or 1.0) * self._rated_voltage(k)
        return voltage or 1.0

    def impedance(self, pair: str) -> complex:
        """Return the impedance between a pair of windings, in p.u. on the system's base."""
        record = self._record
        r, x = record[f"r{pair}"], record[f"x{pair}"]
        if record["cz"] == _CZ_SYSTEM_BASE:
            return complex(r, x)
        base_mva = self._network.base_mva
        winding_mva = record[f"sbase{pair}"] or base_mva
        if record["cz"] == _CZ_LOAD_LOSS:
            r /= 1e6 * winding_mva
            x = math.copysign(math.sqrt(max(x**2 - r**2, 0.0)), x)
        return complex(r, x) * (base_mva / winding_mva)

    def _magnetising_admittance(self) -> complex:
        record = self._record
        if record["cm"] == _CM_ADMITTANCE:
            return complex(record["mag1"], record["mag2"])
        # MAG1 is the no-load loss in W, and MAG2 is the exciting current on the winding's base.
        base_mva = self._network.base_mva
        g = record["mag1"] / 1e6 / base_mva
        magnitude = record["mag2"] * (record["sbase1_2"] or base_mva) / base_mva
        b = -math.sqrt(max(magnitude**2 - g**2, 0.0))
        return complex(g, b) / self._rated_voltage(1) ** 2

    def _correction_factor(self, k: int) -> complex:
        """Interpolate a winding's impedance correction table at its present ratio or angle."""
        points = self._corrections.get(self._record[f"tab{k}"])
        if not points:
            return 1.0
        settings, factors = zip(*sorted(points, key=lambda point: point[0]), strict=True)
        lowest_ratio, highest_ratio = _TAP_RATIO_RANGE
        if settings[0] < lowest_ratio or settings[-1] > highest_ratio:
            setting = self._record[f"ang{k}"]
        else:
            setting = self.ratio(k) / self._rated_voltage(k)
        return complex(np.interp(setting, settings, factors))

    def branch(self, k: int, to_bus: int, impedance: complex, to_ratio: float = 1.0) -> Branch:
        """Return the branch from a winding's bus to `to_bus`."""
        record = self._record
        tap = self.ratio(k) / to_ratio
        is_open = record["kbus"] and _OPEN_WINDING_BY_STATUS.get(record["stat"]) == k
        # PSS/E has the magnetising admittance at the first bus, and our shunt is behind the tap.
        shunt = self._magnetising_admittance() * tap**2 if k == 1 else 0j
        return Branch(
            ends=(record[WINDING_BUS_FIELDS[k]], to_bus),
            name=record["name"],
            in_service=bool(record["stat"]) and not is_open,
            impedance=impedance * self._correction_factor(k),
            shunts=(shunt, 0j),
            ratings=(record[f"wdg{k}rate1"], record[f"wdg{k}rate2"], record[f"wdg{k}rate3"]),
            tap=tap,
            shift=record[f"ang{k}"],
            has_automatic_tap=record[f"cod{k}"] > 0,
            impedance_varies_with_tap=record[f"tab{k}"] in self._corrections,
        )
