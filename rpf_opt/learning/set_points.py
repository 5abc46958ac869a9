"""Voltage set points far from the optimal ones, but where an OPF's limits would still allow them.

The cost is nearly flat in these directions. If the network underestimates a flow where it has seen
no sample, an OPF with a costly limit will move a long way to exploit that.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.grid.case import Case

_REGIONAL_DEVIATION = 0.035  # p.u., the standard deviation of a whole region's shift
_MAX_OWN_DEVIATION = 0.03  # p.u., that of one machine, if its reactive range allows so much
_MAX_SHIFT = 0.12  # p.u.
_DOWNWARD_BIAS = 0.015  # p.u. An OPF's voltages are near their upper limits, so the room is below.
_SHUNT_SHARE = 0.1  # of a typical bus's admittance, which makes a region a few branches wide
_EXTRA_DRAWS = 32  # so that the noise's standard deviation can be estimated for very few rows
_LOWERED_SHARE = 0.15  # of the samples have all their set points lowered together
_WIDEST_BAND = 0.2  # p.u.: the most that they are lowered by


def lowered_vref(case: Case, rng: np.random.Generator, count: int) -> np.ndarray:
    """A column with the fall of every gen_vref, which in a few rows spans the voltage limits.

    An outage congests the grid, and an OPF would then lower all the voltages to wherever a network
    underestimates the binding flow.
    """
    band = min(float(np.median(case.buses.vm_max - case.buses.vm_min)), _WIDEST_BAND)
    return band * rng.random((count, 1)) * (rng.random((count, 1)) < _LOWERED_SHARE)


def distant_vref(case: Case, rng: np.random.Generator, count: int) -> np.ndarray:
    """Shifts of gen_vref: whole regions move together, and each machine within its Q range."""
    gens = case.generators
    own = np.fmin(0.25 * (gens.q_max - gens.q_min) / gens.k_v, _MAX_OWN_DEVIATION)
    shift = _REGIONAL_DEVIATION * _regional_noise(case, rng, count) + own * rng.standard_normal(
        (count, len(gens))
    )
    return np.clip(
        rng.uniform(0.3, 1.3, (count, 1)) * (shift - _DOWNWARD_BIAS), -_MAX_SHIFT, _MAX_SHIFT
    )


def _regional_noise(case: Case, rng: np.random.Generator, count: int) -> np.ndarray:
    """Noise of unit variance at the generators, correlated between those electrically close."""
    branches = case.branches
    n = len(case.buses)
    ends = (branches.from_bus, branches.to_bus)
    links = sparse.coo_array((1 / np.abs(branches.impedance), ends), shape=(n, n))
    stiffness = (links + links.T).sum(axis=0)
    diagonal = sparse.diags_array(stiffness + _SHUNT_SHARE * max(np.median(stiffness), 1.0))
    smooth = splu(sparse.csc_array(diagonal - links - links.T))
    noise = smooth.solve(rng.standard_normal((n, count + _EXTRA_DRAWS)))[case.generators.bus]
    return (noise / noise.std(axis=1, keepdims=True)).T[:count]
