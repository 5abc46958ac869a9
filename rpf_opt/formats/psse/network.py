"""What a PSS/E file's records mean, as the rows of a `Network`."""

import math
from collections.abc import Iterator

import numpy as np

from rpf_opt.errors import InputError, listing
from rpf_opt.formats.network import Branch, Bus, DcLine, Generator, Network, Terminal
from rpf_opt.formats.psse.records import Record, Records
from rpf_opt.formats.psse.transformers import add_transformers
from rpf_opt.grid import columns as c

_BUS_FIELDS = ("ibus", "jbus", "kbus", "ipr", "ipi", "ibus1", "ibus2")
_WITH_BUSES = (
    *("load", "fixshunt", "swshunt", "generator", "acline", "sysswd", "transformer"),
    *("twotermdc", "vscdc"),
)
_LEFT_OUT = {  # and the field that is 0 if one is off
    "ntermdc": ("multi-terminal DC line", "mdc"),
    "facts": ("FACTS device", "mode"),
    "gne": ("GNE device", "name"),
    "indmach": ("induction machine", "stat"),
}


def psse_network(records: Records) -> Network:
    if not records["bus"] or not records["caseid"]:
        raise InputError("it has no bus data")
    network = Network(records["caseid"][0]["sbase"])
    for each in records["bus"]:
        number = abs(each["ibus"])
        if number in network.buses or each["ide"] not in (c.PQ, c.PV, c.REF, c.ISOLATED):
            what = "is there twice" if number in network.buses else f"has the type {each['ide']}"
            raise InputError(f"line {each['line']}: bus {number} {what}")
        limits = each.get("nvlo", 0.9), each.get("nvhi", 1.1)
        own = (each[key] for key in ("name", "baskv", "ide", "vm", "va"))
        network.buses[number] = bus = Bus(*own, *limits, each["area"], each["zone"])  # type: ignore[call-arg]
        bus.shunt += complex(each.get("gl", 0.0), each.get("bl", 0.0))
    _require_buses(records, network)
    for section, (what, switch) in _LEFT_OUT.items():
        if live := [each.get("name") or each["ibus"] for each in records[section] if each[switch]]:
            network.left_out.append(f"{what} {listing(live, 3)}")
    _add_loads_and_shunts(records, network)
    network.generators += map(_generator, records["generator"])
    network.branches += _lines(records)
    add_transformers(records, network)
    network.dc_lines += map(_line_commutated, records["twotermdc"])
    network.dc_lines += map(_voltage_sourced, records["vscdc"])
    return network


def _require_buses(records: Records, network: Network) -> None:
    """A minus sign on a bus's number only marks the end that is metered."""
    for section in _WITH_BUSES:
        for each, key in ((e, key) for e in records[section] for key in _BUS_FIELDS if key in e):
            each[key] = abs(each[key])
            if each[key] not in network.buses and (each[key] or key != "kbus"):
                raise InputError(
                    f"line {each['line']}: this {section} is at unknown bus {each[key]}"
                )


def _add_loads_and_shunts(records: Records, network: Network) -> None:
    for each in (each for each in records["load"] if each["stat"]):
        own = complex(each["dgenp"], each["dgenq"]) * bool(each["dgenm"])  # its own generation
        parts = (each["yp"], -each["yq"]), (each["ip"], each["iq"]), (each["pl"], each["ql"])
        network.buses[each["ibus"]].load += [complex(*part) for part in parts]
        network.buses[each["ibus"]].load[2] -= own
    for each in (each for each in records["fixshunt"] if each["stat"]):
        network.buses[each["ibus"]].shunt += complex(each["gl"], each["bl"])
    for each in (each for each in records["swshunt"] if each.get("stat", 1)):
        network.buses[each["ibus"]].shunt += 1j * each["binit"]
        network.switched += [each["ibus"]] * bool(each["modsw"])


def _generator(each: Record) -> Generator:
    low, high, q = each["qb"], each["qt"], each["qg"]
    if each["wmod"] in (2, 3) and 0 < abs(each["wpf"]) <= 1:  # a wind plant, by its power factor
        size = math.copysign(each["pg"] * math.tan(math.acos(abs(each["wpf"]))), each["wpf"])
        low, high, q = (-abs(size), abs(size), q) if each["wmod"] == 2 else (size, size, size)
    return Generator(
        bus=each["ibus"],
        name=each["machid"],
        is_on=bool(each["stat"]),
        power=complex(each["pg"], q),
        p_limits=(each["pb"], each["pt"]),
        q_limits=(low, high),
        vm=each["vs"] if low != high else None,
        regulated_bus=each["ireg"],
        base_mva=each["mbase"],
    )


def _lines(records: Records) -> Iterator[Branch]:
    for each in records["acline"] + records["sysswd"]:
        ends = (complex(each.get(f"g{end}", 0), each.get(f"b{end}", 0)) for end in "ij")
        first, second = (end + 0.5j * each.get("bpu", 0) for end in ends)
        yield Branch(
            ends=(each["ibus"], each["jbus"]),
            name=each.get("name", ""),
            is_on=bool(each["stat"]),
            impedance=complex(each["rpu"], each["xpu"]) if "rpu" in each else 0j,
            shunts=(first, second),
            ratings=(each["rate1"], each["rate2"], each["rate3"]),
        )


def _line_commutated(each: Record) -> DcLine:
    """The scheduled voltage is held `rcomp` ohms before the inverter."""
    volts, ahead, order = each["vschd"], each["rcomp"], each["setvl"]
    resistance = each["rdc"] - ahead if order >= 0 else -ahead  # to the end that has the order
    if each["mdc"] == 2:
        current = abs(order) / 1000
    else:
        root = math.sqrt(max(volts**2 + 4 * resistance * abs(order), 0.0))
        current = 2 * abs(order) / (volts + root or math.inf)
    received = current * (volts - ahead * current)
    sent = received + each["rdc"] * current**2
    ends = Terminal(each["ipr"]), Terminal(each["ipi"])
    share = 1 - received / sent if sent else 0.0
    return DcLine(ends, each["name"], bool(each["mdc"]), sent, (0.0, share), is_as_stored=True)


def _voltage_sourced(each: Record) -> DcLine:
    """One converter holds the DC voltage, and the other feeds its bus with `dcset` MW."""
    ordered, holding = (2, 1) if each["type1"] == 1 else (1, 2)
    fed, volts = each[f"dcset{ordered}"], abs(each[f"dcset{holding}"]) or math.inf
    current = abs(fed) / volts  # kA
    losses = each["rdc"] * current**2
    for k in (1, 2):
        losses += max(
            each[f"aloss{k}"] / 1000 + each[f"bloss{k}"] * current, each[f"minloss{k}"] / 1000
        )
    powers = {ordered: fed, holding: -fed - losses}
    sender, receiver = sorted(powers, key=powers.__getitem__)

    def terminal(k: int) -> Terminal:
        limits, setting = (each[f"minq{k}"], each[f"maxq{k}"]), each[f"acset{k}"]
        if each[f"mode{k}"] == 1:
            return Terminal(each[f"ibus{k}"], setting, 0.0, limits)
        q = powers[k] * np.tan(np.arccos(np.clip(setting, -1, 1)))
        return Terminal(each[f"ibus{k}"], None, float(q), limits)

    is_on = bool(each["mdc"] and each["type1"] and each["type2"])
    ends = terminal(sender), terminal(receiver)
    return DcLine(ends, each["name"], is_on, -powers[sender], (losses, 0.0))
