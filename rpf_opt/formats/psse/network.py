"""Build a `Network` from a PSS/E file's records."""

import math
from collections.abc import Iterator

import numpy as np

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
from rpf_opt.formats.psse.records import DEFAULT_VM_MAX, DEFAULT_VM_MIN, Record, Records
from rpf_opt.formats.psse.transformers import add_transformers
from rpf_opt.grid import columns as c

_BUS_FIELDS = ("ibus", "jbus", "kbus", "ipr", "ipi", "ibus1", "ibus2")
_SECTIONS_WITH_BUSES = (
    *("load", "fixshunt", "swshunt", "generator", "acline", "sysswd", "transformer"),
    *("twotermdc", "vscdc"),
)
# For each section that we do not model: what it holds, and a field that is 0 when that is off.
_LEFT_OUT = {
    "ntermdc": ("multi-terminal DC line", "mdc"),
    "facts": ("FACTS device", "mode"),
    "gne": ("GNE device", "name"),
    "indmach": ("induction machine", "stat"),
}

_DEFAULT_BASE_MVA = 100.0

# PSS/E's codes for control modes.
_WMOD_Q_LIMITS_BY_POWER_FACTOR = 2
_WMOD_FIXED_Q_BY_POWER_FACTOR = 3
_MDC_CURRENT_CONTROL = 2
_TYPE_DC_VOLTAGE_CONTROL = 1
_MODE_AC_VOLTAGE_CONTROL = 1


def psse_network(records: Records) -> Network:
    if not records["bus"]:
        raise InputError("it has no bus data")
    header = records["caseid"][0] if records["caseid"] else {"sbase": _DEFAULT_BASE_MVA}
    network = Network(header["sbase"])
    if not records["caseid"]:
        network.remarks.append("it has no caseid, so its base is taken as PSS/E's default, 100 MVA")
    _add_buses(records, network)
    _require_known_buses(records, network)
    for section, (what, status) in _LEFT_OUT.items():
        names = [
            record.get("name") or record["ibus"] for record in records[section] if record[status]
        ]
        if names:
            network.left_out.append(f"{what} {listing(names, 3)}")
    _add_loads_and_shunts(records, network)
    for record in records["generator"]:
        network.generators.append(_generator(record, network.buses[record["ibus"]].kind == c.REF))
    network.branches += _lines_and_switches(records)
    line_count = len(network.branches)
    add_transformers(records, network)
    _choose_kind_of_ratings(header, network, line_count)
    network.dc_lines += map(_lcc_line, records["twotermdc"])
    network.dc_lines += (_vsc_line(record, network) for record in records["vscdc"])
    return network


def _choose_kind_of_ratings(header: Record, network: Network, line_count: int) -> None:
    """NXFRAT for the lines and XFRRAT for the transformers are above 0 if ratings are currents."""
    groups = {"nxfrat": network.branches[:line_count], "xfrrat": network.branches[line_count:]}
    are_currents = [
        float(header.get(flag) or 0) > 0
        for flag, branches in groups.items()
        if any(branch.ratings[0] for branch in branches)
    ]
    network.ratings_are_currents = any(are_currents[:1])
    if len(set(are_currents)) > 1:
        kind = "currents" if are_currents[0] else "apparent powers"
        network.lesser_remarks.append(
            f"the transformers' ratings are taken as {kind}, like the lines', since a case has one "
            "kind of rating"
        )


def _add_buses(records: Records, network: Network) -> None:
    for record in records["bus"]:
        number = abs(record["ibus"])
        if number in network.buses:
            raise InputError(f"line {record['line']}: bus {number} is there twice")
        if record["ide"] not in (c.PQ, c.PV, c.REF, c.ISOLATED):
            raise InputError(
                f"line {record['line']}: bus {number} has the type {record['ide']}, not 1 to 4"
            )
        bus = Bus(
            name=record["name"],
            base_kv=record["baskv"],
            kind=record["ide"],
            vm=record["vm"],
            va=record["va"],
            vm_min=record.get("nvlo", DEFAULT_VM_MIN),
            vm_max=record.get("nvhi", DEFAULT_VM_MAX),
            area=record["area"],
            zone=record["zone"],
        )
        bus.shunt += complex(record.get("gl", 0.0), record.get("bl", 0.0))  # up to revision 30
        network.buses[number] = bus


def _require_known_buses(records: Records, network: Network) -> None:
    """Also drop the minus sign from bus numbers, where it only marks the metered end."""
    for section in _SECTIONS_WITH_BUSES:
        for record in records[section]:
            for key in _BUS_FIELDS:
                if key not in record:
                    continue
                number = record[key] = abs(record[key])
                is_absent_winding = key == "kbus" and number == 0
                if number not in network.buses and not is_absent_winding:
                    raise InputError(
                        f"line {record['line']}: this {section} is at unknown bus {number}"
                    )


def _add_loads_and_shunts(records: Records, network: Network) -> None:
    for load in records["load"]:
        if not load["stat"]:
            continue
        bus = network.buses[load["ibus"]]
        bus.load += [
            complex(load["yp"], -load["yq"]),  # YQ is negative for an inductive load
            complex(load["ip"], load["iq"]),
            complex(load["pl"], load["ql"]),
        ]
        if load["dgenm"]:  # its distributed generation is switched on
            bus.load[CONSTANT_POWER_PART] -= complex(load["dgenp"], load["dgenq"])
            bus.generation += load["dgenp"]
    for shunt in records["fixshunt"]:
        if shunt["stat"]:
            network.buses[shunt["ibus"]].shunt += complex(shunt["gl"], shunt["bl"])
    for shunt in records["swshunt"]:
        if shunt.get("stat", 1):
            network.buses[shunt["ibus"]].shunt += 1j * shunt["binit"]
            if shunt["modsw"]:
                network.switched_shunt_buses.append(shunt["ibus"])


def _generator(record: Record, is_swing: bool) -> Generator:
    """A swing machine holds its voltage whatever its reactive limits are."""
    q = record["qg"]
    q_min, q_max = record["qb"], record["qt"]
    power_factor = record["wpf"]  # of a wind plant
    if 0 < abs(power_factor) <= 1:
        wind_q = abs(record["pg"] * math.tan(math.acos(abs(power_factor))))
        if record["wmod"] == _WMOD_Q_LIMITS_BY_POWER_FACTOR:
            q_min, q_max = -wind_q, wind_q
        elif record["wmod"] == _WMOD_FIXED_Q_BY_POWER_FACTOR:
            q = q_min = q_max = math.copysign(wind_q, power_factor)
    return Generator(
        bus=record["ibus"],
        name=record["machid"],
        in_service=bool(record["stat"]),
        power=complex(record["pg"], q),
        p_limits=(record["pb"], record["pt"]),
        q_limits=(q_min, q_max),
        vm=record["vs"] if q_min != q_max or is_swing else None,
        regulated_bus=record["ireg"],
        base_mva=record["mbase"],
        is_swing=is_swing,
    )


def _lines_and_switches(records: Records) -> Iterator[Branch]:
    for record in records["acline"] + records["sysswd"]:
        half_charging = 0.5j * record.get("bpu", 0)
        from_shunt = complex(record.get("gi", 0), record.get("bi", 0)) + half_charging
        to_shunt = complex(record.get("gj", 0), record.get("bj", 0)) + half_charging
        is_line = "rpu" in record
        yield Branch(
            ends=(record["ibus"], record["jbus"]),
            name=record.get("name", ""),
            in_service=bool(record["stat"]),
            impedance=complex(record["rpu"], record["xpu"]) if is_line else 0j,
            shunts=(from_shunt, to_shunt),
            ratings=(record["rate1"], record["rate2"], record["rate3"]),
        )


def _lcc_line(record: Record) -> DcLine:
    """Convert a two-terminal DC line with line-commutated converters.

    The scheduled voltage is held at a point RCOMP ohms before the inverter. SETVL orders a current
    in A, or a power in MW: at the rectifier if it is positive, and at the inverter if negative.
    """
    kv = record["vschd"]
    r_compounding = record["rcomp"]
    order = record["setvl"]
    if record["mdc"] == _MDC_CURRENT_CONTROL:
        current_ka = abs(order) / 1000
    else:
        # Solve |order| = current * (kv + resistance * current), where the resistance lies between
        # the point of scheduled voltage and the end that has the order.
        resistance = record["rdc"] - r_compounding if order >= 0 else -r_compounding
        denominator = kv + math.sqrt(max(kv**2 + 4 * resistance * abs(order), 0.0))
        current_ka = 2 * abs(order) / denominator if denominator else 0.0
    received = current_ka * (kv - r_compounding * current_ka)
    sent = received + record["rdc"] * current_ka**2
    loss_fraction = 1 - received / sent if sent else 0.0
    return DcLine(
        ends=(Terminal(record["ipr"]), Terminal(record["ipi"])),
        name=record["name"],
        in_service=bool(record["mdc"]),
        p_from=sent,
        losses=(0.0, loss_fraction),
        holds_stored_voltages=True,
    )


def _vsc_line(record: Record, network: Network) -> DcLine:
    """Convert a DC line with voltage-source converters, which are numbered 1 and 2.

    One converter holds the DC voltage at its DCSET in kV. The other feeds its DCSET in MW into
    its AC bus.
    """
    voltage_end, power_end = (1, 2) if record["type1"] == _TYPE_DC_VOLTAGE_CONTROL else (2, 1)
    power = record[f"dcset{power_end}"]
    kv = abs(record[f"dcset{voltage_end}"])
    current_ka = abs(power) / kv if kv else 0.0
    losses = record["rdc"] * current_ka**2
    for k in (1, 2):
        # ALOSS and MINLOSS are in kW, and BLOSS is in kW per A.
        converter_loss = record[f"aloss{k}"] / 1000 + record[f"bloss{k}"] * current_ka
        losses += max(converter_loss, record[f"minloss{k}"] / 1000)
    injections = {power_end: power, voltage_end: -power - losses}
    sender, receiver = sorted(injections, key=lambda k: injections[k])

    def terminal(k: int) -> Terminal:
        q_limits = record[f"minq{k}"], record[f"maxq{k}"]
        set_point = record[f"acset{k}"]  # a voltage or a power factor, depending on the mode
        if record[f"mode{k}"] == _MODE_AC_VOLTAGE_CONTROL:
            bus = record[f"ibus{k}"]
            is_remote = record[f"vsreg{k}"] not in (0, bus)
            vm = network.buses[bus].vm if is_remote else set_point
            return Terminal(bus, vm, 0.0, q_limits, is_remote)
        q = injections[k] * np.tan(np.arccos(np.clip(set_point, -1, 1)))
        return Terminal(record[f"ibus{k}"], None, float(q), q_limits)

    return DcLine(
        ends=(terminal(sender), terminal(receiver)),
        name=record["name"],
        in_service=bool(record["mdc"] and record["type1"] and record["type2"]),
        p_from=-injections[sender],
        losses=(losses, 0.0),
    )
