"""A CGMES model's branches on the voltage bases of their buses.

powerio 0.11 gives a transformer's impedance on its windings' rated voltages, and a line's on its
first bus's. Where those differ from the buses' nominal voltages, its network is another grid.
"""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

Row = dict[str, Any]


def rated_voltages(folder: Path) -> dict[tuple[str, int], float]:
    """In kV, by transformer and winding. The library reads them, but does not pass them on."""
    found = {}
    for file in folder.iterdir():
        for _, element in ElementTree.iterparse(file):
            kind = element.tag.rpartition("}")[2]
            if kind == "PowerTransformerEnd":
                own = {child.tag.rpartition(".")[2]: child for child in element}
                if {"PowerTransformer", "endNumber", "ratedU"} <= own.keys():
                    unit = "".join(own["PowerTransformer"].attrib.values())
                    key = unit.removeprefix("urn:uuid:").lstrip("#").removeprefix("_")
                    found[key, int(own["endNumber"].text or "")] = float(own["ratedU"].text or "")
            if "." not in kind:  # an object, whose properties have been read
                element.clear()
    return found


def rebase(network: Row, rated: dict[tuple[str, int], float]) -> None:
    """MATPOWER has the impedance behind the ratio, on the base of the to bus."""
    kv = {bus["id"]: bus["base_kv"] for bus in network["buses"]}
    changers = (network.get("detailed_connectivity") or {}).get("tap_changers", [])
    on_second = {each["transformer"]["local_id"] for each in changers if each["winding"] == 2}
    for branch in network["branches"]:
        first, second, name = kv[branch["from"]], kv[branch["to"]], branch.get("uid")
        if not (first and second):
            continue
        if {(name, 1), (name, 2)} <= rated.keys():
            is_stepped = name in on_second
            scale = (
                rated[name, 1] / first / branch["tap"] if is_stepped else rated[name, 2] / second
            )
        elif first != second and not branch["tap"]:
            scale, branch["tap"] = first / second, second / first
        else:
            continue
        branch |= {key: branch[key] * scale**2 for key in "rx"} | {"b": branch["b"] / scale**2}
        if charging := branch.get("charging"):
            charging |= {key: value / scale**2 for key, value in charging.items()}
