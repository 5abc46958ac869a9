"""The elements in service, in per unit and radians, made from a file's matrices."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rpf_opt.grid import columns as c

# In MVA: the base power of most MATPOWER cases. Defaults that are powers are stated on this base
# and converted to the case's own, so that they mean the same on every base.
USUAL_BASE_MVA = 100.0
# In MVA. A grid with less load counts as this large, so that no tolerance shrinks to rounding
# error. It is pandapower's default base power.
_SMALLEST_GRID_MVA = 1.0
# In p.u. of voltage: by default, a machine's voltage falls this far when its reactive power
# equals its rating.
_VOLTAGE_DROOP = 0.05
# The range of the default K_V, in p.u. on the usual base: that of machines of 5 to 5000 MVA. The
# lower end gives a machine without any rating some droop, and the upper end limits the stiffness.
_K_V_RANGE = (1.0, 1000.0)
# In MW or Mvar. Files write 9999 and the like for "no limit", which says nothing about size.
_PLACEHOLDER_MW = 9000.0

# Matrices for data that other formats have and MATPOWER lacks. Each entry names the matrix whose
# rows it follows, if any, and gives its number of columns.
EXTRAS = {
    "branch_shunts": ("branch", 4),  # g and b beside the charging, at the from and the to end
    "branch_nominal": ("branch", 2),  # the MVA at each end that is a loading of 100%; 0 for none
    "branch_by_tap": ("branch", 1),  # 1 where the file's impedance varies with the tap
    "bus_generation": ("bus", 1),  # the MW of small plants that are netted off the bus's load
    "dcline_fixed_q": ("dcline", 2),  # 1 for a converter that holds no voltage, at each end
    "gen_commitment": ("gen", 10),  # 1 for a unit that may be off, and then `commitment.Unit`
    "gen_fixed_q": ("gen", 1),  # 1 for a generator that holds no voltage
    "gen_given_p": ("gen", 1),  # 1 for a generator whose power an OPF does not decide by default
    "gen_unlimited_q": ("gen", 1),  # 1 for a swing machine, whose Q limits bind only in an OPF
    "joined_buses": ("", 2),  # a bus, and the one that stands for it in the equations
    "current_ratings": ("", 1),  # 1 if each rating is that of the current at 1 p.u.
}


@dataclass(frozen=True, eq=False)
class Matrices:
    """A case in MATPOWER's layout and units, including the elements out of service."""

    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    gencost: np.ndarray  # no rows where the file has no costs
    branch_g: np.ndarray  # charging conductance: pandapower's iron losses
    k_v: np.ndarray  # NaN where the default applies
    unread_costs: str = ""  # why the file's gencost could not be read
    dcline: np.ndarray = field(default_factory=lambda: np.zeros((0, c.DC_WIDTH)))
    dclinecost: np.ndarray = field(default_factory=lambda: np.zeros((0, c.COST)))
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # of `EXTRAS`
    # For "bus", "gen", "branch" and "joined": columns such as "name", with a value for each row.
    labels: dict[str, dict[str, list[Any]]] = field(default_factory=dict)

    @property
    def on_current(self) -> bool:
        """Whether the branch ratings limit the current, and not the apparent power."""
        return bool(np.any(self.extras.get("current_ratings", False)))

    @property
    def joined(self) -> np.ndarray:
        """Rows of two bus numbers: a bus behind a closed switch, and the one that stands for it."""
        return self.extras.get("joined_buses", np.zeros((0, 2))).astype(np.int64)

    @cached_property
    def spare(self) -> np.ndarray:
        """Mark the bus rows that lie in an island with no load and no generator in service."""
        numbers = self.bus[:, c.BUS_I]
        on = self.bus[:, c.BUS_TYPE] != c.ISOLATED
        ends = self.branch[self.branch[:, c.BR_STATUS] != 0][:, [c.F_BUS, c.T_BUS]]
        rows = _positions(numbers, ends[np.isin(ends, numbers[on]).all(axis=1)])
        _, island = group_buses(len(numbers), *rows.T)
        supplied = np.isin(numbers, self.gen[self.gen[:, c.GEN_STATUS] > 0, c.GEN_BUS])
        used = on & (supplied | (self.bus[:, [c.PD, c.QD]] != 0).any(axis=1))
        return on & ~np.isin(island, island[used]) & used.any()


@dataclass(frozen=True, eq=False)
class Buses:
    number: np.ndarray
    kind: np.ndarray  # MATPOWER's bus type: PQ, PV or REF
    vm: np.ndarray
    va: np.ndarray
    vm_min: np.ndarray
    vm_max: np.ndarray
    shunt_g: np.ndarray
    shunt_b: np.ndarray

    def __len__(self) -> int:
        return len(self.number)

    def position(self, numbers: np.ndarray) -> np.ndarray:
        return _positions(self.number, numbers)


@dataclass(frozen=True, eq=False)
class Generators:
    number: np.ndarray  # the 1-based row in the file
    bus: np.ndarray  # a position in Buses, as in every table below
    p: np.ndarray
    q: np.ndarray
    vref: np.ndarray
    k_v: np.ndarray
    p_min: np.ndarray
    p_max: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    capability: np.ndarray  # columns PC1 to QC2MAX
    fixed_q: np.ndarray  # whether it injects its `q`, even at a bus whose voltage is held
    given_p: np.ndarray  # whether an OPF leaves its power alone, unless a user says otherwise

    def __len__(self) -> int:
        return len(self.number)


@dataclass(frozen=True, eq=False)
class Loads:
    number: np.ndarray  # the bus's number
    bus: np.ndarray
    p: np.ndarray
    q: np.ndarray
    zip_shares: np.ndarray  # impedance, current and power shares of P, then of Q
    frequency_gain: np.ndarray  # of P and of Q

    def __len__(self) -> int:
        return len(self.number)


@dataclass(frozen=True, eq=False)
class Branches:
    number: np.ndarray
    from_bus: np.ndarray
    to_bus: np.ndarray
    impedance: np.ndarray
    tap: np.ndarray
    shift: np.ndarray
    closed: np.ndarray  # 1, or 0 for a branch with a switch that the file has open
    admittance: np.ndarray  # g and b of y_ff, y_ft, y_tf and y_tt
    rating: np.ndarray  # inf where there is no limit, as for the angles
    nominal: np.ndarray  # the flow at a loading of 100%, in a row for each end; mostly the rating
    phi_min: np.ndarray
    phi_max: np.ndarray

    def __len__(self) -> int:
        return len(self.number)


def _positions(known: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the position of each of `numbers` in `known`."""
    order = np.argsort(known)
    return order[np.searchsorted(known, numbers, sorter=order)]


def group_buses(count: int, starts: np.ndarray, ends: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the number of islands, and each bus's island."""
    links = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    return connected_components(links, directed=False)


def live_bus_rows(data: Matrices) -> np.ndarray:
    """Return the rows of the bus matrix that enter the equations."""
    return np.flatnonzero((data.bus[:, c.BUS_TYPE] != c.ISOLATED) & ~data.spare)


def limits_cross(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Mark the pairs of limits that have no finite value between them."""
    return (low > high) | (low == np.inf) | (high == -np.inf)


def _valid_limits(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace limits that are NaN or crossed by infinite ones.

    A power flow can do without them. An OPF refuses such a case before it reads its limits.
    """
    crossed = limits_cross(low, high)
    return (
        np.where(crossed | np.isnan(low), -np.inf, low),
        np.where(crossed | np.isnan(high), np.inf, high),
    )


def make_buses(data: Matrices) -> Buses:
    bus = data.bus[live_bus_rows(data)]
    vm_min, vm_max = _valid_limits(bus[:, c.VMIN], bus[:, c.VMAX])
    return Buses(
        number=bus[:, c.BUS_I].astype(np.int64),
        kind=bus[:, c.BUS_TYPE].astype(np.int64),
        vm=np.where(bus[:, c.VM] > 0, bus[:, c.VM], 1.0),
        va=np.radians(bus[:, c.VA]),
        vm_min=vm_min,
        vm_max=vm_max,
        shunt_g=bus[:, c.GS] / data.base_mva,
        shunt_b=bus[:, c.BS] / data.base_mva,
    )


def default_k_v(gen: np.ndarray, base_mva: float) -> np.ndarray:
    """Estimate each machine's rating from its limits and set points, and derive K_V from it."""

    def largest(columns: list[int]) -> np.ndarray:
        values = np.abs(gen[:, columns])
        return np.where(values < _PLACEHOLDER_MW, values, 0.0).max(axis=1)

    size = np.hypot(largest([c.PMAX, c.PMIN]), largest([c.QMAX, c.QMIN]))
    unlimited = np.maximum(np.hypot(gen[:, c.PG], gen[:, c.QG]), USUAL_BASE_MVA)
    open_ended = ~(np.abs(gen[:, [c.PMAX, c.QMAX]]) < _PLACEHOLDER_MW).all(axis=1)
    size = np.where(open_ended, np.maximum(size, unlimited), size)
    lowest, highest = np.multiply(_K_V_RANGE, USUAL_BASE_MVA / base_mva)
    return np.clip(size / base_mva / _VOLTAGE_DROOP, lowest, highest)


def make_generators(data: Matrices, buses: Buses) -> Generators:
    live = (data.gen[:, c.GEN_STATUS] > 0) & np.isin(data.gen[:, c.GEN_BUS], buses.number)
    gen, given = data.gen[live], data.k_v[live]
    # Pmax is also the machine's size for droop and slack shares, so keep it if Pmin is invalid.
    gen[:, c.PMIN], _ = _valid_limits(gen[:, c.PMIN], gen[:, c.PMAX])
    gen[~np.isfinite(gen[:, c.PMAX]), c.PMAX] = np.inf
    power = gen / data.base_mva
    q_min, q_max = _valid_limits(power[:, c.QMIN], power[:, c.QMAX])
    return Generators(
        number=np.flatnonzero(live) + 1,
        bus=buses.position(gen[:, c.GEN_BUS]),
        p=power[:, c.PG],
        q=power[:, c.QG],
        vref=gen[:, c.VG],
        k_v=np.where(np.isnan(given), default_k_v(gen, data.base_mva), given),
        p_min=power[:, c.PMIN],
        p_max=power[:, c.PMAX],
        q_min=q_min,
        q_max=q_max,
        capability=power[:, c.PC1 : c.QC2MAX + 1],
        fixed_q=data.extras.get("gen_fixed_q", np.zeros((len(live), 1)))[live, 0] != 0,
        given_p=data.extras.get("gen_given_p", np.zeros((len(live), 1)))[live, 0] != 0,
    )


def make_loads(data: Matrices, buses: Buses, loaded: np.ndarray, model: np.ndarray) -> Loads:
    live = live_bus_rows(data)
    at = np.flatnonzero(loaded[live])
    rows = live[at]
    return Loads(
        number=buses.number[at],
        bus=at,
        p=data.bus[rows, c.PD] / data.base_mva,
        q=data.bus[rows, c.QD] / data.base_mva,
        zip_shares=model[rows, :6],
        frequency_gain=model[rows, 6:],
    )


def size_of_loads(loads: Loads, base_mva: float) -> float:
    """Return their total apparent power in p.u., but at least 1 MVA and at most 100 MVA."""
    load = float(np.hypot(loads.p, loads.q).sum())
    return min(max(load, _SMALLEST_GRID_MVA / base_mva), USUAL_BASE_MVA / base_mva)


def admittances(data: Matrices, rows: np.ndarray, ratio: np.ndarray | float) -> np.ndarray:
    """Return g and b of y_ff, y_ft, y_tf and y_tt, for these rows of the branch matrix.

    `ratio` is the complex ratio of the ideal transformer at each from end.
    """
    branch = data.branch[rows]
    series = 1 / (branch[:, c.BR_R] + 1j * branch[:, c.BR_X])
    y_tt = series + (data.branch_g[rows] + 1j * branch[:, c.BR_B]) / 2
    y_ff = y_tt
    if (shunts := data.extras.get("branch_shunts")) is not None:
        y_ff, y_tt = y_tt + shunts[rows, ::2].T + 1j * shunts[rows, 1::2].T
    four = [y_ff / np.abs(ratio) ** 2, -series / np.conj(ratio), -series / ratio, y_tt]
    return np.ascontiguousarray(np.stack(four, axis=1)).view(np.float64)


def series_admittances(impedance: np.ndarray, ratio: np.ndarray | float) -> np.ndarray:
    """Return the part of `admittances` that comes from the series impedance."""
    series = 1 / impedance
    four = [series / np.abs(ratio) ** 2, -series / np.conj(ratio), -series / ratio, series]
    return np.ascontiguousarray(np.stack(four, axis=1)).view(np.float64)


def make_branches(data: Matrices, buses: Buses, switched: list[int]) -> Branches:
    """The branches with the numbers `switched` are in the equations even while they are open."""
    ends_live = np.isin(data.branch[:, [c.F_BUS, c.T_BUS]], buses.number).all(axis=1)
    has_switch = np.isin(np.arange(1, len(data.branch) + 1), switched)
    live = ((data.branch[:, c.BR_STATUS] != 0) | has_switch) & ends_live
    branch = data.branch[live]
    impedance = branch[:, c.BR_R] + 1j * branch[:, c.BR_X]
    shift = np.radians(branch[:, c.SHIFT])
    tap = np.where(branch[:, c.TAP] == 0, 1.0, branch[:, c.TAP])

    # The file limits theta_from - theta_to, which is -phi. 0 and 0 together mean no limit.
    low, high = _valid_limits(branch[:, c.ANGMIN], branch[:, c.ANGMAX])
    unlimited = (low == 0) & (high == 0)
    rating = np.where(branch[:, c.RATE_A] > 0, branch[:, c.RATE_A] / data.base_mva, np.inf)
    nominal = data.extras.get("branch_nominal", data.branch[:, [c.RATE_A, c.RATE_A]])[live].T
    return Branches(
        number=np.flatnonzero(live) + 1,
        from_bus=buses.position(branch[:, c.F_BUS]),
        to_bus=buses.position(branch[:, c.T_BUS]),
        impedance=impedance,
        tap=tap,
        shift=shift,
        closed=1.0 * (branch[:, c.BR_STATUS] != 0),
        admittance=admittances(data, np.flatnonzero(live), tap * np.exp(1j * shift)),
        rating=rating,
        nominal=np.where(nominal > 0, nominal / data.base_mva, np.inf),
        phi_min=np.where(unlimited | (high >= 360), -np.inf, -np.radians(high)),
        phi_max=np.where(unlimited | (low <= -360), np.inf, -np.radians(low)),
    )
