"""A grid as every reader of another format hands it over: powers in MW, impedances in p.u."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rpf_opt.grid import columns as c

Range = tuple[float, float]
UNLIMITED = (-np.inf, np.inf)


@dataclass(eq=False)
class Bus:
    name: str = ""
    base_kv: float = 0.0
    kind: int = c.PQ
    vm: float = 1.0
    va: float = 0.0  # degrees
    vm_min: float = -np.inf
    vm_max: float = np.inf
    area: int = 1
    zone: int = 1
    id: str = ""
    shunt: complex = 0j  # at 1 p.u.
    # At 1 p.u., of constant impedance, current and power.
    load: np.ndarray = field(default_factory=lambda: np.zeros(3, dtype=complex))


@dataclass(eq=False)
class Branch:
    """The ratio is at the from end, and that end's shunt lies behind it."""

    ends: tuple[int, int]
    name: str
    is_on: bool
    impedance: complex  # 0 for a switch
    shunts: tuple[complex, complex] = (0j, 0j)
    ratings: tuple[float, ...] = (0.0, 0.0, 0.0)  # MVA
    tap: float = 0.0  # 0 for a line
    shift: float = 0.0  # degrees
    angles: Range = (-360.0, 360.0)
    is_automatic: bool = False  # a controller moves its tap
    is_by_tap: bool = False  # its impedance varies with its tap
    id: str = ""
    transformer: int | None = None  # which three-winding one it is a winding of


@dataclass(eq=False)
class Generator:
    bus: int
    name: str
    is_on: bool
    power: complex
    p_limits: Range
    q_limits: Range
    vm: float | None  # None if it holds no voltage
    regulated_bus: int = 0  # 0 for its own
    base_mva: float = 0.0
    curve: Sequence[float] = (0.0,) * 6  # MATPOWER's PC1 to QC2MAX
    cost: Sequence[float] = ()  # MATPOWER's row
    id: str = ""
    own_vm: float | None = None  # at which the other bus has its set point, if that is known


class Terminal(NamedTuple):
    """A DC line's converter."""

    bus: int
    vm: float | None = 1.0  # None if it gives `q` instead
    q: float = 0.0
    q_limits: Range = UNLIMITED


@dataclass(eq=False)
class DcLine:
    ends: tuple[Terminal, Terminal]
    name: str
    is_on: bool
    sent: float
    losses: Range  # the constant, and the share of what is sent
    p_limits: Range | None = None  # None keeps it at what is sent
    cost: Sequence[float] = ()
    is_as_stored: bool = False  # its converters hold the stored voltages, for want of a model
    id: str = ""


@dataclass(eq=False)
class Network:
    base_mva: float
    buses: dict[int, Bus] = field(default_factory=dict)  # by their numbers
    branches: list[Branch] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    dc_lines: list[DcLine] = field(default_factory=list)
    switched: list[int] = field(default_factory=list)  # the buses with an automatic shunt
    left_out: list[str] = field(default_factory=list)  # what has no model here
    remarks: list[str] = field(default_factory=list)  # what has a simpler one
    rates_current: bool = False
    _last_bus: int = 0

    def add_bus(self, bus: Bus) -> int:
        """It gets the number after the file's."""
        self._last_bus = (self._last_bus or max(self.buses, default=0)) + 1
        self.buses[self._last_bus] = bus
        return self._last_bus

    def add_transformer(self, star: Bus, windings: Sequence[Branch]) -> None:
        """Each of three windings runs from its bus to the star point."""
        number = self.add_bus(star)
        for each in windings:
            each.ends, each.transformer = (each.ends[0], number), number
        self.branches += windings


def star_impedances(pairs: Sequence[complex]) -> list[complex]:
    """From those between the windings 1 and 2, 2 and 3, and 3 and 1."""
    return [sum(pairs) / 2 - pairs[(k + 1) % 3] for k in range(3)]
