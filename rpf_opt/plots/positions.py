"""Placing the buses of a diagram, since case files give no coordinates.

The distance between two buses follows the number of branches between them. Classical
multidimensional scaling gives a first layout, and stress majorisation refines it.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from rpf_opt.grid.case import Case

# Each of these trades the quality of the layout against the time that it takes.
# Refining needs dense matrices over all pairs of buses. The limit admits case1354pegase.
_MAX_REFINED_BUSES = 1500
_PIVOT_BUSES = 50  # A larger grid is laid out by the distances to this many of its buses.
_MAX_SCALING_COLUMNS = 500  # This many columns of distances give as good a first layout as all.
_MAX_SMALL_GRID_BUSES = 500
_SMALL_GRID_ITERATIONS = 100
_LARGE_GRID_ITERATIONS = 40


def bus_positions(case: Case) -> np.ndarray:
    """Return x and y for each bus."""
    branches = case.branches
    return _positions(len(case.buses), tuple(branches.from_bus), tuple(branches.to_bus))


@lru_cache(maxsize=2)  # A figure often shows one grid twice.
def _positions(n: int, from_bus: tuple[int, ...], to_bus: tuple[int, ...]) -> np.ndarray:
    graph = sparse.csr_array((np.ones(len(from_bus)), (from_bus, to_bus)), (n, n))
    source_count = n if n <= _MAX_REFINED_BUSES else _PIVOT_BUSES
    sources = np.linspace(0, n - 1, source_count).astype(int)
    hops = shortest_path(graph, directed=False, unweighted=True, indices=sources).T
    # Islands lie a little further apart than any two connected buses.
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 2
    xy = _classical_scaling(hops)
    if 1 < n <= _MAX_REFINED_BUSES:
        xy = _majorise_stress(xy, hops)
    return xy


def _classical_scaling(hops: np.ndarray) -> np.ndarray:
    n, source_count = hops.shape
    squares = hops[:, :: 1 + source_count // _MAX_SCALING_COLUMNS] ** 2
    centred = squares - squares.mean(axis=0)
    vectors = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)[0]
    # The jitter separates buses that would otherwise coincide.
    jitter = 0.01 * np.random.default_rng(0).random((n, 2))
    return vectors[:, [0, -1 if n < 3 else 1]] * hops.max() + jitter


def _majorise_stress(xy: np.ndarray, hops: np.ndarray) -> np.ndarray:
    n = len(xy)
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    # Adding 1 / n makes the Laplacian invertible, and only fixes where the centre lies.
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / n)
    weighted_hops = weights * hops
    iterations = _SMALL_GRID_ITERATIONS if n <= _MAX_SMALL_GRID_BUSES else _LARGE_GRID_ITERATIONS
    for _ in range(iterations):
        ratios = weighted_hops / np.maximum(cdist(xy, xy), 1e-9)
        xy = inverse @ (ratios.sum(axis=1, keepdims=True) * xy - ratios @ xy)
    return xy
