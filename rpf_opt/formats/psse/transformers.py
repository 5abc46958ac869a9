"""PSS/E's transformers, whose ratios, impedances and magnetising each come in several units."""

import math

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.formats.network import Branch, Bus, Network, star_impedances
from rpf_opt.formats.psse.records import Record, Records

_BUSES = {1: "ibus", 2: "jbus", 3: "kbus"}
_OPEN_WINDING = {2: 2, 3: 3, 4: 1}  # by the status


def add_transformers(records: Records, network: Network) -> None:
    tables = {each["itable"]: each["points"] for each in records["impcor"]}
    for each in sorted(records["transformer"], key=lambda each: bool(each["kbus"])):
        unit = _Transformer(each, network, tables)
        if not each["kbus"]:
            # The impedance lies between two ideal ratios, and ours has one, at the from end.
            behind = unit.ratio(2)
            branch = unit.winding(1, each["jbus"], unit.impedance("1_2") * behind**2, behind)
            network.branches.append(branch)
        elif each["stat"]:
            star = Bus(each["name"], vm=each["vmstar"], va=each["anstar"])
            pairs = [unit.impedance(pair) for pair in ("1_2", "2_3", "3_1")]
            windings = [unit.winding(k + 1, 0, z) for k, z in enumerate(star_impedances(pairs))]
            network.add_transformer(star, windings)


class _Transformer:
    def __init__(self, record: Record, network: Network, tables: dict[int, list]) -> None:
        self._own, self._network, self._tables = record, network, tables
        if not {record["cw"], record["cz"]} <= {1, 2, 3} or record["cm"] not in (1, 2):
            raise InputError(f"line {record['line']}: CW, CZ or CM is no code that PSS/E has")

    def _nominal(self, k: int) -> float:
        """A winding's rated voltage, in p.u. of its bus's base."""
        base, rated = self._network.buses[self._own[_BUSES[k]]].base_kv, self._own[f"nomv{k}"]
        return rated / base if rated and base else 1.0

    def ratio(self, k: int) -> float:
        """In p.u. of its bus's base."""
        own, base = self._own, self._network.buses[self._own[_BUSES[k]]].base_kv
        if own["cw"] != 2 or not own[f"windv{k}"]:
            return (own[f"windv{k}"] or 1.0) * (self._nominal(k) if own["cw"] == 3 else 1.0)
        if not base:
            raise InputError(
                f"line {own['line']}: a winding is given in kV, but its bus has no base"
            )
        return own[f"windv{k}"] / base

    def impedance(self, pair: str) -> complex:
        own, base = self._own, self._network.base_mva
        r, x, rating = own[f"r{pair}"], own[f"x{pair}"], own[f"sbase{pair}"] or base
        if own["cz"] == 3:  # the load loss in W, and the impedance's size
            r /= 1e6 * rating
            x = math.copysign(math.sqrt(max(x**2 - r**2, 0.0)), x)
        return complex(r, x) * (1.0 if own["cz"] == 1 else base / rating)

    def _magnetising(self) -> complex:
        own, base = self._own, self._network.base_mva
        if own["cm"] == 1:
            return complex(own["mag1"], own["mag2"])
        # The loss without load in W, and the exciting current.
        g, size = own["mag1"] / 1e6 / base, own["mag2"] * (own["sbase1_2"] or base) / base
        return complex(g, -math.sqrt(max(size**2 - g**2, 0.0))) / self._nominal(1) ** 2

    def _correction(self, k: int) -> complex:
        """A table is by the angle if its values are no ratios."""
        if not (points := self._tables.get(self._own[f"tab{k}"])):
            return 1.0
        at, factors = zip(*sorted(points, key=lambda point: point[0]), strict=True)
        by_angle = at[0] < 0.5 or at[-1] > 1.5
        setting = self._own[f"ang{k}"] if by_angle else self.ratio(k) / self._nominal(k)
        return complex(np.interp(setting, at, factors))

    def winding(self, k: int, other: int, impedance: complex, behind: float = 1.0) -> Branch:
        own, tap = self._own, self.ratio(k) / behind
        is_open = own["kbus"] and _OPEN_WINDING.get(own["stat"]) == k
        return Branch(
            ends=(own[_BUSES[k]], other),
            name=own["name"],
            is_on=bool(own["stat"]) and not is_open,
            impedance=impedance * self._correction(k),
            shunts=(self._magnetising() * tap**2 * (k == 1), 0j),  # it lies before the ratio
            ratings=(own[f"wdg{k}rate1"], own[f"wdg{k}rate2"], own[f"wdg{k}rate3"]),
            tap=tap,
            shift=own[f"ang{k}"],
            is_automatic=own[f"cod{k}"] > 0,
            is_by_tap=own[f"tab{k}"] in self._tables,
        )
