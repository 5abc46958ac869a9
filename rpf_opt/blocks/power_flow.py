"""Power flow: one slack variable per island makes the condition feasible."""

from typing import Annotated, Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.grid import GridBlock
from rpf_opt.blocks.layout import layout
from rpf_opt.grid.case import Case
from rpf_opt.grid.regulation import reactive_shares, regulating
from rpf_opt.grid.slack import power_slack

_URGE = (
    10.0  # p.u. of reactive power per p.u. of voltage; any positive value has the same solutions
)


class PowerFlow(GridBlock):
    """Find `slack`, the power to add, with `gen_p = setpoint + share * slack`.

    `slack=` is a generator's number, "distributed" (by Pmax) or `{generator: weight}`; by
    default, the generator that MATPOWER would use. `hold_voltage=True` frees `gen_vref` and holds
    each regulated bus at its set point, as MATPOWER's `runpf` does. `q_limits=True` does so as far
    as the generators' reactive limits allow.
    """

    slack: Annotated[pyo.Var, "", "the added power; by island if there are several"]

    def __init__(
        self,
        case: Case,
        *,
        surrogate: Any = None,
        controls: Any = None,
        slack: Any = None,
        hold_voltage: bool = False,
        q_limits: bool = False,
        objective: bool = True,
        feasibility: str = "balance",
        penalty: float | None = None,
        formulation: str = "full",
    ) -> None:
        super().__init__("pf", case, surrogate, controls)
        self._follow(self._moves(power_slack(self.case, slack), self._per_island("slack", 0.0)))
        if hold_voltage or q_limits:
            self._hold_voltage(bool(q_limits))
        self._add_physics(feasibility, penalty, formulation)
        self._finish(objective)

    def _hold_voltage(self, limited: bool) -> None:
        """One equation for each freed gen_vref."""
        own, gens = layout(self), self.case.generators
        numbers, q = gens.number.tolist(), list(self.gen_q.values())
        given = np.clip(gens.q, gens.q_min, gens.q_max) if limited else gens.q
        laws = {g: q[k] == float(given[k]) for k, g in enumerate(numbers)}
        for bus, members in regulating(self.case).items():
            # Where set points on a bus differ, MATPOWER takes the last.
            *others, last = members
            target, total = self.setpoint[f"gen_vref[{numbers[last]}]"], sum(q[k] for k in members)
            laws[numbers[last]] = own.voltages[bus] == target
            low, high = float(gens.q_min[members].sum()), float(gens.q_max[members].sum())
            if limited and np.isfinite([low, high]).any():
                wanted = total + _URGE * (target - own.voltages[bus])
                laws[numbers[last]] = total == _clipped(wanted, low, high)
            if others:
                shares = reactive_shares(total, gens.q_min[members], gens.q_max[members])
                laws |= {numbers[k]: q[k] == each for k, each in zip(others, shares, strict=False)}
        self.gen_vref.unfix()
        self.voltage_hold = pyo.Constraint(self.generators, rule=laws)
        own.holds_voltage, own.q_limits = True, limited


def _clipped(value: Any, low: float, high: float) -> Any:
    """With `abs`, which every solver's file format has, unlike `min` and `max`."""
    above_low = abs(value - low) + low if np.isfinite(low) else value
    below_high = high - abs(value - high) if np.isfinite(high) else value
    return 0.5 * (above_low + below_high)
