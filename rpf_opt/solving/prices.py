"""The prices of power and of limits, from the duals of a solve."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.blocks.opf import rating_limits
from rpf_opt.blocks.secure import security_of
from rpf_opt.exact.system import system_of
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp.components import read, read_bounds
from rpf_opt.nlp.routes import Outcome
from rpf_opt.solving.point import LIMITED, Point

_AT_LIMIT = 1e-4  # p.u.: further from a limit, its dual is only what the solver's barrier left
Prices = dict[str, np.ndarray]


def prices(block: Any, point: Point, outcome: Outcome, scale: float) -> Prices | None:
    """As `Point.prices`. `scale` turns a dual into $/h. The penalty form has none."""
    own, case = layout(block), point.case

    def duals(constraints: Iterable[Any]) -> np.ndarray:
        return np.array([outcome.dual(each) for each in constraints], dtype=float)

    if not is_learned(block):
        rows = duals([*block.exact.kcl_real.values(), *block.exact.kcl_imag.values()])
        loads = load_prices(rows, point.values[: len(case.buses)])
    elif hasattr(block.learned, "balance"):
        links = duals(block.learned.network._rpf_embedding.links)
        rows = through_network(case, point.values, links)
        loads = load_prices(rows, point.values[: len(case.buses)])
        loads[0] += duals(block.learned.balance.values())[case.islands.of_bus]
    else:
        return None
    if (security := security_of(block)) is not None:  # the load is there after each outage too
        loads += security.load_duals

    variables = {name: list(block.component(name).values()) for name in LIMITED}
    variables["equipment"] = own.controls[control_slices(case).equipment]
    found = {"load": loads, "flow": np.zeros(len(case.branches))}
    for name, each in variables.items():
        at_bounds = np.array([0.0 if v.fixed else outcome.bound_dual(v) for v in each], dtype=float)
        found[name] = limit_prices(at_bounds, read(each), *read_bounds(each))
    for (branch, _), limit in rating_limits(block).items():
        if limit.active and limit.ub is not None:
            rating = abs(limit.ub) ** 0.5
            found["flow"][case.require("branch", branch)] -= 2 * rating * duals([limit])[0]
    return scaled(found, scale)


def scaled(found: Mapping[str, np.ndarray], scale: float) -> Prices:
    return {name: scale * values + 0.0 for name, values in found.items()}  # + 0.0 leaves no -0.0


def load_prices(duals: np.ndarray, vm: np.ndarray) -> np.ndarray:
    """From the duals of the real and imaginary currents, those of P and Q drawn at each bus."""
    return duals[: 2 * len(vm)].reshape(2, -1) * [[1.0], [-1.0]] / vm


def limit_prices(
    duals: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """What raising the bound that holds a variable would save."""
    return np.where(np.minimum(values - low, high - values) < _AT_LIMIT, -duals, 0.0)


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
