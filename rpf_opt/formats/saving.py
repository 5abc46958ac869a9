"""Write a case as a MATPOWER `.m` or `.mat` file."""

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

_SUFFIXES = (".m", ".mat")


def save_case(case: Case, path: PathLike) -> None:
    """Write a case as a MATPOWER file, atomically.

    A `CaseWarning` names what the file cannot hold. Injectors and ZIP loads become constant loads
    at the case's voltages, a branch's conductance moves to its buses, and a tap, shift, shunt,
    impedance or switch keeps its value without its range. A grid with a bus 0 is written with every
    number 1 higher, which `load_case` undoes.

    The file and `Case.to_dict` keep the rest in fields that MATPOWER ignores:

    - `k_v`: each generator's droop.
    - `bus_name`, `gen_name`, `branch_name`, `dcline_name` and `joined_name`: names.
      `gen_source_table`, `gen_source_index`, `gen_source_id` and the like say where each
      element came from.
    - `joined_buses`: each row has a bus, and the bus into which a closed switch merges it.
    - `branch_g`: a branch's conductance, and `branch_shunts`: further g and b at its from and its
      to end, in p.u.
    - `branch_nominal`: the MVA at each end that is a loading of 100%.
    - `bus_generation`: the MW of small plants that are netted off each bus's load.
    - `gen_commitment` and `gen_zone`: the table of `Case.with_commitment`. A row has 1 for a listed
      unit, and then its numbers in the order of that method's description, with -1 for no limit.
    - Flags, which are 1 where they apply: `current_ratings` if ratings are currents, `gen_fixed_q`
      and `dcline_fixed_q` for a unit that holds no voltage, `gen_given_p` for one whose power is
      not decided by default, `branch_by_tap` for an impedance that was given by tap position,
      `gen_unlimited_q` for a swing machine that `q_limits` does not limit, and `bus_offset` if the
      buses' numbers were raised.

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
    data = _with_branch_shunts_on_buses(_with_constant_power_loads(case))
    has_bus_0 = data.bus[:, c.BUS_I].min() < 1
    if has_bus_0:
        data = renumbered(data, 1)
    fields = replace(case, data=data, injectors=()).to_dict()
    fields.pop("branch_g", None)
    if np.isnan(data.k_v).all():
        del fields["k_v"]
    if has_bus_0:
        fields["bus_offset"] = 1.0
        remarks.append("MATPOWER has no bus 0, so each number is 1 higher, which load_case undoes")
    with atomic_write(target) as stream:
        if target.suffix.lower() == ".m":
            stream.write(_m_file_text(target.stem, case.credit, fields).encode())
        else:
            from scipy.io import savemat

            savemat(stream, {"mpc": {name: _as_column(value) for name, value in fields.items()}})
    if remarks:
        warnings.warn(f"{path}: {'; '.join(remarks)}", CaseWarning, stacklevel=2)


def require_case_file(path: PathLike) -> Path:
    """Check that a case can be saved under this path, and return the path."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"{path}: a case is saved as .m or .mat; end the file's name in one of them"
        )
    return require_writable(path)


def _remarks(case: Case) -> list[str]:
    """Name what a MATPOWER file cannot hold of this case."""
    data, loads = case.data, case.loads
    has_shunts = data.branch_g != 0
    if "branch_shunts" in data.extras:
        has_shunts |= data.extras["branch_shunts"].any(axis=1)
    load_varies = (loads.zip_shares != CONSTANT_POWER[:6]).any(axis=1)
    load_varies |= loads.frequency_gain.any(axis=1)
    injectors = [injector.name for injector in case.injectors]
    affected = {
        "injector {} is written as a constant load, at the case's voltage": injectors,
        "the load at bus {} is written as constant power, at its voltage": loads.number[
            load_varies
        ],
        "{} keeps its value, but not its range": [
            setting.name for setting in case.settings if setting.kind != "closed"
        ],
        "{} is written as the branch's status, which with_switch makes a control again": [
            setting.name for setting in case.settings if setting.kind == "closed"
        ],
        "branch {} has its conductance and end shunts on its buses": np.flatnonzero(has_shunts) + 1,
        "DC line {} needs with_dc_lines(), or MATPOWER's toggle_dcline": case.dc_lines.number,
    }
    remarks = [text.format(listing(names)) for text, names in affected.items() if len(names)]
    if data.on_current:
        remarks.append("the ratings are currents, which MATPOWER takes for powers")
    if data.unread_costs:
        remarks.append(f"it has no costs, since {data.unread_costs}")
    return remarks


def _with_constant_power_loads(case: Case) -> Matrices:
    """Replace ZIP loads and injectors by the power that they draw at the stored voltages."""
    if not case.injectors and (case.loads.zip_shares == CONSTANT_POWER[:6]).all():
        return case.data
    voltages = file_voltages(case)
    controls = case.controls
    values = np.concatenate([voltages, start_states(case, voltages, controls), controls])
    bus = case.data.bus.copy()
    rows = live_bus_rows(case.data)
    bus[rows, c.PD : c.QD + 1] = 0.0
    for term in (*wiring(case).of_kind("load"), *wiring(case).of_kind("injector")):
        positions = term.inputs[:, 0]
        powers = currents.injected_power(values[positions], *term_outputs(term, values)[:2])
        bus[rows[positions], c.PD : c.QD + 1] -= case.base_mva * np.transpose(powers)
    return replace(case.data, bus=bus)


def _with_branch_shunts_on_buses(data: Matrices) -> Matrices:
    """Move each branch's conductance and end shunts to its buses, where MATPOWER can hold them."""
    extras = dict(data.extras)
    bus = data.bus.copy()
    branch = data.branch
    # The columns are g and b at the from end, which lie behind the tap, and then at the to end.
    shunts = extras.pop("branch_shunts", np.zeros((len(branch), 4))).copy()
    shunts[:, ::2] += data.branch_g[:, None] / 2
    shunts[:, :2] /= np.where(branch[:, [c.TAP]] == 0, 1.0, branch[:, [c.TAP]]) ** 2
    row = {number: k for k, number in enumerate(bus[:, c.BUS_I].tolist())}
    for k in np.flatnonzero(shunts.any(axis=1) & (branch[:, c.BR_STATUS] != 0)).tolist():
        ends = [row[number] for number in branch[k, [c.F_BUS, c.T_BUS]].tolist()]
        if (bus[ends, c.BUS_TYPE] != c.ISOLATED).all():
            bus[ends, c.GS : c.BS + 1] += data.base_mva * shunts[k].reshape(2, 2)
    return replace(data, bus=bus, branch_g=np.zeros(len(branch)), extras=extras)


def _as_column(value: Any) -> Any:
    """Make a list or a vector a column. A list of texts becomes a MATLAB cell array."""
    if isinstance(value, list):
        return np.array(value, dtype=object if isinstance(value[0], str) else float)[:, None]
    return value[:, None] if np.ndim(value) == 1 else value


def _m_file_text(stem: str, credit: str, fields: dict[str, Any]) -> str:
    name = stem if re.fullmatch(r"[A-Za-z]\w*", stem, re.ASCII) else "saved_case"
    lines = [f"function mpc = {name}"]
    if credit:
        lines.append(f"% {_one_line(credit)}")
    for key, given in fields.items():
        value = _as_column(given)
        if np.ndim(value) == 0:
            lines.append(f"mpc.{key} = {_matlab_literal(value)};")
            continue
        opening, closing = "{}" if value.dtype == object else "[]"
        rows = ("\t" + "\t".join(map(_matlab_literal, row)) + ";" for row in value.tolist())
        lines += ["", f"mpc.{key} = {opening}", *rows, f"{closing};"]
    return "\n".join(lines) + "\n"


def _matlab_literal(value: Any) -> str:
    if isinstance(value, str):
        return "'" + _one_line(value).replace("'", "''") + "'"
    return repr(float(value)).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)
