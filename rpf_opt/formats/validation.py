"""From loose fields to checked matrices. Each refusal names its line or element.

Costs and limits pass unchecked, since a power flow needs neither; see `grid.flaws`.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.formats.extras import FIELDS, with_extras, with_labels
from rpf_opt.grid import columns as c
from rpf_opt.grid.elements import Matrices

_SOLVED_GEN_WIDTH_1, _SOLVED_BRANCH_WIDTH_1 = 14, 17  # version 1 with an OPF's multipliers
_NOT_MODELLED = {
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "A": "extra linear constraints",
    "N": "extra costs",
    "user_constraints": "extra nonlinear constraints",
    "userfcn": "callbacks",
}
_REFUSED = {
    **dict.fromkeys(("bus3p", "buslink", "line3p"), "three-phase elements"),
    **dict.fromkeys(("svc", "tcsc", "ssc", "vsc"), "FACTS devices"),
    **dict.fromkeys(("bus_dc", "branch_dc", "busdc", "convdc", "dcbus", "dcconv"), "a DC grid"),
    **{f"branch_{part}_asym": "asymmetric branches" for part in "rxgb"},
}
_LABELS = {
    *("version", "baseMVA", "bus", "gen", "branch", "gencost", "k_v", "branch_g", "areas"),
    *(
        "gentype",
        "genfuel",
        "dcline",
        "dclinecost",
        "internal",
        "order",
        "success",
        "et",
        "f",
        "iterations",
    ),
    *("name", "casename", "comments", "source_dc", "obj", "x", "mu", "var", "nle", "nli", "lin"),
    *FIELDS,
}


@dataclass
class _Source:
    name: str
    fields: Mapping[str, Any]
    lines: Mapping[str, list[int]]

    def matrix(self, key: str) -> np.ndarray:
        value = self.fields.get(key)
        if isinstance(value, Exception):
            raise InputError(f"{self.name}, {value}")
        try:
            array = np.asarray([] if value is None else value)
            if np.iscomplexobj(array):
                if array.imag.any():
                    raise TypeError
                array = array.real
            if array.ndim > 2:
                raise TypeError
            return np.array(array, dtype=np.float64, ndmin=2)
        except (TypeError, ValueError):
            lengths = [np.size(row) for row in value] if isinstance(value, list) else []
            short = f"; row {np.argmin(lengths) + 1} is short" if len(set(lengths)) > 1 else ""
            raise InputError(f"{self.name}: {key} is not a matrix of real numbers{short}") from None

    def table(self, key: str, least: int, width: int) -> np.ndarray:
        if key not in self.fields:
            raise InputError(f"{self.name}: there is no {key} matrix; is it a MATPOWER case?")
        matrix = self.matrix(key)
        if not matrix.size:
            if key == "branch":
                return np.zeros((0, width))
            raise InputError(f"{self.name}: the {key} matrix is empty")
        if matrix.shape[1] < least:
            self.refuse(key, np.array([True]), f"has {matrix.shape[1]} columns but needs {least}")
        return np.pad(matrix[:, :width], ((0, 0), (0, max(0, width - matrix.shape[1]))))

    def refuse(self, key: str, bad: np.ndarray, reason: str, *values: np.ndarray) -> None:
        """Raise for the first row that is `bad`, with its `values` put into `reason`."""
        if not bad.any():
            return
        row, lines = int(np.argmax(bad)), self.lines.get(key, [])
        line = f", line {lines[row]}" if row < len(lines) else ""
        element = {"gen": "generator", "branch": "branch"}.get(key, f"{key} row")
        reason = reason.format(*(f"{column[row]:.10g}" for column in values))
        raise InputError(f"{self.name}{line}: {element} {row + 1} {reason}")

    def require_numbers(
        self, key: str, matrix: np.ndarray, live: np.ndarray, columns: list[int]
    ) -> None:
        for column in columns:
            bad = ~np.isfinite(matrix[:, column])
            self.refuse(key, bad & live, f"has NaN or Inf in column {column + 1}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", CaseWarning, stacklevel=5)


def checked_matrices(
    name: str, fields: Mapping[str, Any], lines: Mapping[str, list[int]] | None = None
) -> Matrices:
    source = _Source(name, fields, lines or {})
    _report_extras(source)
    bus = _buses(source)
    base = source.matrix("baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{name}: baseMVA must be one number above 0")
    gen, branch = _generators(source, bus), _branches(source, bus)
    k_v = _per_row(source, "k_v", len(gen), np.nan)
    source.refuse("gen", (k_v <= 0) | np.isinf(k_v), "needs a finite k_v above 0, not {}", k_v)
    branch_g = _per_row(source, "branch_g", len(branch), 0.0)
    source.refuse("branch", ~np.isfinite(branch_g), "has a branch_g that is NaN or Inf")
    if _is_version_1(source, branch):  # there, later columns hold results
        gen[:, c.PC1 :], branch[:, c.ANGMIN :] = 0, 0
    elif source.matrix("gen").shape[1] == _SOLVED_GEN_WIDTH_1:
        gen[:, c.PC1 :] = 0  # too few columns for a capability curve
    gencost, unread_costs = _costs(source)
    matrices = Matrices(base.item(), bus, gen, branch, gencost, branch_g, k_v, unread_costs)
    matrices = with_extras(name, _with_dc_lines(source, matrices), source.matrix)
    return with_labels(matrices, fields, source.warn)


def _with_dc_lines(source: _Source, matrices: Matrices) -> Matrices:
    """They stay unchecked and unused until `Case.with_dc_lines`."""
    if _is_empty(source.fields.get("dcline", [])):
        return matrices
    try:
        lines, costs = source.table("dcline", c.DC_WIDTH, c.DC_WIDTH), source.matrix("dclinecost")
    except InputError as error:
        source.warn(f"dcline is left out: {str(error).removeprefix(source.name).lstrip(',: ')}")
        return matrices
    return replace(matrices, dcline=lines, dclinecost=costs if costs.size else matrices.dclinecost)


def _report_extras(source: _Source) -> None:
    version = source.fields.get("version", "2")
    if str(np.ravel(version)[0] if np.size(version) else "2") not in ("1", "2", "1.0", "2.0"):
        raise InputError(f"{source.name}: only versions 1 and 2 are known, not {version}")
    present, unknown = {}, []
    for key, value in source.fields.items():
        if not _is_empty(value):
            present[str(key).partition(".")[0]] = value
    for key, value in present.items():
        if key in _REFUSED and (not key.endswith("asym") or np.any(value)):
            raise InputError(f"{source.name}: {key} holds {_REFUSED[key]}, which we do not model")
        if key in _NOT_MODELLED:
            source.warn(f"{key} is left out: it holds {_NOT_MODELLED[key]}")
        elif key not in _LABELS and key not in _REFUSED and not key.startswith("_"):
            table = isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size > 1
            unknown += [key] * table
    if unknown:
        source.warn(f"left out, as their meaning is unknown: {listing(unknown)}")


def _is_empty(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_empty, value))
    return isinstance(value, np.ndarray) and not value.size


def _per_row(source: _Source, key: str, rows: int, default: float) -> np.ndarray:
    values = source.matrix(key).ravel()
    if values.size not in (0, rows):
        raise InputError(
            f"{source.name}: {key} has {values.size} values for {rows} rows; "
            f"give one for each row, with {default:g} for the default, or leave {key} out"
        )
    return values if values.size else np.full(rows, default)


def _buses(source: _Source) -> np.ndarray:
    bus = source.table("bus", c.BUS_WIDTH, c.BUS_WIDTH)
    number, kind = bus[:, c.BUS_I], bus[:, c.BUS_TYPE]
    whole = (number >= 0) & (number < 2**53) & (number == np.round(number))
    source.refuse("bus", ~whole, "has the number {}, which is not a whole number from 0", number)
    repeated = np.ones(len(bus), dtype=bool)
    repeated[np.unique(number, return_index=True)[1]] = False
    source.refuse("bus", repeated, "repeats bus {}", number)
    known = np.isin(kind, (c.PQ, c.PV, c.REF, c.ISOLATED))
    source.refuse("bus", ~known, "(bus {}) has type {}, not 1 to 4", number, kind)
    live = kind != c.ISOLATED
    if not live.any():
        raise InputError(f"{source.name}: every bus is isolated (type 4)")
    source.require_numbers("bus", bus, live, [c.PD, c.QD, c.GS, c.BS, c.VM, c.VA])
    return bus


def _attached(source: _Source, key: str, ends: np.ndarray, bus: np.ndarray) -> np.ndarray:
    """Whether each end is at a bus in service."""
    numbers = bus[:, c.BUS_I]
    source.refuse(key, ~np.isin(ends, numbers), "is at unknown bus {}", ends)
    return np.isin(ends, numbers[bus[:, c.BUS_TYPE] != c.ISOLATED])


def _generators(source: _Source, bus: np.ndarray) -> np.ndarray:
    gen = source.table("gen", c.PMIN + 1, c.GEN_WIDTH)
    live = _attached(source, "gen", gen[:, c.GEN_BUS], bus) & ~(gen[:, c.GEN_STATUS] <= 0)
    source.require_numbers("gen", gen, live, [c.PG, c.QG, c.VG, c.GEN_STATUS])
    is_idle = np.isin(gen[:, c.GEN_BUS], bus[bus[:, c.BUS_TYPE] == c.PQ, c.BUS_I])
    is_idle |= (
        (fixed != 0) if len(fixed := source.matrix("gen_fixed_q").ravel()) == len(gen) else False
    )
    gen[is_idle & (gen[:, c.VG] <= 0), c.VG] = 1.0  # it holds no voltage, so nothing reads this
    source.refuse("gen", live & (gen[:, c.VG] <= 0), "has the voltage set point {}", gen[:, c.VG])
    return gen


def _branches(source: _Source, bus: np.ndarray) -> np.ndarray:
    branch = source.table("branch", c.BR_STATUS + 1, c.BRANCH_WIDTH)
    live = branch[:, c.BR_STATUS] != 0
    for column in (c.F_BUS, c.T_BUS):
        live &= _attached(source, "branch", branch[:, column], bus)
    finite = [c.BR_R, c.BR_X, c.BR_B, c.TAP, c.SHIFT, c.BR_STATUS]
    source.require_numbers("branch", branch, live, finite)
    start, end = branch[:, c.F_BUS], branch[:, c.T_BUS]
    shorted = live & (np.hypot(branch[:, c.BR_R], branch[:, c.BR_X]) < 1e-100)
    reason = "(bus {} to {}) has zero impedance; give it a small reactance or merge the buses"
    source.refuse("branch", shorted, reason, start, end)
    source.refuse("branch", live & (start == end), "joins bus {} to itself", start)
    return branch


def _is_version_1(source: _Source, branch: np.ndarray) -> bool:
    """Without a version, MATPOWER takes fewer than 21 generator columns for version 1."""
    if np.size(version := source.fields.get("version", [])):
        return float(np.ravel(version)[0]) == 1
    too_wide = source.matrix("branch").shape[1] > _SOLVED_BRANCH_WIDTH_1
    if source.matrix("gen").shape[1] >= c.GEN_WIDTH or too_wide:
        return False
    low, high = branch[:, c.ANGMIN], branch[:, c.ANGMAX]
    limited = ((low > -360) | (high < 360)) & (low < high)
    if source.matrix("branch").shape[1] == c.BRANCH_WIDTH and limited.any():
        source.warn(
            "it states no version and has fewer than 21 generator columns, so as in MATPOWER it "
            "is read as version 1, without angle limits; set version to '2' to keep them"
        )
    return True


def _costs(source: _Source) -> tuple[np.ndarray, str]:
    """The matrix as it is given, or none and the reason."""
    none = np.zeros((0, c.COST))
    try:
        cost = source.matrix("gencost")
    except InputError as error:
        reason = str(error).removeprefix(source.name).lstrip(",: ")
        return none, f"the costs could not be read: {reason}"
    return cost if cost.size else none, ""
