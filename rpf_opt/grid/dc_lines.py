"""MATPOWER's DC lines, which draw power at one bus and inject it, less losses, at another."""

from dataclasses import dataclass

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.grid import columns as c
from rpf_opt.grid.currents import DC_SMOOTHING_MW
from rpf_opt.grid.elements import Buses, Matrices, limits_cross


@dataclass(frozen=True, eq=False)
class DcLines:
    """The DC lines in service, in per unit. `p` is the power that enters at the from end.

    `q`, its limits, `vm` and `fixed_q` have a row for the from ends and a row for the to ends.
    """

    number: np.ndarray
    from_bus: np.ndarray
    to_bus: np.ndarray
    p: np.ndarray
    p_min: np.ndarray
    p_max: np.ndarray
    losses: np.ndarray  # a row to a line: the constant, and the share of p
    smoothing_width: np.ndarray  # of the corner in the losses, where the flow reverses
    q: np.ndarray  # into the buses
    q_min: np.ndarray
    q_max: np.ndarray
    vm: np.ndarray  # the converters' voltage set points, which apply with hold_voltage
    fixed_q: np.ndarray  # whether a converter injects its `q` instead of holding a voltage

    def __len__(self) -> int:
        return len(self.number)

    @property
    def loss_parameters(self) -> np.ndarray:
        """A row for each line, with the arguments that `currents.delivered` takes after `p`."""
        return np.column_stack([self.losses, self.smoothing_width])


def make_dc_lines(data: Matrices, buses: Buses, in_use: bool) -> DcLines:
    rows = data.dcline if in_use else data.dcline[:0]
    live = (rows[:, c.DC_STATUS] > 0) & np.isin(rows[:, [c.F_BUS, c.T_BUS]], buses.number).all(1)
    rows = rows[live]
    power = rows / data.base_mva
    constant, share = power[:, c.LOSS0], rows[:, c.LOSS1]
    # A negative limit is on the to end, where the power then enters.
    low, high = (
        np.where(end < 0, (1 - share) * end + constant, end)
        for end in power[:, [c.DC_PMIN, c.DC_PMAX]].T
    )
    fixed_q = data.extras.get("dcline_fixed_q", np.zeros((len(live), 2)))[: len(live)]
    return DcLines(
        number=np.flatnonzero(live) + 1,
        from_bus=buses.position(rows[:, c.F_BUS]),
        to_bus=buses.position(rows[:, c.T_BUS]),
        p=power[:, c.DC_PF],
        p_min=low,
        p_max=high,
        losses=np.column_stack([constant, share]),
        smoothing_width=np.full(len(rows), DC_SMOOTHING_MW / data.base_mva),
        q=power[:, [c.DC_QF, c.DC_QT]].T,
        q_min=power[:, [c.QMINF, c.QMINT]].T,
        q_max=power[:, [c.QMAXF, c.QMAXT]].T,
        vm=rows[:, [c.DC_VF, c.DC_VT]].T,
        fixed_q=fixed_q[live].T != 0,
    )


def require_usable_dc_lines(name: str, data: Matrices) -> None:
    """Refuse invalid DC lines. This runs only when a user includes them in the case."""
    if not len(data.dcline):
        raise InputError(f"{name} has no DC lines: they need a dcline matrix with 17 columns")
    numbers, rows = data.bus[:, c.BUS_I], data.dcline
    ends = rows[:, [c.F_BUS, c.T_BUS]]
    lows = np.array([c.DC_PMIN, c.QMINF, c.QMINT])
    values = rows[:, [c.DC_STATUS, c.DC_PF, c.DC_QF, c.DC_QT, c.DC_VF, c.DC_VT, c.LOSS0, c.LOSS1]]
    for bad, what in (
        (~np.isin(ends, numbers), "is at an unknown bus"),
        (np.isin(ends, numbers[data.spare]), "ends in an island with no generator in service"),
        (~np.isfinite(values), "has NaN or Inf in a set point or in its losses"),
        (np.isnan(rows[:, np.r_[lows, lows + 1]]), "has NaN for a limit"),
        (limits_cross(rows[:, lows], rows[:, lows + 1]), "has a lower limit above its upper one"),
        (rows[:, [c.DC_VF, c.DC_VT]] <= 0, "has a voltage set point that is not above 0"),
        (rows[:, [c.LOSS1]] >= 1, "loses all its power; LOSS1 is a share, such as 0.02"),
    ):
        found = bad.any(axis=1) & ~(rows[:, c.DC_STATUS] <= 0)  # a status of NaN is not "off"
        if found.any():
            raise InputError(f"{name}: DC line {found.argmax() + 1} {what}")
