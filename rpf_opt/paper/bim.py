"""The paper's baseline, which learns the bus-injection model (BIM) with its bus types."""

from collections.abc import Callable

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import residual
from rpf_opt.grid.vectors import bus_angles, control_slices
from rpf_opt.learning.dataset import Dataset


class _BimDataset(Dataset):
    def __post_init__(self) -> None:
        """Its columns are BIM's inputs and targets, so they are not checked against the case's."""


class BusTypes:
    """The reference bus is the slack, other buses with a generator are PV, and the rest are PQ."""

    def __init__(self, case: Case) -> None:
        buses = np.arange(len(case.buses))
        self.case = case
        self.slack = case.islands.reference_bus
        self.regulated = np.unique(case.generators.bus)  # the slack bus and the PV buses
        self.pq = np.setdiff1d(buses, self.regulated)
        self.non_slack = np.setdiff1d(buses, self.slack)

    def recast(self, data: Dataset) -> Dataset:
        """The same conditions, with BIM's inputs as controls and its targets as voltages.

        The inputs are P at the PV buses, V at the regulated buses, the loads and any further
        controls. The targets are V at the PQ buses, and the angle of every bus but the slack.
        """
        case, parts = self.case, control_slices(self.case)
        vm, phi = np.hsplit(data.voltages, [len(case.buses)])
        is_at_pv_bus = ~np.isin(case.generators.bus, self.slack)
        scheduled_power = data.controls[:, parts.gen_p][:, is_at_pv_bus]
        other_controls = data.controls[:, parts.load_p.start :]
        va = np.array([bus_angles(case, row) for row in phi])
        inputs = np.hstack([scheduled_power, vm[:, self.regulated], other_controls])
        targets = np.hstack([vm[:, self.pq], va[:, self.non_slack]])
        return _BimDataset(case, inputs, targets, data.rho, data.seed, data.failed, data.recipe)

    def predict(self, network: Callable[[np.ndarray], np.ndarray], data: Dataset) -> np.ndarray:
        """A BIM network's prediction, written as RPF's voltages so that the two can be compared."""
        buses, branches = self.case.buses, self.case.branches
        predicted = network(self.recast(data).controls)
        vm = data.voltages[:, : len(buses)].copy()
        va = np.tile(buses.va, (len(data), 1))
        vm[:, self.pq], va[:, self.non_slack] = np.hsplit(predicted, [len(self.pq)])
        return np.hstack([vm, va[:, branches.to_bus] - va[:, branches.from_bus]])

    def residual(self, voltages: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """The residual, without the equations that BIM meets by construction."""
        found = residual(self.case, voltages, controls)
        bus_count = len(self.case.buses)
        # The slack's P and each generator's Q are chosen afterwards, to close their equations.
        found[:, self.slack] = 0.0
        found[:, bus_count + self.regulated] = 0.0
        # Differences of bus angles sum to zero round every cycle.
        found[:, 2 * bus_count :] = 0.0
        return found
