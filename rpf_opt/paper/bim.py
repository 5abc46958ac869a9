"""The paper's baseline: learning the bus-injection model (BIM), with its bus types."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import residual
from rpf_opt.grid.vectors import bus_angles, control_slices
from rpf_opt.learning.dataset import Dataset


class BusTypes:
    """Generator buses are PV, the reference is the slack, and the others are PQ."""

    def __init__(self, case: Case) -> None:
        self.case, buses = case, np.arange(len(case.buses))
        self.slack, self.regulated = case.islands.reference_bus, np.unique(case.generators.bus)
        self.pq, self.angled = np.setdiff1d(buses, self.regulated), np.setdiff1d(buses, self.slack)

    def recast(self, data: Dataset) -> Dataset:
        """In: P at PV buses, V at PV and slack buses, the loads. Out: the other V, and angles."""
        parts, n = control_slices(self.case), len(self.case.buses)
        scheduled = data.controls[:, parts.gen_p][:, ~np.isin(self.case.generators.bus, self.slack)]
        loads = data.controls[:, parts.load_p.start : parts.load_q.stop]
        angles = np.array([bus_angles(self.case, phi) for phi in data.voltages[:, n:]])
        inputs = np.hstack([scheduled, data.voltages[:, self.regulated], loads])
        targets = np.hstack([data.voltages[:, self.pq], angles[:, self.angled]])
        return replace(data, controls=inputs, voltages=targets)

    def predict(self, network: Callable[[np.ndarray], np.ndarray], data: Dataset) -> np.ndarray:
        """The prediction as RPF's voltages, for comparison."""
        n, branches, predicted = (
            len(self.case.buses),
            self.case.branches,
            network(self.recast(data).controls),
        )
        vm, va = data.voltages[:, :n].copy(), np.tile(self.case.buses.va, (len(data), 1))
        vm[:, self.pq], va[:, self.angled] = np.split(predicted, [len(self.pq)], axis=1)
        return np.hstack([vm, va[:, branches.to_bus] - va[:, branches.from_bus]])

    def residual(self, voltages: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """The slack's P and every generator's Q are chosen afterwards, to close their equations."""
        found, n = residual(self.case, voltages, controls), len(self.case.buses)
        found[:, self.slack] = found[:, n + self.regulated] = found[:, 2 * n :] = 0.0
        return found
