"""Voltage set points far from the optimal ones, wherever an OPF's limits would still let them go.

The cost is nearly flat along them. So an OPF with a costly limit follows them for a long way, if
the network understates a flow where it has seen no sample.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.grid.case import Case

_REGIONAL, _OWN, _FARTHEST = 0.035, 0.03, 0.12  # p.u.
_SAG = 0.015  # p.u.: an OPF's voltages stand near their upper limits, so there is more room below
_LEAK = 0.1  # of a typical bus's admittance; it makes a region a few branches wide


def distant_vref(case: Case, rng: np.random.Generator, count: int) -> np.ndarray:
    """Shifts of gen_vref: whole regions move together, and each machine within its Q range."""
    gens = case.generators
    own = np.fmin(0.25 * (gens.q_max - gens.q_min) / gens.k_v, _OWN)
    shift = _REGIONAL * _regions(case, rng, count) + own * rng.standard_normal((count, len(gens)))
    return np.clip(rng.uniform(0.3, 1.3, (count, 1)) * (shift - _SAG), -_FARTHEST, _FARTHEST)


def _regions(case: Case, rng: np.random.Generator, count: int) -> np.ndarray:
    """Noise of unit size at the generators, which the grid's admittances have smoothed."""
    branches, n = case.branches, len(case.buses)
    ends = (branches.from_bus, branches.to_bus)
    links = sparse.coo_array((1 / np.abs(branches.impedance), ends), shape=(n, n))
    stiffness = (links + links.T).sum(axis=0)
    diagonal = sparse.diags_array(stiffness + _LEAK * max(np.median(stiffness), 1.0))
    smooth = splu(sparse.csc_array(diagonal - links - links.T))
    noise = smooth.solve(rng.standard_normal((n, count + 32)))[case.generators.bus]
    return (noise / noise.std(axis=1, keepdims=True)).T[:count]
