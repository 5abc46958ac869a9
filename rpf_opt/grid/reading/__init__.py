"""Reading cases: MATPOWER's `.m` and `.mat` files, and PYPOWER's dicts."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.files.access import MEGABYTE, PathLike, read_bytes, read_text
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case, case_from_matrices, warn_of_spare_buses
from rpf_opt.grid.flaws import limit_flaw
from rpf_opt.grid.reading.mfile import read_script
from rpf_opt.grid.reading.names import find_case
from rpf_opt.grid.reading.statements import ScriptError
from rpf_opt.grid.reading.validation import checked_matrices

MAX_FILE = 64 * MEGABYTE
DC_LINES_LEFT_OUT = (
    "dcline is left out, as in MATPOWER; case.with_dc_lines() or --dc-lines brings in the DC lines"
)
_PANDAPOWER_BUS_WIDTH, _PANDAPOWER_ZI_OF_P, _PANDAPOWER_ZI_OF_Q = 18, [14, 13], [17, 16]


def load_case(source: PathLike | Mapping[str, Any]) -> Case:
    """Read a case from a name such as "case118", a `.m` or `.mat` path, or a PYPOWER dict."""
    if isinstance(source, Mapping):
        case = _from_dict(source.get("mpc", source))
    elif isinstance(source, str | os.PathLike):
        case = _from_file(_locate(source))
    else:
        raise InputError(f"a case is a name, a path or a PYPOWER dict, not {type(source).__name__}")
    warn_of_spare_buses(case)
    if (case.data.dcline[:, c.DC_STATUS] > 0).any() and not case.has_dc_lines:
        warnings.warn(f"{case.name}: {DC_LINES_LEFT_OUT}", CaseWarning, stacklevel=2)
    if flaw := limit_flaw(case):
        message = f"{case.name}: {flaw}. An OPF refuses such a limit; other tasks leave it out"
        warnings.warn(message, CaseWarning, stacklevel=2)
    references = np.unique(case.generators.bus[case.buses.kind[case.generators.bus] == c.REF])
    if len(extra := np.setdiff1d(references, case.islands.reference_bus)):
        warnings.warn(
            f"{case.name}: an island has one reference bus, so bus "
            f"{listing(case.buses.number[extra])} is taken as a PV bus",
            CaseWarning,
            stacklevel=2,
        )
    return case


def _locate(source: PathLike) -> Path:
    path = Path(source).expanduser()
    if path.is_file() or path.suffix or str(source) != path.name:
        return path
    beside = path.with_name(f"{path.name}.m") if path.name else path
    try:
        return find_case(path.name)
    except InputError:
        if beside.is_file():
            return beside
        raise


def _from_dict(fields: Mapping[str, Any]) -> Case:
    if "ext_grid" in fields:
        raise InputError("this is a pandapower net; convert it with pandapower's to_ppc or to_mpc")
    case = case_from_matrices("case", checked_matrices("case", fields))
    return _with_pandapower_loads(case, fields)


def _from_file(path: Path) -> Case:
    if path.suffix.lower() == ".mat":
        from rpf_opt.grid.reading.matfile import read_mat

        raw = read_bytes(path, MAX_FILE)
        try:
            fields = read_mat(raw)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        case = case_from_matrices(path.stem, checked_matrices(str(path), fields))
        return _with_pandapower_loads(case, fields)
    if path.is_file() and path.suffix.lower() not in (".m", ".txt", ""):
        raise InputError(f"{path}: a case file must end in .m or .mat")
    text = read_text(path, MAX_FILE)
    try:
        fields, lines = read_script(text)
    except ScriptError as error:
        raise InputError(f"{path}, {error}") from None
    return case_from_matrices(path.stem, checked_matrices(str(path), fields, lines), _credit(text))


def _with_pandapower_loads(case: Case, fields: Mapping[str, Any]) -> Case:
    """pandapower's converter leaves its ZIP shares in extra bus columns."""
    bus = np.atleast_2d(fields["bus"]).real
    if "internal" not in fields or bus.shape[1] != _PANDAPOWER_BUS_WIDTH:
        return case
    model = case.load_model.copy()
    for start, columns in ((0, _PANDAPOWER_ZI_OF_P), (3, _PANDAPOWER_ZI_OF_Q)):
        shares = np.nan_to_num(bus[:, columns].astype(float))
        model[:, start : start + 3] = np.column_stack([shares, 1 - shares.sum(axis=1)])
    return replace(case, load_model=model)


def _credit(text: str) -> str:
    """The copyright paragraphs of the file's opening comment, which a surrogate must carry on."""
    head = text[:20_000]
    comments = "\n".join(line.strip("% \t") for line in head.split("\n") if line.startswith("%"))
    credits = [" ".join(part.split()) for part in comments.split("\n\n") if "Copyright" in part]
    if pglib := re.search(r"Power Grid Library - Optimal Power Flow - (v[\d.]+)", head):
        credits.insert(0, f"PGLib-OPF {pglib[1]}, arXiv:1908.02788, CC BY 4.0.")
    return " ".join(credits)
