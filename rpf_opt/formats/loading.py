"""Reading cases: MATPOWER's files, PYPOWER's dicts, pandapower's nets and other formats."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.files.access import MEGABYTE, PathLike, read_bytes, read_text
from rpf_opt.formats.matpower.mfile import read_script
from rpf_opt.formats.matpower.statements import ScriptError
from rpf_opt.formats.names import find_case, is_simbench_code, simbench_net
from rpf_opt.formats.pandapower.json_file import is_net, read_net
from rpf_opt.formats.pandapower.net import ZIP_COLUMNS_P, ZIP_COLUMNS_Q, case_from_net
from rpf_opt.formats.powsybl.network import is_powsybl_network, powsybl_network
from rpf_opt.formats.stored import EXCHANGE_SUFFIXES, case_from_exchange_file, case_from_network
from rpf_opt.formats.validation import checked_matrices
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case, case_from_matrices, warn_of_spare_buses
from rpf_opt.grid.flaws import limit_flaw

MAX_FILE = 64 * MEGABYTE  # about three times the size of MATPOWER's 70,000-bus case
DC_LINES_LEFT_OUT = (
    "dcline is left out, as in MATPOWER; case.with_dc_lines() or --dc-lines brings in the DC lines"
)
_PANDAPOWER_BUS_WIDTH = 18  # the number of bus columns that pandapower's converter writes
_MAX_REMARKS = 4  # in one warning; more would tell more, but make the first ones easy to miss
_CREDIT_SEARCH_LENGTH = 20_000  # characters at a file's start, which hold its opening comment


def load_case(source: PathLike | Mapping[str, Any], *, check: bool = True) -> Case:
    """Read a grid. What it leaves out is named in one `CaseWarning`.

    A MATPOWER file is never run. The reader works out this much of its MATLAB:

    - assignments, `if`, `return`, `clear`, `rmfield`, `define_constants`, `idx_bus` and the like;
    - indexing by ranges, `end` and masks, also to append or delete rows and columns;
    - arithmetic, matrix products, comparisons, logic and the transpose, on real numbers;
    - `zeros`, `ones`, `eye`, `diag`, `repmat`, `kron`, `reshape`, `linspace`, `cat`, `vertcat`,
      `horzcat`, `flipud` and `fliplr`;
    - `size`, `numel`, `length`, `isempty`, `isfield`, `find`, `ismember`, `unique`, `setdiff`,
      `sort` and `sortrows`;
    - `sum`, `cumsum`, `prod`, `mean`, `min`, `max`, `any`, `all`, rounding and the elementary
      functions.

    A value that cannot be worked out matters only if the case uses it. The matrices mean what they
    mean in MATPOWER:

    - An element out of service and an isolated bus are left out, with what they touch.
    - With `hold_voltage`, generators on one bus share its reactive power by their ranges, and one
      on a PQ bus keeps its Q.
    - Each island has a reference bus. If it has no generator in service, the first PV bus takes
      over.
    - A file without `version` and with fewer than 21 generator columns is version 1, which has no
      angle limits or capability curves. A solved case's flows and multipliers are ignored.
    - A tap of 0 is 1. A rating of 0, and angle limits of 0/0 or 360, are no limits.
    - Costs are polynomial or piecewise linear, for P and Q. A repeated point counts once.

    Reading time grows linearly with the file. These limits are checked before anything is made:

    - 64 MB for a file, which is about three times the 70,000-bus case;
    - 400 MB for an unpacked `.mat`, `.zip` or folder, with zip files nested at most two deep;
    - 32 nested brackets, blocks or XML elements, and 100,000 statements;
    - a million operations on 100 million numbers in all. Plain rows of numbers do not count.

    Args:
        source: A name such as "case118", a SimBench code, a PYPOWER dict, a pandapower or pypowsybl
            network, or a path. A path is MATPOWER's `.m` or `.mat`, pandapower's `.json`, or
            PSS/E's `.raw` or `.rawx`. With the extra `formats` it may also be CGMES as a `.zip` or
            a folder, `.xiidm`, `.uct`, or PowerModels' `.json`.
        check: For a grid that pandapower or pypowsybl reads, compares our power flow with that
            library's, and warns with the worst bus if they differ by over 1e-5 p.u.

    Returns:
        The `Case`, in p.u. on the file's base.

    Examples:
        >>> rpf.load_case("case9")
        <Case case9: 9 buses, 9 branches, 3 generators, 3 loads>
    """
    with in_one_warning():
        case = _read(source, bool(check))
        _warn_of_ignored_data(case)
    return case


@contextmanager
def in_one_warning() -> Iterator[None]:
    """Merge the `CaseWarning`s of a block into one, and pass other warnings on.

    The readers warn first of what changes the answer most, so the first few remarks are enough.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CaseWarning)
        yield
    messages = []
    for warning in caught:
        if warning.category is CaseWarning:
            messages.append(str(warning.message))
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    if not messages:
        return
    # Each message starts with the case's name, which only the first one keeps.
    first, *others = messages[:_MAX_REMARKS]
    remarks = [first, *(message.partition(": ")[2] for message in others)]
    if len(messages) > _MAX_REMARKS:
        remarks.append(f"{len(messages) - _MAX_REMARKS} lesser remarks are not shown")
    warnings.warn("; ".join(remarks), CaseWarning, stacklevel=4)


def _read(source: Any, check: bool) -> Case:
    if isinstance(source, Mapping):
        return _from_dict(source.get("mpc", source), check)
    if is_powsybl_network(source):
        name = source.name or source.id
        return case_from_network(name, name, powsybl_network(source, check))
    if is_simbench_code(source):
        return case_from_net(*find_net(source), check)
    if isinstance(source, str | os.PathLike):
        return _from_file(_locate(source), check)
    raise InputError(
        f"a case is a name, a path, a dict or a pandapower net, not {type(source).__name__}"
    )


def _warn_of_ignored_data(case: Case) -> None:
    warn_of_spare_buses(case)
    if (case.data.dcline[:, c.DC_STATUS] > 0).any() and not case.has_dc_lines:
        warnings.warn(f"{case.name}: {DC_LINES_LEFT_OUT}", CaseWarning, stacklevel=2)
    if flaw := limit_flaw(case):
        message = f"{case.name}: {flaw}. An OPF refuses such a limit; other tasks leave it out"
        warnings.warn(message, CaseWarning, stacklevel=2)
    references = np.unique(case.generators.bus[case.buses.kind[case.generators.bus] == c.REF])
    extra = np.setdiff1d(references, case.islands.reference_bus)
    if len(extra):
        warnings.warn(
            f"{case.name}: an island has one reference bus, so bus "
            f"{listing(case.buses.number[extra])} is taken as a PV bus",
            CaseWarning,
            stacklevel=2,
        )


def find_net(source: Any) -> tuple[str, Any]:
    """Return a name and a pandapower net, given the net, a SimBench code or a `.json` path."""
    if is_simbench_code(source):
        return source, simbench_net(source)
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if path.suffix.lower() == ".json":
            text = read_text(path, MAX_FILE)
            if is_net(text):
                return path.stem, read_net(str(path), text)
    elif isinstance(source, Mapping) and hasattr(source, "ext_grid"):
        return str(source.get("name") or "net"), source
    shown = source if isinstance(source, str | os.PathLike) else type(source).__name__
    raise InputError(
        f"{shown} is no pandapower net; give a net, a `.json` file of one, or a SimBench code"
    )


def _locate(source: PathLike) -> Path:
    """Return the path to read.

    A bare name that is not a file means a known case, or else `name.m`, or else a folder.
    """
    path = Path(source).expanduser()
    if path.is_file() or path.suffix or str(source) != path.name:
        return path
    m_file = path.with_name(f"{path.name}.m") if path.name else path
    try:
        return find_case(path.name)
    except InputError:
        if m_file.is_file():
            return m_file
        if path.is_dir():
            return path
        raise


def _from_dict(fields: Mapping[str, Any], check: bool) -> Case:
    if "ext_grid" in fields:
        if not hasattr(fields, "ext_grid"):
            raise InputError("this dict has a pandapower net's tables; give the net itself")
        return case_from_net(str(fields.get("name") or "net"), fields, check)
    case = case_from_matrices("case", checked_matrices("case", fields))
    return _with_pandapower_loads(case, fields)


def _from_file(path: Path, check: bool) -> Case:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        return _from_mat_file(path)
    if suffix == ".json":
        text = read_text(path, MAX_FILE)
        if is_net(text):
            return case_from_net(path.stem, read_net(str(path), text), check)
    if suffix in EXCHANGE_SUFFIXES or path.is_dir():
        return case_from_exchange_file(path, MAX_FILE, check)
    if path.is_file() and suffix not in (".m", ".txt", ""):
        raise InputError(
            f"{path}: a case file must end in .m or .mat, or in {', '.join(EXCHANGE_SUFFIXES)}"
        )
    return _from_m_file(path)


def _from_mat_file(path: Path) -> Case:
    from rpf_opt.formats.matpower.matfile import read_mat

    raw = read_bytes(path, MAX_FILE)
    try:
        fields = read_mat(raw)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    case = case_from_matrices(path.stem, checked_matrices(str(path), fields))
    return _with_pandapower_loads(case, fields)


def _from_m_file(path: Path) -> Case:
    text = read_text(path, MAX_FILE)
    try:
        fields, lines = read_script(text)
    except ScriptError as error:
        raise InputError(f"{path}, {error}") from None
    return case_from_matrices(path.stem, checked_matrices(str(path), fields, lines), _credit(text))


def _with_pandapower_loads(case: Case, fields: Mapping[str, Any]) -> Case:
    """Take over the ZIP shares that pandapower's converter writes into extra bus columns."""
    bus = np.atleast_2d(fields["bus"]).real
    if "internal" not in fields or bus.shape[1] != _PANDAPOWER_BUS_WIDTH:
        return case
    model = case.load_model.copy()
    for start, columns in ((0, ZIP_COLUMNS_P), (3, ZIP_COLUMNS_Q)):
        shares = np.nan_to_num(bus[:, columns].astype(float))
        model[:, start : start + 3] = np.column_stack([shares, 1 - shares.sum(axis=1)])
    return replace(case, load_model=model)


def _credit(text: str) -> str:
    """Return the copyright paragraphs of the opening comment, which a surrogate must carry on."""
    head = text[:_CREDIT_SEARCH_LENGTH]
    comments = "\n".join(line.strip("% \t") for line in head.split("\n") if line.startswith("%"))
    credits = [" ".join(part.split()) for part in comments.split("\n\n") if "Copyright" in part]
    if pglib := re.search(r"Power Grid Library - Optimal Power Flow - (v[\d.]+)", head):
        credits.insert(0, f"PGLib-OPF {pglib[1]}, arXiv:1908.02788, CC BY 4.0.")
    return " ".join(credits)
