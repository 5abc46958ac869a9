"""Read PowerModels' `.json`, and PowerWorld's and PSLF's files, through the library powerio."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing
from rpf_opt.files.access import read_bytes, read_text
from rpf_opt.formats.network import (
    CONSTANT_POWER_PART,
    Branch,
    Bus,
    DcLine,
    Generator,
    Network,
    Terminal,
    star_impedances,
)
from rpf_opt.grid import columns as c

SUFFIXES = (".json", ".aux", ".epc", ".pwb")
Row = dict[str, Any]
_BUS_TYPES = {"PQ": c.PQ, "PV": c.PV, "REF": c.REF, "ISOLATED": c.ISOLATED}
_CAPABILITY_KEYS = ("pc1", "pc2", "qc1min", "qc1max", "qc2min", "qc2max")
_ZIP_PARTS = ("constant_impedance", "constant_current", "constant_power")


def powerio_network(path: Path, limit: int) -> Network:
    """Read a file. The library gets only its content, so that it can open no other file."""
    try:
        import powerio
    except ImportError:
        raise InputError(
            "this format needs the extra rpf-opt[formats]: pip install powerio"
        ) from None
    suffix = path.suffix.lower()
    content = read_bytes(path, limit) if suffix == ".pwb" else read_text(path, limit).encode()
    remarks: list[str] = []
    if suffix == ".json":
        content, remarks = _prepared_power_models(content)
    try:
        module = powerio.parse(content, name=f"case{suffix}")
        grid = getattr(module.value, "network", module.value)
        if not isinstance(grid, powerio.BalancedNetwork):
            raise InputError(f"it holds a {type(grid).__name__}, not one balanced grid")
        serialized = json.loads(powerio.serialize(powerio.PioModule.from_value(grid)).text or "")
        network = _network(serialized["value"]["data"])
    except (powerio.PowerIOError, ValueError, SyntaxError) as error:
        raise InputError(str(error)) from None
    except KeyError as error:
        raise InputError(f"an element lacks {error}, or is at that unknown bus") from None
    for diagnostic in module.diagnostics:
        if diagnostic.severity in ("warning", "error"):
            remark = re.sub(r": (retained|preserved) only in.*", "", diagnostic.message)
            network.lesser_remarks.append(remark)
    network.remarks += remarks
    return network


def _prepared_power_models(content: bytes) -> tuple[bytes, list[str]]:
    """Take the grid out of a benchmark's sample, and name the limits that powerio drops."""
    try:
        data = json.loads(content)
    except (ValueError, RecursionError):
        return content, []  # powerio then says what is wrong with it
    if not isinstance(data, dict):
        return content, []
    if (
        "baseMVA" not in data
        and isinstance(data.get("network"), dict)
        and "baseMVA" in data["network"]
    ):
        data = data["network"]
        content = json.dumps(data).encode()
    branches = data.get("branch")
    rows = branches.items() if isinstance(branches, dict) else ()
    if limited := [key for key, row in rows if isinstance(row, dict) and row.get("c_rating_a")]:
        remark = f"the current limit c_rating_a of branch {listing(limited, 3)} is left out"
        return content, [f"{remark}; give it as rate_a"]
    return content, []


def _numbers(row: Row, *keys: str) -> Any:
    """Return these entries as floats, with 0 for a missing one. JSON has infinities as text."""
    return tuple(float(row.get(key) or 0.0) for key in keys)


def _in_service(data: Row, table: str) -> list[Row]:
    return [row for row in data.get(table) or [] if row["in_service"]]


def _network(data: Row) -> Network:
    network = Network(data["base_mva"])
    for row in data["buses"]:
        network.buses[row["id"]] = Bus(
            row.get("name") or "",
            row["base_kv"],
            _BUS_TYPES[row["kind"]],
            *_numbers(row, "vm", "va", "vmin", "vmax", "area", "zone"),
        )
    _add_loads_and_shunts(data, network)
    for row in _in_service(data, "static_var_compensators"):
        network.left_out.append(f"the SVC at bus {row['bus']}")
    network.branches += map(_branch, data.get("branches") or [])
    for row in data.get("switches") or []:
        network.branches.append(Branch((row["from"], row["to"]), "", row["closed"], 0j))
    for row in _in_service(data, "transformers_3w"):
        _add_three_winding_transformer(row, network)
    # In PowerModels, a generator holds its voltage even if its reactive limits are equal.
    always_regulates = data.get("source_format") == "powermodels-json"
    for row in data.get("generators") or []:
        network.generators.append(_generator(row, always_regulates))
    network.dc_lines += map(_dc_line, data.get("hvdc") or [])
    return network


def _add_loads_and_shunts(data: Row, network: Network) -> None:
    for row in _in_service(data, "shunts"):
        network.buses[row["bus"]].shunt += complex(row["g"], row["b"])
        control = row.get("control") or {}
        if control.get("mode", "locked") != "locked":
            network.switched_shunt_buses.append(row["bus"])
    for row in _in_service(data, "loads"):
        model = row.get("voltage_model") or {}
        parts = [0, 0, complex(row["p"], row["q"])]
        if model.get("kind") == "zip":
            parts = [complex(model[f"p_{part}"], model[f"q_{part}"]) for part in _ZIP_PARTS]
        network.buses[row["bus"]].load += parts
    storage = _in_service(data, "storage")
    for row in storage:
        network.buses[row["bus"]].load[CONSTANT_POWER_PART] += complex(row["ps"], row["qs"])
    if storage:
        buses = listing(row["bus"] for row in storage)
        network.remarks.append(f"the storage at bus {buses} is read as a constant load")


def _add_three_winding_transformer(row: Row, network: Network) -> None:
    star = Bus(row.get("name") or "", vm=row["star_vm"], va=row["star_va"])
    star.shunt = network.base_mva * complex(row["mag_g"], row["mag_b"])
    impedances = star_impedances([complex(pair["r"], pair["x"]) for pair in row["z"]])
    windings = []
    for winding, z in zip(row["windings"], impedances, strict=True):
        as_branch = {"from": winding["bus"], "to": 0, "in_service": True, "r": z.real, "x": z.imag}
        windings.append(_branch(winding | as_branch))
    network.add_three_winding_transformer(star, windings)


def _branch(row: Row) -> Branch:
    r, x, b, tap, shift = _numbers(row, "r", "x", "b", "tap", "shift")
    charging = row.get("charging") or {"b_fr": b / 2, "b_to": b / 2}
    g_from, b_from, g_to, b_to = _numbers(charging, "g_fr", "b_fr", "g_to", "b_to")
    control = row.get("control") or {}
    return Branch(
        ends=(row["from"], row["to"]),
        name=row.get("name") or "",
        in_service=row["in_service"],
        impedance=complex(r, x),
        shunts=(complex(g_from, b_from), complex(g_to, b_to)),
        ratings=_numbers(row, "rate_a", "rate_b", "rate_c"),
        tap=tap,
        shift=shift,
        angle_limits=_numbers(row, "angmin", "angmax"),
        has_automatic_tap=bool(control.get("enabled")),
    )


def _generator(row: Row, always_regulates: bool) -> Generator:
    q_limits = _numbers(row, "qmin", "qmax")
    vm, base = _numbers(row, "vg", "mbase")
    can_regulate = always_regulates or np.ptp(q_limits) > 0
    regulates = row.get("voltage_regulation_on", True) and can_regulate
    return Generator(
        bus=row["bus"],
        name=row.get("name") or "",
        in_service=row["in_service"],
        power=complex(*_numbers(row, "pg", "qg")),
        p_limits=_numbers(row, "pmin", "pmax"),
        q_limits=q_limits,
        vm=vm if regulates else None,
        regulated_bus=row.get("regulated_bus") or 0,
        base_mva=base,
        capability_curve=_numbers(row.get("caps", {}), *_CAPABILITY_KEYS),
        cost=_cost(row),
    )


def _terminal(row: Row, bus: int, end: str) -> Terminal:
    vm, q = _numbers(row, f"v{end}", f"q{end}")
    return Terminal(bus, vm, q, _numbers(row, f"qmin{end}", f"qmax{end}"))


def _dc_line(row: Row) -> DcLine:
    ends = _terminal(row, row["from"], "f"), _terminal(row, row["to"], "t")
    p_from, p_to = _numbers(row, "pf", "pt")
    losses = _numbers(row, "loss0", "loss1")
    if not any(losses) and p_from * p_to > 0:
        # Some formats have no loss model, so take the loss fraction from the two stored powers.
        losses = 0.0, 1 - min(abs(p_to / p_from), abs(p_from / p_to))
    return DcLine(
        ends=ends,
        name=row.get("name") or "",
        in_service=row["in_service"],
        p_from=p_from,
        losses=losses,
        p_limits=_numbers(row, "pmin", "pmax"),
        cost=_cost(row),
    )


def _cost(row: Row) -> tuple[float, ...]:
    """Return the element's row of MATPOWER's gencost, which is empty if it has no cost."""
    cost = row.get("cost")
    if not cost:
        return ()
    startup, shutdown, count = _numbers(cost, "startup", "shutdown", "ncost")
    return cost.get("model", c.POLYNOMIAL), startup, shutdown, count, *cost["coeffs"]
