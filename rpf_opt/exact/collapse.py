"""Tell the operating point from the other roots: collapsed ones, and absurdly high ones."""

import numpy as np
from scipy import sparse

from rpf_opt.exact.system import System
from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.case import Case

_HEALTHY_VM = 0.9  # p.u.: above this everywhere, the magnitudes are taken to be on the high branch
_ABSURD, _USUAL_TAP = 1.5, 1.2  # times the highest set point; the ratio that this allows for
_RIGID = 1e7  # a K_V that holds the voltage, in multiples of the grid's `power_scale`


def is_absurd(case: Case, voltages: np.ndarray) -> np.ndarray:
    """Whether some voltage is far above its limit and all set points, for one row or for each.

    Such roots appear where no source holds a voltage, as when all are at a reactive limit.
    """
    taps, buses = np.append(case.branches.tap, 1.0), case.buses
    ratio = np.abs(np.log(np.abs(taps))).max()  # a transformer may join other bases than its own
    usual = max(1.0, case.generators.vref.max()) * max(1.0, np.exp(ratio) / _USUAL_TAP)
    ceiling = np.maximum(_ABSURD * usual, np.where(buses.vm_max < 2, buses.vm_max, 0.0))
    return np.any(voltages[..., : len(buses)] > ceiling, axis=-1)


def looks_healthy(case: Case, voltages: np.ndarray, controls: np.ndarray) -> np.ndarray:
    is_high = voltages[..., : len(case.buses)].min(axis=-1) > _HEALTHY_VM
    return is_high & ~_overturned(case, voltages, controls)


def _overturned(case: Case, voltages: np.ndarray, controls: np.ndarray) -> np.ndarray:
    shifts = case.equipment.applied("shift", case.branches.shift, controls)
    return np.any(np.abs(voltages[..., len(case.buses) :] + shifts) > np.pi / 2, axis=-1)


def is_collapsed(system: System, point: np.ndarray, held: np.ndarray | None = None) -> bool:
    """Whether a branch is beyond its angle of greatest flow, or some voltage would fall if all
    the generators raised theirs. The buses at the positions `held` do not droop."""
    case, n = system.case, len(system.case.buses)
    voltages, controls = point[: system.voltages], point[system.size :][: len(system.slack.shift)]
    if _overturned(case, voltages, controls) or is_absurd(case, voltages):
        return True
    if looks_healthy(case, voltages, controls):
        return False
    if len(system.wires.supplied):  # its own equations say which buses are held
        push = np.zeros(system.size)
        push[-len(system.wires.supplied) :] = 1.0
        return _falls(system, system.linearise(point)[1], push)
    rigid = np.zeros(n)
    rigid[[] if held is None else held] = _RIGID * power_scale(case)
    buses, shape = np.arange(n), (system.size, system.size)
    jacobian = system.linearise(point)[1] + sparse.csc_array((rigid, (n + buses, buses)), shape)
    push = np.zeros(system.size)
    push[n : 2 * n] = np.bincount(case.generators.bus, case.generators.k_v, n) + rigid
    return _falls(system, jacobian, push)


def _falls(system: System, jacobian: sparse.csc_array, push: np.ndarray) -> bool:
    try:
        return bool(system.factorise(jacobian).solve(push)[: len(system.case.buses)].min() < 0)
    except RuntimeError:  # the tip of the nose
        return True
