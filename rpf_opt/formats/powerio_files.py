"""PowerModels' `.json`, and PowerWorld's and PSLF's files, through the library powerio."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing
from rpf_opt.files.access import read_bytes, read_text
from rpf_opt.formats.network import (
    Branch,
    Bus,
    DcLine,
    Generator,
    Network,
    Terminal,
    star_impedances,
)
from rpf_opt.grid import columns as c

ENDINGS = (".json", ".aux", ".epc", ".pwb")
Row = dict[str, Any]
_KINDS = {"PQ": c.PQ, "PV": c.PV, "REF": c.REF, "ISOLATED": c.ISOLATED}
_CURVE = ("pc1", "pc2", "qc1min", "qc1max", "qc2min", "qc2max")
_ZIP = ("constant_impedance", "constant_current", "constant_power")


def powerio_network(path: Path, limit: int) -> Network:
    """From memory, so that the library opens no other file."""
    try:
        import powerio
    except ImportError:
        raise InputError(
            "this format needs the extra rpf-opt[formats]: pip install powerio"
        ) from None
    ending = path.suffix.lower()
    content = read_bytes(path, limit) if ending == ".pwb" else read_text(path, limit).encode()
    try:
        module = powerio.parse(content, name=f"case{ending}")
        grid = getattr(module.value, "network", module.value)
        if not isinstance(grid, powerio.BalancedNetwork):
            raise InputError(f"it holds a {type(grid).__name__}, not one balanced grid")
        plain = json.loads(powerio.serialize(powerio.PioModule.from_value(grid)).text or "")
        network = _network(plain["value"]["data"])
    except (powerio.PowerIOError, ValueError, SyntaxError) as error:
        raise InputError(str(error)) from None
    except KeyError as error:
        raise InputError(f"an element lacks {error}, or is at that unknown bus") from None
    said = (each.message for each in module.diagnostics if each.severity in ("warning", "error"))
    network.remarks += [re.sub(r": (retained|preserved) only in.*", "", each) for each in said]
    return network


def _numbers(row: Row, *keys: str) -> Any:
    """JSON has infinite limits as text."""
    return tuple(float(row.get(key) or 0.0) for key in keys)


def _network(data: Row) -> Network:
    network = Network(data["base_mva"])

    def live(table: str) -> list[Row]:
        return [each for each in data.get(table) or [] if each["in_service"]]

    for e in data["buses"]:
        own = _numbers(e, "vm", "va", "vmin", "vmax", "area", "zone")
        network.buses[e["id"]] = Bus(e.get("name") or "", e["base_kv"], _KINDS[e["kind"]], *own)
    for e in live("shunts"):
        network.buses[e["bus"]].shunt += complex(e["g"], e["b"])
        network.switched += [e["bus"]] * (
            (e.get("control") or {}).get("mode", "locked") != "locked"
        )
    for e in live("loads"):
        model, parts = e.get("voltage_model") or {}, [0, 0, complex(e["p"], e["q"])]
        if model.get("kind") == "zip":
            parts = [complex(model[f"p_{part}"], model[f"q_{part}"]) for part in _ZIP]
        network.buses[e["bus"]].load += parts
    for e in (stores := live("storage")):
        network.buses[e["bus"]].load[2] += complex(e["ps"], e["qs"])
    if stores:
        network.remarks.append(f"the storage at bus {listing(e['bus'] for e in stores)} is a load")
    network.left_out += [f"the SVC at bus {e['bus']}" for e in live("static_var_compensators")]
    network.branches += map(_branch, data.get("branches") or [])
    for e in data.get("switches") or []:
        network.branches.append(Branch((e["from"], e["to"]), "", e["closed"], 0j))
    for e in live("transformers_3w"):
        star = Bus(e.get("name") or "", vm=e["star_vm"], va=e["star_va"])
        star.shunt = network.base_mva * complex(e["mag_g"], e["mag_b"])
        impedances = star_impedances([complex(z["r"], z["x"]) for z in e["z"]])
        windings = [
            _branch(w | {"from": w["bus"], "to": 0, "in_service": True, "r": z.real, "x": z.imag})
            for w, z in zip(e["windings"], impedances, strict=True)
        ]
        network.add_transformer(star, windings)
    holds_anyway = data.get("source_format") == "powermodels-json"  # even without a range of Q
    network.generators += [_generator(e, holds_anyway) for e in data.get("generators") or []]
    network.dc_lines += map(_dc_line, data.get("hvdc") or [])
    return network


def _branch(e: Row) -> Branch:
    r, x, b, tap, shift = _numbers(e, "r", "x", "b", "tap", "shift")
    own = e.get("charging") or {"b_fr": b / 2, "b_to": b / 2}
    shunts = complex(*_numbers(own, "g_fr", "b_fr")), complex(*_numbers(own, "g_to", "b_to"))
    head = (e["from"], e["to"]), e.get("name") or "", e["in_service"], complex(r, x), shunts
    ratings, angles = _numbers(e, "rate_a", "rate_b", "rate_c"), _numbers(e, "angmin", "angmax")
    return Branch(*head, ratings, tap, shift, angles, bool((e.get("control") or {}).get("enabled")))


def _generator(e: Row, holds_anyway: bool) -> Generator:
    q_limits, (vm, base) = _numbers(e, "qmin", "qmax"), _numbers(e, "vg", "mbase")
    holds = e.get("voltage_regulation_on", True) and (holds_anyway or np.ptp(q_limits) > 0)
    return Generator(
        bus=e["bus"],
        name=e.get("name") or "",
        is_on=e["in_service"],
        power=complex(*_numbers(e, "pg", "qg")),
        p_limits=_numbers(e, "pmin", "pmax"),
        q_limits=q_limits,
        vm=vm if holds else None,
        regulated_bus=e.get("regulated_bus") or 0,
        base_mva=base,
        curve=_numbers(e.get("caps", {}), *_CURVE),
        cost=_cost(e),
    )


def _dc_line(e: Row) -> DcLine:
    first, second = (
        Terminal(
            e[bus], *_numbers(e, f"v{end}", f"q{end}"), _numbers(e, f"qmin{end}", f"qmax{end}")
        )  # type: ignore[call-arg]
        for bus, end in (("from", "f"), ("to", "t"))
    )
    (sent, received), losses = _numbers(e, "pf", "pt"), _numbers(e, "loss0", "loss1")
    if not any(losses) and sent * received > 0:  # some formats have no law for the losses
        losses = 0.0, 1 - min(abs(received / sent), abs(sent / received))
    head = (first, second), e.get("name") or "", e["in_service"]
    return DcLine(*head, sent, losses, _numbers(e, "pmin", "pmax"), _cost(e))


def _cost(e: Row) -> tuple[float, ...]:
    if not (cost := e.get("cost")):
        return ()
    head = _numbers(cost, "startup", "shutdown", "ncost")
    return cost.get("model", c.POLYNOMIAL), *head, *cost["coeffs"]
