"""Power flow: one slack variable per island makes the condition feasible."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.grid import GridBlock
from rpf_opt.blocks.layout import layout
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import power_slack


class PowerFlow(GridBlock):
    """Find `slack`, the power to add, with `gen_p = setpoint + share * slack`.

    `slack=` is a generator's number, "distributed" (by Pmax) or `{generator: weight}`; by
    default, the generator that MATPOWER would use. `hold_voltage=True` frees `gen_vref` and holds
    each regulated bus at its set point, as MATPOWER's `runpf` does.
    """

    def __init__(
        self,
        case: Case,
        *,
        surrogate: Any = None,
        controls: Any = None,
        slack: Any = None,
        hold_voltage: bool = False,
        objective: bool = True,
        feasibility: str = "balance",
        penalty: float | None = None,
        formulation: str = "full",
    ) -> None:
        super().__init__("pf", case, surrogate, controls)
        self._follow(self._moves(power_slack(self.case, slack), self._per_island("slack", 0.0)))
        if hold_voltage:
            self._hold_voltage()
        self._add_physics(feasibility, penalty, formulation)
        self._finish(objective)

    def _hold_voltage(self) -> None:
        """One equation for each freed gen_vref."""
        buses, gens = self.case.buses, self.case.generators
        numbers, q = gens.number.tolist(), list(self.gen_q.values())
        at_bus: dict[int, list[int]] = {}
        for k, bus in enumerate(gens.bus.tolist()):
            at_bus.setdefault(bus, []).append(k)
        laws: dict[int, Any] = {}
        for bus, members in at_bus.items():
            if buses.kind[bus] == c.PQ and bus not in self.case.islands.reference_bus:
                laws |= {numbers[k]: q[k] == float(gens.q[k]) for k in members}
                continue
            # Where set points on a bus differ, MATPOWER takes the last.
            last, vm = members[-1], layout(self).voltages[bus]
            laws[numbers[last]] = vm == self.setpoint[f"gen_vref[{numbers[last]}]"]
            floors, shares = _reactive_shares(gens.q_min[members], gens.q_max[members])
            surplus = sum(q[k] for k in members) - sum(floors)
            for k, floor, share in zip(members[:-1], floors, shares, strict=False):
                laws[numbers[k]] = q[k] == floor + share * surplus
        self.gen_vref.unfix()
        self.voltage_hold = pyo.Constraint(self.generators, rule=laws)


def _reactive_shares(q_min: np.ndarray, q_max: np.ndarray) -> tuple[list[float], list[float]]:
    """Each generator on a bus stands at the same fraction of its range; equal parts otherwise."""
    width, equal = q_max - q_min, [1 / len(q_min)] * len(q_min)
    if not np.isfinite(width).all():
        return [0.0] * len(q_min), equal
    return q_min.tolist(), (width / width.sum()).tolist() if width.sum() > 0 else equal
