"""Taps, phase shifts, switched shunts and DC lines, whose controls end the control vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.errors import InputError, require_finite, require_positive
from rpf_opt.grid.dc_lines import DcLines
from rpf_opt.grid.elements import Branches, Buses

KINDS = ("tap", "shift", "shunt_b", "dc_p", "dc_q_from", "dc_q_to")
# As a share of a step: a last position that rounding puts this far above `high` still counts.
_STEP_ROUNDING = 1e-6


class Setting(NamedTuple):
    """A tap, shift or shunt that is a control. With a step, it takes `low + k * step`."""

    kind: str
    number: int  # of the branch or bus
    low: float
    high: float
    step: float | None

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
        found = [(c.position, k - len(self)) for k, c in enumerate(self.controls) if c.kind == kind]
        positions, places = np.array(found, dtype=np.int64).reshape(-1, 2).T
        return positions, places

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
    for kind, number, low, high, _ in settings:
        elements = buses if kind == "shunt_b" else branches
        for k in np.flatnonzero(elements.number == number).tolist():
            bus = k if kind == "shunt_b" else int(branches.from_bus[k])
            found.append(
                Control(kind, number, k, bus, float(getattr(elements, kind)[k]), low, high)
            )
    for kind, at, *columns in (
        ("dc_p", lines.from_bus, lines.p, lines.p_min, lines.p_max),
        ("dc_q_from", lines.from_bus, lines.q[0], lines.q_min[0], lines.q_max[0]),
        ("dc_q_to", lines.to_bus, lines.q[1], lines.q_min[1], lines.q_max[1]),
    ):
        for k, number in enumerate(lines.number.tolist()):
            value, low, high = (float(each[k]) for each in columns)
            found.append(Control(kind, number, k, int(at[k]), value, low, high))
    return Equipment(tuple(sorted(found, key=lambda each: KINDS.index(each.kind))))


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
    if kind == "tap":
        return "", 1.0
    if kind == "shift":
        return "_deg", 180 / np.pi
    if kind == "gen_vref":
        return "_pu", 1.0
    return "_mw" if kind.endswith("_p") else "_mvar", base_mva
