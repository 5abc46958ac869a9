"""Tell the operating point from a power flow's other solutions, with low or very high voltages."""

import numpy as np
from scipy import sparse

from rpf_opt.exact.system import System
from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.case import Case
from rpf_opt.grid.connectivity import closed_branches

# In p.u., the usual lower voltage limit. A solution above it at every bus is taken to lie on the
# upper half of the nose curve, which saves the test by sensitivities.
_HEALTHY_VM = 0.9
# A voltage above this multiple of the highest set point belongs to no operating point. A lower
# multiple would reject real overvoltages, and a higher one would accept more spurious solutions.
_OVERVOLTAGE_FACTOR = 1.5
# That multiple allows for transformer ratios up to this one. A larger ratio scales it up.
_HIGHEST_SET_POINT = 1.3  # p.u. A higher one comes from a wrong base voltage, and excuses nothing.
_USUAL_TAP = 1.2
# In p.u.: an upper voltage limit of this or more stands for "no limit".
_PLACEHOLDER_VM = 2.0
# In multiples of the grid's `power_scale`: a K_V so far above the default's largest, 1000, that
# the voltage is in effect held.
_HOLDING_K_V = 1e7


def has_overvoltage(case: Case, voltages: np.ndarray) -> np.ndarray:
    """Say whether some voltage is far above its limit and all set points, for each row.

    Such solutions appear where no source holds a voltage, as when all are at a reactive limit.
    """
    buses = case.buses
    taps = np.append(case.branches.tap, 1.0)
    # A ratio may be far from 1 if the buses' base voltages are not the transformer's rated ones.
    ratio = np.abs(np.log(np.abs(taps))).max()
    set_point = np.clip(case.generators.vref.max(), 1.0, _HIGHEST_SET_POINT)
    usual = set_point * max(1.0, np.exp(ratio) / _USUAL_TAP)
    ceiling = np.maximum(
        _OVERVOLTAGE_FACTOR * usual, np.where(buses.vm_max < _PLACEHOLDER_VM, buses.vm_max, 0.0)
    )
    return np.any(voltages[..., : len(buses)] > ceiling, axis=-1)


def looks_healthy(case: Case, voltages: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Say whether the voltages are so clearly normal that `is_collapsed` need not be asked."""
    is_high = voltages[..., : len(case.buses)].min(axis=-1) > _HEALTHY_VM
    return is_high & ~_exceeds_peak_angle(case, voltages, controls)


def _exceeds_peak_angle(case: Case, voltages: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Say whether some branch is beyond the quarter turn at which its flow peaks."""
    shifts = case.equipment.applied("shift", case.branches.shift, controls)
    is_beyond = np.abs(voltages[..., len(case.buses) :] + shifts) > np.pi / 2
    return np.any(is_beyond & closed_branches(case, controls), axis=-1)


def is_collapsed(system: System, point: np.ndarray, held: np.ndarray | None = None) -> bool:
    """Say whether a solution is not the operating point.

    That is so if a branch is beyond its angle of greatest flow, if a voltage is absurdly high, or
    if some voltage would fall when all generators raised their set points, which marks the lower
    half of the nose curve. `held` lists the positions of buses that hold their voltage without
    droop.
    """
    case, n = system.case, len(system.case.buses)
    voltages, controls = point[: system.voltages], point[system.size :][: len(system.slack.shift)]
    if _exceeds_peak_angle(case, voltages, controls) or has_overvoltage(case, voltages):
        return True
    if looks_healthy(case, voltages, controls):
        return False
    if len(system.wires.supplied):  # this system's equations already say which buses are held
        right_side = np.zeros(system.size)
        right_side[-len(system.wires.supplied) :] = 1.0
        return _any_voltage_falls(system, system.linearise(point)[1], right_side)
    holding_k_v = np.zeros(n)
    if held is not None:
        holding_k_v[held] = _HOLDING_K_V * power_scale(case)
    jacobian = system.linearise(point)[1]
    columns = np.repeat(np.arange(system.size), np.diff(jacobian.indptr))
    by_own_voltage = (columns < n) & (jacobian.indices == n + columns)  # of the imaginary currents
    jacobian.data[by_own_voltage] += holding_k_v[columns[by_own_voltage]]
    right_side = np.zeros(system.size)
    right_side[n : 2 * n] = np.bincount(case.generators.bus, case.generators.k_v, n) + holding_k_v
    return _any_voltage_falls(system, jacobian, right_side)


def _any_voltage_falls(system: System, jacobian: sparse.csc_array, right_side: np.ndarray) -> bool:
    try:
        return bool(
            system.factorise(jacobian).solve(right_side)[: len(system.case.buses)].min() < 0
        )
    except RuntimeError:  # the Jacobian is singular at the tip of the nose curve
        return True
