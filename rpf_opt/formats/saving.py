"""A case as a MATPOWER file."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.files.access import PathLike, atomic_write, require_writable
from rpf_opt.formats.extras import renumbered
from rpf_opt.grid import columns as c
from rpf_opt.grid import currents
from rpf_opt.grid.case import CONSTANT_POWER, Case, require_case
from rpf_opt.grid.elements import Matrices, live_bus_rows
from rpf_opt.grid.residual import start_states, term_outputs
from rpf_opt.grid.starts import file_voltages
from rpf_opt.grid.terms import wiring

ENDINGS = (".m", ".mat")


def save_case(case: Case, path: PathLike) -> None:
    """Write a case as a MATPOWER file, atomically.

    A `CaseWarning` names what the file cannot hold. Injectors and ZIP loads become constant loads
    at the case's voltages, a branch's conductance moves to its buses, and a tap, shift or shunt
    keeps its value without its range. A grid with a bus 0 is written with every number 1 higher,
    which `load_case` undoes.

    The file and `Case.to_dict` keep the rest in fields that MATPOWER ignores:

    - `k_v`: each generator's droop.
    - `bus_name`, `gen_name`, `branch_name`, `dcline_name` and `joined_name`: names.
      `gen_source_table`, `gen_source_index`, `gen_source_id` and their like hold the origins.
    - `joined_buses`: rows of a bus and the bus that stands for it.
    - `branch_g`: a branch's conductance, and `branch_shunts`: further g and b at its from and its
      to end, in p.u.
    - `branch_nominal`: the MVA at each end that is a loading of 100%.
    - Flags, which are 1 where they apply: `current_ratings` if ratings are currents, `gen_fixed_q`
      and `dcline_fixed_q` for a unit that holds no voltage, `gen_given_p` for one whose power is
      not decided by default, `branch_by_tap` for an impedance that was given by tap position, and
      `bus_offset` if the buses' numbers were raised.

    Args:
        case: The grid, such as `result.to_case()`.
        path: It ends in `.m` or `.mat`.

    Returns:
        None.

    Examples:
        >>> rpf.save_case(rpf.load_case("case9").without_branch(3), "opened.m")
        >>> len(rpf.load_case("opened.m").branches)
        8
    """
    require_case(case)
    target = require_case_file(path)
    remarks = _remarks(case)
    data = _with_plain_branches(_with_plain_loads(case))
    offset = {"bus_offset": 1.0} if data.bus[:, c.BUS_I].min() < 1 else {}
    plain = replace(case, data=renumbered(data, 1) if offset else data, injectors=())
    fields = plain.to_dict() | offset
    fields.pop("branch_g", None)
    if np.isnan(data.k_v).all():
        del fields["k_v"]
    if offset:
        remarks.append("MATPOWER has no bus 0, so each number is 1 higher, which load_case undoes")
    with atomic_write(target) as stream:
        if target.suffix.lower() == ".m":
            stream.write(_script(target.stem, case.credit, fields).encode())
        else:
            from scipy.io import savemat

            savemat(stream, {"mpc": {name: _column(value) for name, value in fields.items()}})
    if remarks:
        warnings.warn(f"{path}: {'; '.join(remarks)}", CaseWarning, stacklevel=2)


def require_case_file(path: PathLike) -> Path:
    if Path(path).suffix.lower() not in ENDINGS:
        raise InputError(f"{path}: a case is saved as .m or .mat")
    return require_writable(path)


def _remarks(case: Case) -> list[str]:
    data, loads = case.data, case.loads
    shunted = data.branch_g != 0
    shunted |= data.extras.get("branch_shunts", np.zeros((len(shunted), 1))).any(axis=1)
    varying = (loads.zip_shares != CONSTANT_POWER[:6]).any(axis=1) | loads.frequency_gain.any(
        axis=1
    )
    found = {
        "injector {} is a constant load, at the case's voltage": [e.name for e in case.injectors],
        "the load at bus {} has constant power, at the case's voltage": loads.number[varying],
        "{} keeps its value, but not its range": [each.name for each in case.settings],
        "branch {} has its conductance and end shunts on its buses": np.flatnonzero(shunted) + 1,
        "DC line {} needs with_dc_lines(), or MATPOWER's toggle_dcline": case.dc_lines.number,
    }
    remarks = [what.format(listing(names)) for what, names in found.items() if len(names)]
    remarks += ["the ratings are currents, which MATPOWER takes for powers"] * data.on_current
    return remarks + [f"it has no costs, since {data.unread_costs}"] * bool(data.unread_costs)


def _with_plain_loads(case: Case) -> Matrices:
    """Loads and injectors as the power that they draw at the stored voltages."""
    if not case.injectors and (case.loads.zip_shares == CONSTANT_POWER[:6]).all():
        return case.data
    voltages, controls = file_voltages(case), case.controls
    values = np.concatenate([voltages, start_states(case, voltages, controls), controls])
    bus, rows = case.data.bus.copy(), live_bus_rows(case.data)
    bus[rows, c.PD : c.QD + 1] = 0.0
    for term in (*wiring(case).of_kind("load"), *wiring(case).of_kind("injector")):
        at = term.inputs[:, 0]
        powers = currents.injected_power(values[at], *term_outputs(term, values)[:2])
        bus[rows[at], c.PD : c.QD + 1] -= case.base_mva * np.transpose(powers)
    return replace(case.data, bus=bus)


def _with_plain_branches(data: Matrices) -> Matrices:
    extras, bus, branch = dict(data.extras), data.bus.copy(), data.branch
    shunts = extras.pop("branch_shunts", np.zeros((len(branch), 4))).copy()
    shunts[:, ::2] += data.branch_g[:, None] / 2
    shunts[:, :2] /= np.where(branch[:, [c.TAP]] == 0, 1.0, branch[:, [c.TAP]]) ** 2
    row = {number: k for k, number in enumerate(bus[:, c.BUS_I].tolist())}
    for k in np.flatnonzero(shunts.any(axis=1) & (branch[:, c.BR_STATUS] != 0)).tolist():
        ends = [row[number] for number in branch[k, [c.F_BUS, c.T_BUS]].tolist()]
        if (bus[ends, c.BUS_TYPE] != c.ISOLATED).all():
            bus[ends, c.GS : c.BS + 1] += data.base_mva * shunts[k].reshape(2, 2)
    return replace(data, bus=bus, branch_g=np.zeros(len(branch)), extras=extras)


def _column(value: Any) -> Any:
    """A list of texts becomes a cell array."""
    if isinstance(value, list):
        return np.array(value, dtype=object if isinstance(value[0], str) else float)[:, None]
    return value[:, None] if np.ndim(value) == 1 else value


def _script(stem: str, credit: str, fields: dict[str, Any]) -> str:
    name = stem if re.fullmatch(r"[A-Za-z]\w*", stem, re.ASCII) else "saved_case"
    lines = [f"function mpc = {name}", *([f"% {_one_line(credit)}"] if credit else [])]
    for key, value in fields.items():
        if np.ndim(value := _column(value)) == 0:
            lines.append(f"mpc.{key} = {_cell(value)};")
            continue
        opening, closing = "{}" if value.dtype == object else "[]"
        rows = ("\t" + "\t".join(map(_cell, row)) + ";" for row in value.tolist())
        lines += ["", f"mpc.{key} = {opening}", *rows, f"{closing};"]
    return "\n".join(lines) + "\n"


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + _one_line(value).replace("'", "''") + "'"
    return repr(float(value)).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)
