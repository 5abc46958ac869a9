"""The elements in service, in per unit and radians, made from a file's matrices."""

from dataclasses import dataclass

import numpy as np

from rpf_opt.grid import columns as c

# A machine's full rating in reactive power costs 5% of its voltage.
_VOLTAGE_DROOP = 0.05
_K_V_RANGE = (1.0, 1000.0)
# Files write 9999 and the like for "no limit", which says nothing about size.
_PLACEHOLDER_MW = 9000.0


@dataclass(frozen=True, eq=False)
class Matrices:
    """A case in MATPOWER's layout and units, with what is out of service."""

    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    gencost: np.ndarray  # no rows where the file has no costs
    branch_g: np.ndarray  # charging conductance: pandapower's iron losses
    k_v: np.ndarray  # NaN where the default applies


@dataclass(frozen=True, eq=False)
class Buses:
    number: np.ndarray
    kind: np.ndarray
    vm: np.ndarray
    va: np.ndarray
    vm_min: np.ndarray
    vm_max: np.ndarray
    shunt_g: np.ndarray
    shunt_b: np.ndarray

    def __len__(self) -> int:
        return len(self.number)

    def position(self, numbers: np.ndarray) -> np.ndarray:
        order = np.argsort(self.number)
        return order[np.searchsorted(self.number, numbers, sorter=order)]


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
    shift: np.ndarray
    admittance: np.ndarray  # g and b of y_ff, y_ft, y_tf and y_tt
    rating: np.ndarray  # inf where there is no limit, as for the angles
    phi_min: np.ndarray
    phi_max: np.ndarray

    def __len__(self) -> int:
        return len(self.number)


def live_bus_rows(data: Matrices) -> np.ndarray:
    return np.flatnonzero(data.bus[:, c.BUS_TYPE] != c.ISOLATED)


def make_buses(data: Matrices) -> Buses:
    bus = data.bus[live_bus_rows(data)]
    return Buses(
        number=bus[:, c.BUS_I].astype(np.int64),
        kind=bus[:, c.BUS_TYPE].astype(np.int64),
        vm=np.where(bus[:, c.VM] > 0, bus[:, c.VM], 1.0),
        va=np.radians(bus[:, c.VA]),
        vm_min=bus[:, c.VMIN],
        vm_max=bus[:, c.VMAX],
        shunt_g=bus[:, c.GS] / data.base_mva,
        shunt_b=bus[:, c.BS] / data.base_mva,
    )


def default_k_v(gen: np.ndarray, base_mva: float) -> np.ndarray:
    """K_V from each machine's apparent power, as its limits and set points suggest it."""

    def largest(columns: list[int]) -> np.ndarray:
        values = np.abs(gen[:, columns])
        return np.where(values < _PLACEHOLDER_MW, values, 0.0).max(axis=1)

    size = np.hypot(largest([c.PMAX, c.PMIN]), largest([c.QMAX, c.QMIN]))
    unlimited = np.maximum(np.hypot(gen[:, c.PG], gen[:, c.QG]), base_mva)
    open_ended = np.abs(gen[:, [c.PMAX, c.QMAX]]).max(axis=1) >= _PLACEHOLDER_MW
    size = np.where(open_ended, np.maximum(size, unlimited), size)
    return np.clip(size / base_mva / _VOLTAGE_DROOP, *_K_V_RANGE)


def make_generators(data: Matrices, buses: Buses) -> Generators:
    live = (data.gen[:, c.GEN_STATUS] > 0) & np.isin(data.gen[:, c.GEN_BUS], buses.number)
    gen, given = data.gen[live], data.k_v[live]
    power = gen / data.base_mva
    return Generators(
        number=np.flatnonzero(live) + 1,
        bus=buses.position(gen[:, c.GEN_BUS]),
        p=power[:, c.PG],
        q=power[:, c.QG],
        vref=gen[:, c.VG],
        k_v=np.where(np.isnan(given), default_k_v(gen, data.base_mva), given),
        p_min=power[:, c.PMIN],
        p_max=power[:, c.PMAX],
        q_min=power[:, c.QMIN],
        q_max=power[:, c.QMAX],
        capability=power[:, c.PC1 : c.QC2MAX + 1],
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


def make_branches(data: Matrices, buses: Buses) -> Branches:
    ends_live = np.isin(data.branch[:, [c.F_BUS, c.T_BUS]], buses.number).all(axis=1)
    live = (data.branch[:, c.BR_STATUS] != 0) & ends_live
    branch = data.branch[live]
    impedance = branch[:, c.BR_R] + 1j * branch[:, c.BR_X]
    shift = np.radians(branch[:, c.SHIFT])
    tap = np.where(branch[:, c.TAP] == 0, 1.0, branch[:, c.TAP]) * np.exp(1j * shift)
    series = 1 / impedance
    y_tt = series + (data.branch_g[live] + 1j * branch[:, c.BR_B]) / 2
    four = np.stack([y_tt / np.abs(tap) ** 2, -series / tap.conj(), -series / tap, y_tt], axis=1)

    # The file limits theta_from - theta_to, which is -phi. 0 and 0 together mean no limit.
    low, high = branch[:, c.ANGMIN], branch[:, c.ANGMAX]
    unlimited = (low == 0) & (high == 0)
    return Branches(
        number=np.flatnonzero(live) + 1,
        from_bus=buses.position(branch[:, c.F_BUS]),
        to_bus=buses.position(branch[:, c.T_BUS]),
        impedance=impedance,
        shift=shift,
        admittance=np.ascontiguousarray(four).view(np.float64),
        rating=np.where(branch[:, c.RATE_A] == 0, np.inf, branch[:, c.RATE_A] / data.base_mva),
        phi_min=np.where(unlimited | (high >= 360), -np.inf, -np.radians(high)),
        phi_max=np.where(unlimited | (low <= -360), np.inf, -np.radians(low)),
    )
