"""Hand CGMES, IIDM and UCTE files to pypowsybl, once they have passed our limits."""

import io
import logging
import tempfile
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.parsers import expat

from rpf_opt.errors import InputError
from rpf_opt.files.access import read_bytes
from rpf_opt.files.archives import unpacked_files
from rpf_opt.formats.matpower.matfile import MAX_UNPACKED
from rpf_opt.formats.network import Network
from rpf_opt.formats.powsybl.network import powsybl_network

_SINGLE = (".xiidm", ".iidm", ".jiidm", ".uct", ".ucte")
ENDINGS = (".zip", ".xml", *_SINGLE)
_SET_POINTS = (
    ":EnergyConsumer.p",
    ":RotatingMachine.p",
    "Injection.p",
    ":EnergySource.activePower",
)
_DEEPEST = 32  # elements within elements


def network_of_file(path: Path, limit: int) -> Network:
    ending = path.suffix.lower()
    if ending in _SINGLE and not path.is_dir():
        content = read_bytes(path, limit)
        if ending in (".xiidm", ".iidm"):
            _Scan(content)
        return powsybl_network(_load({".ucte": ".uct"}.get(ending, ending), content))
    scans = [_Scan(each) for each in unpacked_files(path, (".xml", ".xiidm"), limit, MAX_UNPACKED)]
    if profiles := [each for each in scans if each.root == "RDF"]:
        return _cgmes(profiles)
    if len(grids := [each for each in scans if each.root == "network"]) == 1:
        return powsybl_network(_load(".xiidm", grids[0].content))
    raise InputError("it holds no CGMES model: there is no .xml file with an rdf:RDF element")


def _cgmes(profiles: list["_Scan"]) -> Network:
    """With a topology profile, its nodes are the buses, under their own names and in its order."""
    if not any(each.has_set_points for each in profiles):  # the library would take them all for 0
        raise InputError("it has no powers of loads or generators; add the model's SSH profile")
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for k, each in enumerate(profiles):
            archive.writestr(f"profile_{k}.xml", each.content)
    nodes = [node for each in profiles for node in each.nodes]
    by_nodes = {"iidm.import.cgmes.import-node-breaker-as-bus-breaker": str(bool(nodes)).lower()}
    try:
        grid = _load(".zip", packed.getvalue(), by_nodes)
    except InputError as error:
        mend = "put all its profiles, with the boundary set, in one folder or zip"
        raise InputError(f"{error}; {mend}") from None
    return powsybl_network(grid, nodes)


def _load(ending: str, content: bytes, parameters: dict[str, str] | None = None) -> Any:
    """From a folder of our own, so that the library finds no other file beside it."""
    logging.disable(max(logging.WARNING, before := logging.root.manager.disable))
    try:
        import pypowsybl
    except ImportError:
        raise InputError(
            "this format needs the extra rpf-opt[formats]: pip install pypowsybl"
        ) from None
    finally:
        logging.disable(before)  # it speaks of its own extras when it is imported
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, f"case{ending}")).write_bytes(content)
        try:
            grid = pypowsybl.network.load(file, parameters)
            grid.apply_solved_tap_position_and_section_count_values()
        except pypowsybl.PyPowsyblError as error:
            raise InputError(f"pypowsybl cannot read it: {str(error)[:300]}") from None
    return grid


class _Scan:
    """Checks an XML file, and notes its root and its topological nodes. No entity is expanded."""

    def __init__(self, content: bytes) -> None:
        self.content, self.root, self.nodes, self._depth = content, "", list[str](), 0
        self.has_set_points = False
        parser = expat.ParserCreate()
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        try:
            parser.Parse(content, True)
        except (expat.ExpatError, LookupError) as error:
            raise InputError(f"an XML file in it is damaged ({error})") from None

    def _refuse_doctype(self, *_: Any) -> None:
        raise InputError("an XML file in it has a DOCTYPE, which could expand or fetch entities")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self.root, self._depth = self.root or tag.rpartition(":")[2], self._depth + 1
        if self._depth > _DEEPEST:
            raise InputError(f"its XML is nested deeper than the limit of {_DEEPEST}")
        self.has_set_points |= tag.endswith(_SET_POINTS)
        if self._depth == 2 and tag.endswith(":TopologicalNode"):
            self.nodes += _identities(attributes.values())

    def _end(self, tag: str) -> None:
        self._depth -= 1


def _identities(texts: Iterable[str]) -> list[str]:
    return [text.removeprefix("urn:uuid:").lstrip("#").removeprefix("_") for text in texts]
