"""The neutral grid model that the PSS/E, pypowsybl and powerio readers fill.

Powers are in MW and Mvar, and impedances and voltages in p.u.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rpf_opt.grid import columns as c

Range = tuple[float, float]  # a lower and an upper limit
UNLIMITED = (-np.inf, np.inf)
CONSTANT_POWER_PART = 2  # its position in `Bus.load`
_AT_A_LIMIT_MVAR = 0.1  # files round their stored powers, and solvers stop this near a limit


@dataclass(eq=False)
class Bus:
    name: str = ""
    base_kv: float = 0.0
    kind: int = c.PQ
    vm: float = 1.0  # NaN if the file stores no voltage
    va: float = 0.0  # degrees
    vm_min: float = -np.inf
    vm_max: float = np.inf
    area: int = 1
    zone: int = 1
    id: str = ""
    shunt: complex = 0j  # MW and Mvar at 1 p.u.
    # The load's constant-impedance, constant-current and constant-power parts, at 1 p.u.
    load: np.ndarray = field(default_factory=lambda: np.zeros(3, dtype=complex))
    generation: float = 0.0  # the MW of small plants that are netted off that load


@dataclass(eq=False)
class Branch:
    """A pi model with an ideal transformer at its from end, ahead of that end's shunt."""

    ends: tuple[int, int]
    name: str
    in_service: bool
    impedance: complex  # 0 for a switch
    shunts: tuple[complex, complex] = (0j, 0j)
    ratings: tuple[float, ...] = (0.0, 0.0, 0.0)  # MVA
    tap: float = 0.0  # 0 for a line
    shift: float = 0.0  # degrees
    angle_limits: Range = (-360.0, 360.0)  # degrees
    has_automatic_tap: bool = False
    impedance_varies_with_tap: bool = False
    id: str = ""
    star_bus: int | None = None  # for a winding of a three-winding transformer


@dataclass(eq=False)
class Generator:
    bus: int
    name: str
    in_service: bool
    power: complex
    p_limits: Range
    q_limits: Range
    vm: float | None  # the voltage set point, or None if it does not regulate voltage
    regulated_bus: int = 0  # 0 for its own bus
    base_mva: float = 0.0
    capability_curve: Sequence[float] = (0.0,) * 6  # MATPOWER's PC1 to QC2MAX
    cost: Sequence[float] = ()  # a row of MATPOWER's gencost
    id: str = ""
    # The voltage of its own bus at which a remote regulated bus reaches the set point, if known.
    terminal_vm: float | None = None
    is_swing: bool = False  # a power flow does not hold it to its reactive limits

    @property
    def is_at_a_reactive_limit(self) -> bool:
        low, high = self.q_limits
        return min(self.power.imag - low, high - self.power.imag) < _AT_A_LIMIT_MVAR


class Terminal(NamedTuple):
    """The converter at one end of a DC line."""

    bus: int
    vm: float | None = 1.0  # the voltage set point, or None if it injects a fixed `q`
    q: float = 0.0
    q_limits: Range = UNLIMITED
    is_remote: bool = False  # its set point is for another bus, and `vm` only stands in for it


@dataclass(eq=False)
class DcLine:
    ends: tuple[Terminal, Terminal]
    name: str
    in_service: bool
    p_from: float  # the power that it takes from the bus at its from end
    losses: tuple[float, float]  # a constant in MW, and a fraction of `p_from`
    p_limits: Range | None = None  # None fixes the power at `p_from`
    cost: Sequence[float] = ()
    holds_stored_voltages: bool = False  # for converters of which we have no model
    id: str = ""


class Witness(NamedTuple):
    """Another library's power flow: its name, and its voltages by bus, or None if it has failed."""

    name: str
    voltages: dict[int, complex] | None


@dataclass(eq=False)
class Network:
    base_mva: float
    buses: dict[int, Bus] = field(default_factory=dict)  # by bus number
    branches: list[Branch] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    dc_lines: list[DcLine] = field(default_factory=list)
    switched_shunt_buses: list[int] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # elements of which we have no model
    remarks: list[str] = field(default_factory=list)  # warnings about simplified models
    ratings_are_currents: bool = False
    witness: Witness | None = None
    lesser_remarks: list[str] = field(default_factory=list)  # on data that no power flow reads
    _last_bus: int = 0

    def add_bus(self, bus: Bus) -> int:
        """Add a bus under the number after the highest so far, and return that number."""
        self._last_bus = (self._last_bus or max(self.buses, default=0)) + 1
        self.buses[self._last_bus] = bus
        return self._last_bus

    def add_three_winding_transformer(self, star: Bus, windings: Sequence[Branch]) -> None:
        """Add the star point as a bus, and connect the to end of each winding to it."""
        number = self.add_bus(star)
        for winding in windings:
            winding.ends = (winding.ends[0], number)
            winding.star_bus = number
        self.branches += windings


def star_impedances(pairs: Sequence[complex]) -> list[complex]:
    """Convert the impedances between windings 1-2, 2-3 and 3-1 to those of the star equivalent."""
    return [sum(pairs) / 2 - pairs[(k + 1) % 3] for k in range(3)]
