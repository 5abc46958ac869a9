"""Starting voltages for the solvers. A file's own are used only if they fit better than ours."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import equations, start_states
from rpf_opt.grid.slack import power_slack

# As a share of the load: a file's dispatch that misses the load by more is no start for an OPF.
# It is far above any grid's losses.
_FAR_FROM_BALANCE = 0.5
# In p.u.: a start with a magnitude outside this range is not used. The range is wider than any
# operating limits, and keeps Newton's method away from the low-voltage solutions.
_PLAUSIBLE_VM = (0.7, 1.5)
# In radians: the same for the angle across a branch's impedance. A lossless line's flow peaks here.
_PLAUSIBLE_ANGLE = np.pi / 2
_TRACE_OF_AN_OPEN_BRANCH = 1e-6  # as a share of its admittance


def start_voltages(case: Case) -> np.ndarray:
    """Return the file's voltages or our estimate, whichever has the smaller residual."""
    return _starts(case)[0].copy()


def estimated_voltages(case: Case) -> np.ndarray:
    """Estimate the voltages without the file's: no-load magnitudes, and DC power flow angles."""
    return _starts(case)[1].copy()


def rebalanced(case: Case) -> Case | None:
    """Return a case for an OPF to start from, or None if the file's dispatch is near its load.

    Some files have all outputs at 0, and some have them in the middle of limits such as -9999 and
    0. Each generator then starts as near 0 as its limits allow, and the load is shared in
    proportion to the headroom that is left.
    """
    gens, demand = case.generators, case.loads.p.sum()
    if abs(gens.p.clip(gens.p_min, gens.p_max).sum() - demand) <= _FAR_FROM_BALANCE * abs(demand):
        return None
    island, count = case.islands.of_bus[gens.bus], len(case.islands)
    power = np.clip(0.0, gens.p_min, gens.p_max)
    lacking = np.bincount(case.islands.of_bus[case.loads.bus], case.loads.p, count)
    lacking = (lacking - np.bincount(island, power))[island]
    room = np.where(lacking > 0, gens.p_max - power, power - gens.p_min).clip(0, np.abs(lacking))
    power += lacking * room / np.maximum(np.bincount(island, room)[island], np.abs(lacking) + 1e-12)
    matrix = case.data.gen.copy()
    matrix[gens.number - 1, c.PG] = case.base_mva * power
    return replace(case, data=replace(case.data, gen=matrix))


@lru_cache(maxsize=32)
def _starts(case: Case) -> tuple[np.ndarray, np.ndarray]:
    vm = _unloaded_magnitudes(case)
    without_current = np.concatenate([vm, -case.branches.shift])
    estimate = _better_start(case, without_current, np.concatenate([vm, _linear_angles(case)]))
    return _better_start(case, estimate, file_voltages(case)), estimate


def _better_start(case: Case, fallback: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return `other` if it is plausible and has the smaller residual, and else `fallback`."""
    n = len(case.buses)
    low, high = _PLAUSIBLE_VM
    plausible = (low < other[:n]).all() and (other[:n] < high).all()
    plausible &= (np.abs(other[n:] + case.branches.shift) < _PLAUSIBLE_ANGLE).all()
    return other if plausible and _mismatch(case, other) < _mismatch(case, fallback) else fallback


def _mismatch(case: Case, voltages: np.ndarray) -> float:
    controls = case.controls
    values = np.concatenate([voltages, start_states(case, voltages, controls), controls])
    return float(np.linalg.norm(equations(case, values[None])))


def file_voltages(case: Case) -> np.ndarray:
    """Return the file's magnitudes and branch angles, each within half a turn of its shift."""
    buses, branches = case.buses, case.branches
    across = buses.va[branches.to_bus] - buses.va[branches.from_bus] + branches.shift
    return np.concatenate([buses.vm, np.angle(np.exp(1j * across)) - branches.shift])


def _incidence(case: Case, at_from_bus: np.ndarray) -> sparse.csr_array:
    """Return a matrix with a row per branch: 1 at its to bus, `-at_from_bus` at its from bus."""
    branches, rows = case.branches, np.arange(len(case.branches))
    entries = np.concatenate([np.ones(len(rows)), -at_from_bus])
    places = (np.tile(rows, 2), np.concatenate([branches.to_bus, branches.from_bus]))
    return sparse.csr_array((entries, places), shape=(len(rows), len(case.buses)))


def _conductivities(case: Case) -> np.ndarray:
    """Return each branch's 1 / |z|. An open one keeps a trace, so that no matrix is singular."""
    return np.maximum(case.branches.closed, _TRACE_OF_AN_OPEN_BRANCH) / np.abs(
        case.branches.impedance
    )


def _unloaded_magnitudes(case: Case) -> np.ndarray:
    """Spread the generators' voltage set points through the transformers' ratios."""
    gens, branches, n = case.generators, case.branches, len(case.buses)
    drops = _incidence(case, 1 / np.abs(branches.tap))
    matrix = drops.T @ sparse.diags_array(_conductivities(case)) @ drops
    matrix += sparse.diags_array(np.bincount(gens.bus, gens.k_v, n))
    return splu(sparse.csc_array(matrix)).solve(np.bincount(gens.bus, gens.k_v * gens.vref, n))


def _linear_angles(case: Case) -> np.ndarray:
    """Solve the DC power flow, with each island's surplus shared among its generators."""
    gens, loads, branches, islands = case.generators, case.loads, case.branches, case.islands
    n = len(case.buses)
    power = np.bincount(gens.bus, gens.p, n) - np.bincount(loads.bus, loads.p, n)
    power -= case.buses.shunt_g
    share = np.bincount(gens.bus, power_slack(case, "distributed").shift[: len(gens)], n)
    power -= share * np.bincount(islands.of_bus, power)[islands.of_bus]
    susceptance = np.where(branches.impedance.imag < 0, -1.0, 1.0) * _conductivities(case)
    across = _incidence(case, np.ones(len(branches)))
    at_reference_bus = sparse.diags_array(
        np.bincount(islands.reference_bus, minlength=n).astype(float)
    )
    matrix = across.T @ sparse.diags_array(susceptance) @ across + at_reference_bus
    try:
        factors = splu(sparse.csc_array(matrix))
    except RuntimeError:  # a series capacitor cancels a line exactly
        return -branches.shift
    return across @ factors.solve(power - across.T @ (susceptance * branches.shift))
