"""Locational marginal prices, from the duals of a solve."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from rpf_opt.blocks.layout import is_learned
from rpf_opt.blocks.secure import security_of
from rpf_opt.exact.system import system_of
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import power_slack
from rpf_opt.solving.point import Point


def prices(block: Any, point: Point, dual: Callable[[Any], float | None]) -> np.ndarray | None:
    """The objective's growth per MW of added load at each bus. The penalty form has none."""

    def duals(constraints: Iterable[Any]) -> np.ndarray:
        return np.array([dual(each) for each in constraints], dtype=float)

    case, vm = point.case, point.values[: len(point.case.buses)]
    security = security_of(block)  # the load is there after each outage too
    secured = 0.0 if security is None else security.load_duals
    if not is_learned(block):
        return (duals(block.exact.kcl_real.values()) / vm + secured) / case.base_mva
    if not hasattr(block.learned, "balance"):
        return None
    per_bus = duals(block.learned.balance.values())[case.islands.of_bus]
    currents = through_network(
        case, point.values, duals(block.learned.network._rpf_embedding.links)
    )
    return (secured + per_bus + currents[: len(vm)] / vm) / case.base_mva


def through_network(case: Case, values: np.ndarray, voltage_duals: np.ndarray) -> np.ndarray:
    """Turn duals on voltages into duals on currents, by the map that the network imitates.

    The network itself has no input for a bus without a load. The RPF moves the voltages by the
    Jacobian's pseudo-inverse, so this is the shortest y with J'y = the voltages' duals.
    """
    system = system_of(case, power_slack(case, "distributed"))
    point = system.point(*np.split(values, [system.voltages, system.first_slack]))
    factors = system.factorise(system.linearise(point)[1])
    rows, island = np.arange(system.size), system.island_of_row
    some = factors.solve(np.pad(voltage_duals, (0, system.size - system.voltages)), trans="T")
    normal = factors.solve((rows >= system.first_slack) * 1.0, trans="T")
    soft = np.where(rows < system.residuals, normal, 0.0)
    return some - normal * (np.bincount(island, soft * some) / np.bincount(island, soft**2))[island]
