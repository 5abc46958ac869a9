"""Tell the operating point from the other solutions, on the low branch of the nose curve."""

import numpy as np
from scipy import sparse

from rpf_opt.exact.system import System
from rpf_opt.grid.case import Case

_HEALTHY_VM = 0.9  # p.u.: above this everywhere, the magnitudes are taken to be on the high branch
_RIGID = 1e7  # a K_V that holds the voltage


def looks_healthy(case: Case, voltages: np.ndarray, controls: np.ndarray) -> bool:
    is_high = voltages[: len(case.buses)].min() > _HEALTHY_VM
    return is_high and not _overturned(case, voltages, controls)


def _overturned(case: Case, voltages: np.ndarray, controls: np.ndarray) -> bool:
    shifts = case.equipment.applied("shift", case.branches.shift, controls)
    return bool((np.abs(voltages[len(case.buses) :] + shifts) > np.pi / 2).any())


def is_collapsed(system: System, point: np.ndarray, held: np.ndarray | None = None) -> bool:
    """Whether a branch is beyond its angle of greatest flow, or some voltage would fall if all
    the generators raised theirs. The buses at the positions `held` do not droop."""
    case, n = system.case, len(system.case.buses)
    voltages, controls = point[: system.voltages], point[system.size :][: len(system.slack.shift)]
    if _overturned(case, voltages, controls):
        return True
    if looks_healthy(case, voltages, controls):
        return False
    if len(system.wires.supplied):  # its own equations say which buses are held
        push = np.zeros(system.size)
        push[-len(system.wires.supplied) :] = 1.0
        return _falls(system, system.linearise(point)[1], push)
    rigid = np.zeros(n)
    rigid[[] if held is None else held] = _RIGID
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
