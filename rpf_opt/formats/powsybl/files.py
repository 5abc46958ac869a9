"""Check CGMES, IIDM and UCTE files against our limits on size and nesting, and load them."""

import io
import logging
import tempfile
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.parsers import expat

from rpf_opt.errors import InputError
from rpf_opt.files.access import read_bytes
from rpf_opt.files.archives import unpacked_files
from rpf_opt.formats.matpower.matfile import MAX_UNPACKED
from rpf_opt.formats.network import Network
from rpf_opt.formats.powsybl.network import powsybl_network

_SINGLE_FILE_SUFFIXES = (".xiidm", ".iidm", ".jiidm", ".uct", ".ucte")
SUFFIXES = (".zip", ".xml", *_SINGLE_FILE_SUFFIXES)
# The endings of the CGMES tags that give a load's or a generator's active power.
_SET_POINT_TAGS = (
    ":EnergyConsumer.p",
    ":RotatingMachine.p",
    "Injection.p",
    ":EnergySource.activePower",
)
# With fewer of the topology's nodes connected, the switches' own positions are tried as well.
_LEAST_CONNECTED_SHARE = 0.5
_MAX_XML_DEPTH = 32  # nested elements; the same limit as for brackets in a MATPOWER file


def network_of_file(path: Path, limit: int, check: bool) -> Network:
    """Read a file, a zip archive or a folder. `limit` is a file's largest size in bytes."""
    suffix = path.suffix.lower()
    if suffix in _SINGLE_FILE_SUFFIXES and not path.is_dir():
        content = read_bytes(path, limit)
        if suffix in (".xiidm", ".iidm"):
            _CheckedXml(content)
        return powsybl_network(_load(".uct" if suffix == ".ucte" else suffix, content), check)
    contents = unpacked_files(path, (".xml", ".xiidm"), limit, MAX_UNPACKED)
    files = [_CheckedXml(content) for content in contents]
    profiles = [file for file in files if file.root == "RDF"]
    if profiles:
        return _cgmes(profiles, check)
    iidm_files = [file for file in files if file.root == "network"]
    if len(iidm_files) == 1:
        return powsybl_network(_load(".xiidm", iidm_files[0].content), check)
    raise InputError("it holds no CGMES model: there is no .xml file with an rdf:RDF element")


def _cgmes(profiles: list["_CheckedXml"], check: bool) -> Network:
    """Load a CGMES model. If it has a topology profile, that gives the buses' names and order."""
    if not any(profile.has_set_points for profile in profiles):
        # pypowsybl would silently take every power for 0.
        raise InputError("it has no powers of loads or generators; add the model's SSH profile")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for k, profile in enumerate(profiles):
            archive.writestr(f"profile_{k}.xml", profile.content)
    nodes = [node for profile in profiles for node in profile.nodes]
    try:
        grid = _load_cgmes(packed.getvalue(), node_count=len(set(nodes)))
    except InputError as error:
        advice = "put all its profiles, with the boundary set, in one folder or zip"
        raise InputError(f"{error}; {advice}") from None
    return powsybl_network(grid, check, nodes)


def _load_cgmes(content: bytes, node_count: int) -> Any:
    """Take the topology profile's nodes as the buses, unless that loses much of the grid.

    The operators' models are read as one, since a merged model may have one topology for all.
    """

    def load(by_topology: bool) -> Any:
        parameters = {
            "iidm.import.cgmes.cgm-with-subnetworks": "false",
            "iidm.import.cgmes.import-node-breaker-as-bus-breaker": str(by_topology).lower(),
        }
        return _load(".zip", content, parameters)

    grid = load(by_topology=node_count > 0)
    if _connected_buses(grid) >= _LEAST_CONNECTED_SHARE * node_count:
        return grid
    with suppress(InputError):
        return max(grid, load(by_topology=False), key=_connected_buses)
    return grid


def _connected_buses(grid: Any) -> int:
    """The size of the largest connected part."""
    return int((grid.get_buses().connected_component == 0).sum())


def _load(suffix: str, content: bytes, parameters: dict[str, str] | None = None) -> Any:
    """Load a copy in an empty folder, so that pypowsybl finds no other file beside it."""
    # On import, pypowsybl logs warnings about its own optional dependencies.
    disabled_level = logging.root.manager.disable
    logging.disable(max(logging.WARNING, disabled_level))
    try:
        import pypowsybl
    except ImportError:
        raise InputError(
            "this format needs the extra rpf-opt[formats]: pip install pypowsybl"
        ) from None
    finally:
        logging.disable(disabled_level)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"case{suffix}")
        file.write_bytes(content)
        try:
            grid = pypowsybl.network.load(file, parameters)
            grid.apply_solved_tap_position_and_section_count_values()
        except pypowsybl.PyPowsyblError as error:
            raise InputError(f"pypowsybl cannot read it: {str(error)[:300]}") from None
    return grid


class _CheckedXml:
    """An XML file that passed our checks, with its root tag and the ids of its topological nodes.

    No entity is expanded.
    """

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.root = ""
        self.nodes: list[str] = []
        self._depth = 0
        self.has_set_points = False
        parser = expat.ParserCreate()
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        try:
            parser.Parse(content, True)
        except (expat.ExpatError, LookupError) as error:
            raise InputError(f"an XML file in it is damaged ({error})") from None

    def _refuse_doctype(self, *_: Any) -> None:
        raise InputError(
            "an XML file in it has a DOCTYPE, which could expand or fetch entities; remove it"
        )

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if not self.root:
            self.root = tag.rpartition(":")[2]
        self._depth += 1
        if self._depth > _MAX_XML_DEPTH:
            raise InputError(f"its XML is nested deeper than the limit of {_MAX_XML_DEPTH}")
        self.has_set_points |= tag.endswith(_SET_POINT_TAGS)
        if self._depth == 2 and tag.endswith(":TopologicalNode"):
            self.nodes += _plain_ids(attributes.values())

    def _end(self, tag: str) -> None:
        self._depth -= 1


def _plain_ids(texts: Iterable[str]) -> list[str]:
    """Strip RDF identifiers to the ids that pypowsybl uses."""
    return [text.removeprefix("urn:uuid:").lstrip("#").removeprefix("_") for text in texts]
