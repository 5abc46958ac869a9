"""Check a MATPOWER case's fields and make `Matrices` of them. An error names its line or element.

Costs and limits are not checked here, since a power flow needs neither; see `grid.flaws`.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.formats.extras import EXTRA_FIELDS, with_extras, with_labels
from rpf_opt.grid import columns as c
from rpf_opt.grid.elements import Matrices

# An impedance below this, in p.u., counts as zero. It is far below any real branch's, and its
# admittance can still be squared without overflow.
ZERO_IMPEDANCE = 1e-100
_BUS_NUMBER_LIMIT = 2**53  # from here on, a float cannot hold every whole number
# The numbers of columns in a version 1 case that holds an OPF's results and multipliers.
_SOLVED_GEN_WIDTH_V1 = 14
_SOLVED_BRANCH_WIDTH_V1 = 17

# These fields are left out with a warning.
_NOT_MODELLED = {
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "A": "extra linear constraints",
    "N": "extra costs",
    "user_constraints": "extra nonlinear constraints",
    "userfcn": "callbacks",
}
# These are refused, because even a power flow would be wrong without them.
_REFUSED = {
    **dict.fromkeys(("bus3p", "buslink", "line3p"), "three-phase elements"),
    **dict.fromkeys(("svc", "tcsc", "ssc", "vsc"), "FACTS devices"),
    **dict.fromkeys(("bus_dc", "branch_dc", "busdc", "convdc", "dcbus", "dcconv"), "a DC grid"),
    **{f"branch_{part}_asym": "asymmetric branches" for part in "rxgb"},
}
_KNOWN_FIELDS = {
    # These are read.
    *("version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost"),
    *("k_v", "branch_g", *EXTRA_FIELDS),
    # These descriptions, converters' leftovers and results are ignored without a warning.
    *("name", "casename", "comments", "areas", "gentype", "genfuel"),
    *("internal", "order", "source_dc"),
    *("success", "et", "f", "iterations", "obj", "x", "mu", "var", "nle", "nli", "lin"),
}


@dataclass
class _Source:
    """A case's unchecked fields, with the file's line number for each row of a matrix, if known."""

    name: str
    fields: Mapping[str, Any]
    lines: Mapping[str, list[int]]

    def matrix(self, key: str) -> np.ndarray:
        """Return a field as a 2-D array of floats, which is empty if the field is missing."""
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

    def table(self, key: str, min_width: int, width: int) -> np.ndarray:
        """Return a required matrix, cut or padded with zeros to `width` columns."""
        if key not in self.fields:
            raise InputError(f"{self.name}: there is no {key} matrix; is it a MATPOWER case?")
        matrix = self.matrix(key)
        if not matrix.size:
            if key == "branch":
                return np.zeros((0, width))
            raise InputError(f"{self.name}: the {key} matrix is empty")
        if matrix.shape[1] < min_width:
            self.refuse(
                key, np.array([True]), f"has {matrix.shape[1]} columns but needs {min_width}"
            )
        return np.pad(matrix[:, :width], ((0, 0), (0, max(0, width - matrix.shape[1]))))

    def refuse(self, key: str, bad: np.ndarray, reason: str, *values: np.ndarray) -> None:
        """Raise an error for the first row that is `bad`, with its `values` put into `reason`."""
        if not bad.any():
            return
        row = int(np.argmax(bad))
        lines = self.lines.get(key, [])
        line = f", line {lines[row]}" if row < len(lines) else ""
        element = {"gen": "generator", "branch": "branch"}.get(key, f"{key} row")
        reason = reason.format(*(f"{column[row]:.10g}" for column in values))
        raise InputError(f"{self.name}{line}: {element} {row + 1} {reason}")

    def require_numbers(
        self, key: str, matrix: np.ndarray, in_service: np.ndarray, columns: list[int]
    ) -> None:
        for column in columns:
            bad = ~np.isfinite(matrix[:, column])
            self.refuse(key, bad & in_service, f"has NaN or Inf in column {column + 1}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", CaseWarning, stacklevel=5)


def checked_matrices(
    name: str, fields: Mapping[str, Any], lines: Mapping[str, list[int]] | None = None
) -> Matrices:
    """Check the fields of a case. Every message starts with `name`."""
    source = _Source(name, fields, lines or {})
    _check_version_and_fields(source)
    bus = _buses(source)
    base = source.matrix("baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{name}: baseMVA must be one number above 0")
    gen = _generators(source, bus)
    branch = _branches(source, bus)
    k_v = _per_row(source, "k_v", len(gen), np.nan)
    source.refuse("gen", (k_v <= 0) | np.isinf(k_v), "needs a finite k_v above 0, not {}", k_v)
    branch_g = _per_row(source, "branch_g", len(branch), 0.0)
    source.refuse("branch", ~np.isfinite(branch_g), "has a branch_g that is NaN or Inf")
    if _is_version_1(source, branch):
        # In version 1 these columns hold results, and not capability curves or angle limits.
        gen[:, c.PC1 :] = 0
        branch[:, c.ANGMIN :] = 0
    elif source.matrix("gen").shape[1] == _SOLVED_GEN_WIDTH_V1:
        gen[:, c.PC1 :] = 0  # too few columns for a capability curve
    gencost, unread_costs = _costs(source)
    matrices = Matrices(base.item(), bus, gen, branch, gencost, branch_g, k_v, unread_costs)
    matrices = with_extras(name, _with_dc_lines(source, matrices), source.matrix)
    return with_labels(matrices, fields, source.warn)


def _with_dc_lines(source: _Source, matrices: Matrices) -> Matrices:
    """Add the DC lines, whose values stay unchecked and unused until `Case.with_dc_lines`."""
    if _is_empty(source.fields.get("dcline", [])):
        return matrices
    try:
        lines = source.table("dcline", c.DC_WIDTH, c.DC_WIDTH)
        costs = source.matrix("dclinecost")
    except InputError as error:
        source.warn(f"dcline is left out: {str(error).removeprefix(source.name).lstrip(',: ')}")
        return matrices
    return replace(matrices, dcline=lines, dclinecost=costs if costs.size else matrices.dclinecost)


def _check_version_and_fields(source: _Source) -> None:
    """Refuse or warn of the fields that we do not model."""
    version = source.fields.get("version", "2")
    if str(np.ravel(version)[0] if np.size(version) else "2") not in ("1", "2", "1.0", "2.0"):
        raise InputError(f"{source.name}: only versions 1 and 2 are known, not {version}")
    present = {}
    unknown = []
    for key, value in source.fields.items():
        if not _is_empty(value):
            present[str(key).partition(".")[0]] = value
    for key, value in present.items():
        if key in _REFUSED and (not key.endswith("asym") or np.any(value)):
            raise InputError(f"{source.name}: {key} holds {_REFUSED[key]}, which we do not model")
        if key in _NOT_MODELLED:
            source.warn(f"{key} is left out: it holds {_NOT_MODELLED[key]}")
        elif key not in _KNOWN_FIELDS and key not in _REFUSED and not key.startswith("_"):
            is_table = isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size > 1
            if is_table:
                unknown.append(key)
    if unknown:
        source.warn(f"these fields are left out, as their meaning is unknown: {listing(unknown)}")


def _is_empty(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_empty, value))
    return isinstance(value, np.ndarray) and not value.size


def _per_row(source: _Source, key: str, rows: int, default: float) -> np.ndarray:
    """Return an optional field that has one value for each row of a matrix."""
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
    whole = (number >= 0) & (number < _BUS_NUMBER_LIMIT) & (number == np.round(number))
    source.refuse("bus", ~whole, "has the number {}, which is not a whole number from 0", number)
    repeated = np.ones(len(bus), dtype=bool)
    repeated[np.unique(number, return_index=True)[1]] = False
    source.refuse("bus", repeated, "repeats bus {}", number)
    known = np.isin(kind, (c.PQ, c.PV, c.REF, c.ISOLATED))
    source.refuse("bus", ~known, "(bus {}) has type {}, not 1 to 4", number, kind)
    in_service = kind != c.ISOLATED
    if not in_service.any():
        raise InputError(f"{source.name}: every bus is isolated (type 4)")
    source.require_numbers("bus", bus, in_service, [c.PD, c.QD, c.GS, c.BS, c.VM, c.VA])
    return bus


def _is_at_bus_in_service(
    source: _Source, key: str, ends: np.ndarray, bus: np.ndarray
) -> np.ndarray:
    """Return whether each of `ends` is a bus in service. An unknown bus is refused."""
    numbers = bus[:, c.BUS_I]
    source.refuse(key, ~np.isin(ends, numbers), "is at unknown bus {}", ends)
    return np.isin(ends, numbers[bus[:, c.BUS_TYPE] != c.ISOLATED])


def _generators(source: _Source, bus: np.ndarray) -> np.ndarray:
    gen = source.table("gen", c.PMIN + 1, c.GEN_WIDTH)
    in_service = _is_at_bus_in_service(source, "gen", gen[:, c.GEN_BUS], bus)
    in_service &= ~(gen[:, c.GEN_STATUS] <= 0)  # a status of NaN stays in, and is refused next
    source.require_numbers("gen", gen, in_service, [c.PG, c.QG, c.VG, c.GEN_STATUS])
    # A generator with a fixed Q does not use its voltage set point, so it need not have one.
    has_fixed_q = np.isin(gen[:, c.GEN_BUS], bus[bus[:, c.BUS_TYPE] == c.PQ, c.BUS_I])
    flags = source.matrix("gen_fixed_q").ravel()
    if len(flags) == len(gen):
        has_fixed_q |= flags != 0
    gen[has_fixed_q & (gen[:, c.VG] <= 0), c.VG] = 1.0
    reason = "has the voltage set point {}; it must be above 0"
    source.refuse("gen", in_service & (gen[:, c.VG] <= 0), reason, gen[:, c.VG])
    return gen


def _branches(source: _Source, bus: np.ndarray) -> np.ndarray:
    branch = source.table("branch", c.BR_STATUS + 1, c.BRANCH_WIDTH)
    in_service = branch[:, c.BR_STATUS] != 0
    for column in (c.F_BUS, c.T_BUS):
        in_service &= _is_at_bus_in_service(source, "branch", branch[:, column], bus)
    finite = [c.BR_R, c.BR_X, c.BR_B, c.TAP, c.SHIFT, c.BR_STATUS]
    source.require_numbers("branch", branch, in_service, finite)
    start, end = branch[:, c.F_BUS], branch[:, c.T_BUS]
    shorted = in_service & (np.hypot(branch[:, c.BR_R], branch[:, c.BR_X]) < ZERO_IMPEDANCE)
    reason = "(bus {} to {}) has zero impedance; give it a small reactance or merge the buses"
    source.refuse("branch", shorted, reason, start, end)
    source.refuse("branch", in_service & (start == end), "joins bus {} to itself", start)
    return branch


def _is_version_1(source: _Source, branch: np.ndarray) -> bool:
    """Without a version, MATPOWER takes fewer than 21 generator columns for version 1."""
    if np.size(version := source.fields.get("version", [])):
        return float(np.ravel(version)[0]) == 1
    too_wide = source.matrix("branch").shape[1] > _SOLVED_BRANCH_WIDTH_V1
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
    """Return the gencost matrix and "", or an empty matrix and why it could not be read."""
    no_costs = np.zeros((0, c.COST))
    try:
        cost = source.matrix("gencost")
    except InputError as error:
        reason = str(error).removeprefix(source.name).lstrip(",: ")
        return no_costs, f"the costs could not be read: {reason}"
    return cost if cost.size else no_costs, ""
