"""Taps, phase shifts, shunts, DC lines, impedances and switches: the last controls of a case."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.errors import InputError, require_finite, require_positive
from rpf_opt.grid.dc_lines import DcLines
from rpf_opt.grid.elements import Branches, Buses

DC_KINDS = ("dc_p", "dc_q_from", "dc_q_to")
BRANCH_KINDS = ("tap", "shift", "impedance", "closed")
KINDS = ("tap", "shift", "shunt_b", *DC_KINDS, "impedance", "closed")
# The method of a case that makes each kind of control.
MADE_BY = {
    "tap": "with_tap",
    "shift": "with_phase_shifter",
    "shunt_b": "with_shunt",
    "impedance": "with_impedance",
    "closed": "with_switch",
}
# As a share of a step: a last position that rounding puts this far above `high` still counts.
_STEP_ROUNDING = 1e-6


class Setting(NamedTuple):
    """A part of a branch or a bus that is a control. With a step, it takes `low + k * step`.

    An impedance's control is a factor. `stored_factor` is the one that the case's r and x include.
    """

    kind: str
    number: int  # of the branch or bus
    low: float
    high: float
    step: float | None
    stored_factor: float = 1.0

    @property
    def name(self) -> str:
        return f"{self.kind}[{self.number}]"

    @property
    def last_position(self) -> int:
        """The highest k that stays within the range, or 0 if the setting has no step."""
        return int((self.high - self.low) / (self.step or np.inf) + _STEP_ROUNDING)


class Control(NamedTuple):
    """One entry of the control vector that belongs to a piece of equipment in service."""

    kind: str
    number: int
    position: int  # of its branch, bus or DC line
    bus: int  # the position of the bus at which it acts
    value: float  # its value in the file
    low: float
    high: float

    @property
    def name(self) -> str:
        return f"{self.kind}[{self.number}]"


@dataclass(frozen=True, eq=False)
class Equipment:
    """The controls of the equipment in service, by kind and then in the order of adding."""

    controls: tuple[Control, ...]

    def __len__(self) -> int:
        return len(self.controls)

    def of(self, kind: str) -> list[Control]:
        return [each for each in self.controls if each.kind == kind]

    def places(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of this kind's elements, and the indices of their controls.

        The indices are negative, as they count from the end of a control vector.
        """
        return self._places[kind]

    @cached_property
    def _places(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        found: dict[str, list[tuple[int, int]]] = {kind: [] for kind in KINDS}
        for k, control in enumerate(self.controls):
            found[control.kind].append((control.position, k - len(self)))
        pairs = {
            kind: np.array(each, dtype=np.int64).reshape(-1, 2) for kind, each in found.items()
        }
        return {kind: (each[:, 0], each[:, 1]) for kind, each in pairs.items()}

    def applied(self, kind: str, usual: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """Return a value for every element: its control's if it has one, and else `usual`."""
        positions, places = self.places(kind)
        values = np.tile(usual, (*controls.shape[:-1], 1))
        values[..., positions] = controls[..., places]
        return values


def make_equipment(
    settings: Sequence[Setting], buses: Buses, branches: Branches, lines: DcLines
) -> Equipment:
    found = []
    for kind, number, low, high, _, stored_factor in settings:
        elements = buses if kind == "shunt_b" else branches
        for k in np.flatnonzero(elements.number == number).tolist():
            bus = k if kind == "shunt_b" else int(branches.from_bus[k])
            value = stored_factor if kind == "impedance" else float(getattr(elements, kind)[k])
            found.append(Control(kind, number, k, bus, value, low, high))
    for kind, at, *columns in (
        ("dc_p", lines.from_bus, lines.p, lines.p_min, lines.p_max),
        ("dc_q_from", lines.from_bus, lines.q[0], lines.q_min[0], lines.q_max[0]),
        ("dc_q_to", lines.to_bus, lines.q[1], lines.q_min[1], lines.q_max[1]),
    ):
        for k, number in enumerate(lines.number.tolist()):
            value, low, high = (float(each[k]) for each in columns)
            found.append(Control(kind, number, k, int(at[k]), value, low, high))
    return Equipment(tuple(sorted(found, key=lambda each: KINDS.index(each.kind))))


def usual_values(kind: str, elements: Buses | Branches) -> np.ndarray:
    """Return what each element has for this kind of setting, where that is no control."""
    return np.ones(len(elements)) if kind == "impedance" else getattr(elements, kind)


def checked_setting(
    kind: str, number: int, usual: float, low: Any, high: Any, step: Any
) -> Setting:
    """Make a setting from a user's range, or refuse it. `usual` is the value in the file."""
    name = f"{kind}[{number}]"
    low, high = require_finite(f"{name}: low", low), require_finite(f"{name}: high", high)
    if low > high:
        raise InputError(f"{name}: low is {low:g}, which is above high, {high:g}; swap them")
    if kind == "tap" and low <= 0:
        raise InputError(
            f"{name} is a ratio, such as 0.9 to 1.1, so low must be above 0, not {low}"
        )
    if kind == "impedance" and low <= 0:
        raise InputError(
            f"{name} is a factor on the series impedance, such as 0.5 to 1, so low must be above "
            f"0, not {low}"
        )
    if kind == "shift" and max(usual - low, high - usual) > np.pi / 2 + 1e-9:
        raise InputError(
            f"{name} is in radians, and must stay within a quarter turn of the file's "
            f"{usual:.4g}, not go from {low:g} to {high:g}"
        )
    step = None if step is None else require_positive(f"{name}: step", step)
    setting = Setting(kind, number, low, high, step)
    if step is not None and not setting.last_position:
        raise InputError(
            f"{name}: a step of {step:g} from {low:g} fits no further value up to {high:g}; "
            "give a smaller step or a wider range"
        )
    return setting


def unit_of(kind: str, base_mva: float) -> tuple[str, float]:
    """Return the suffix of a control's heading in tables, and the factor to that unit."""
    if kind in ("tap", "impedance", "closed"):
        return "", 1.0
    if kind == "shift":
        return "_deg", 180 / np.pi
    if kind == "gen_vref":
        return "_pu", 1.0
    return "_mw" if kind.endswith("_p") else "_mvar", base_mva
