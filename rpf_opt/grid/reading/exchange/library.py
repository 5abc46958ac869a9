"""Hand a file to powerio, within our limits, and take its network as plain data."""

import json
import re
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from rpf_opt.errors import InputError
from rpf_opt.files.access import read_bytes, read_text
from rpf_opt.files.archives import unpacked_files
from rpf_opt.grid.reading.exchange.cgmes import rated_voltages, rebase
from rpf_opt.grid.reading.matfile import MAX_UNPACKED

TEXTS = (".raw", ".rawx", ".json", ".jiidm", ".uct", ".aux", ".epc")
ENDINGS = (*TEXTS, ".zip", ".xml", ".xiidm", ".pwb")
_SHOWN = 3  # of the library's remarks of one kind
_PSSE_HEADER = re.compile(r"^(?!@!)[ \t]*(\S[^/\n]*)/?(.*)", re.MULTILINE)


class Parsed(NamedTuple):
    network: dict[str, Any]  # in powerio's own JSON form
    joined: dict[int, int]  # a bus behind a closed switch, and the one that stands for it
    bus_names: dict[int, str]  # of those too
    remarks: list[str]


def parse(path: Path, limit: int) -> Parsed:
    try:
        import powerio
    except ImportError:
        raise InputError(
            f"{path}: this format needs the extra rpf-opt[formats]: pip install powerio"
        ) from None

    def plain(network: Any) -> dict[str, Any]:
        return json.loads(powerio.serialize(powerio.PioModule.from_value(network)).text or "")[
            "value"
        ]["data"]

    try:
        module, rated = _module(powerio, path, limit)
        network = getattr(module.value, "network", module.value)
        if not isinstance(network, powerio.BalancedNetwork):
            raise InputError(f"{path}: holds a {type(network).__name__}, not one balanced grid")
        merge = network.merge_buses(closed_switches=True, zero_impedance="exact")
        whole = plain(network)
        merged = plain(merge.network) if merge.merged_buses else whole
    except InputError:
        raise
    except (powerio.PowerIOError, ValueError, SyntaxError) as error:
        is_partial = "CGMES" in str(error) and "references missing" in str(error)
        mend = "; put all its profiles, with the boundary set, in one folder or zip" * is_partial
        raise InputError(f"{path}: {error}{mend}") from None
    merged.setdefault("detailed_connectivity", whole.get("detailed_connectivity"))
    if merged.get("source_format") == "cgmes":
        rebase(merged, rated)
    names = {bus["id"]: bus.get("name") or "" for bus in whole["buses"]}
    remarks = _remarks([*module.diagnostics, *merge.diagnostics])
    return Parsed(merged, dict(merge.merged_buses), names, remarks)


def _module(powerio: Any, path: Path, limit: int) -> tuple[Any, dict[tuple[str, int], float]]:
    """From memory or from a folder of our own, so that the library opens no other file.

    Beside the library's module, it returns the rated voltages of CGMES transformers.
    """
    ending = path.suffix.lower()
    if path.is_dir() or ending == ".zip" or (ending == ".xml" and _is_cgmes(path, limit)):
        with tempfile.TemporaryDirectory() as folder:
            profiles = unpacked_files(path, ".xml", limit, MAX_UNPACKED)
            for k, content in enumerate(profiles):
                Path(folder, f"profile_{k}.xml").write_bytes(content)
            if not any(Path(folder).iterdir()):
                raise InputError(f"{path}: holds no .xml files of a CGMES model")
            return powerio.parse(folder, format="cgmes"), rated_voltages(Path(folder))
    if ending not in TEXTS:
        return powerio.parse(read_bytes(path, limit), name=f"case{ending}"), {}
    text = read_text(path, limit)
    if ending == ".raw":
        _require_revision(path, text)
    return powerio.parse(text.encode(), name=f"case{ending}"), {}


def _is_cgmes(path: Path, limit: int) -> bool:
    return b"rdf:RDF" in read_bytes(path, limit)[:10_000]


def _require_revision(path: Path, text: str) -> None:
    """The library takes a file that states none for revision 33, and misreads its columns."""
    header = _PSSE_HEADER.search(text)
    fields = header[1].replace(",", " ").split() if header else []
    stated = fields[2] if len(fields) > 2 else ""
    if not stated and header and (mentioned := re.search(r"PSS\S*?E?[- ](\d\d)", header[2])):
        stated = mentioned[1]
    if not re.fullmatch(r"3[2-5](\.0*)?", stated):
        what = f"is of PSS/E revision {stated[:8]}" if stated else "states no PSS/E revision"
        raise InputError(
            f"{path}: its first line {what}, and only 32 to 35 can be read; save it as one of "
            "those, or convert it with MATPOWER's psse2mpc"
        )


def _remarks(diagnostics: list[Any]) -> list[str]:
    by_code = defaultdict(list)
    for each in diagnostics:
        if each.severity in ("warning", "error"):
            by_code[each.code].append(re.sub(r": (retained|preserved) only in.*", "", each.message))
    remarks = []
    for code, messages in by_code.items():
        # Each section that is left out may change the answer, so none goes unnamed.
        shown = messages if "SECTION" in code else messages[:_SHOWN]
        rest = len(messages) - len(shown)
        remarks.append("; ".join(shown) + f"; and {rest} more like these" * bool(rest))
    return remarks
