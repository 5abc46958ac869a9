"""Teach a network further topologies, by a few units that act in one topology alone.

An outage acts on the rest of the grid as a few injections at the branch's ends would, so the change
that it makes has a low rank. Each topology therefore gets a few tanh units in one more hidden
layer, and they are fitted to the error that the shared layers leave. A large weight from the switch
holds those units at -1 in any other topology, where they then add nothing. So the result is an
ordinary network, and once the switches are fixed, all other topologies' units can be dropped.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.learning.dataset import Dataset
from rpf_opt.learning.scaling import Scaling, times
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.topologies import Topology, switch_numbers

# The weight from a switch. It is far beyond what any other input can add to a unit.
_GATE = 1000.0
# These were tuned on the PGLib grids of 30 and 118 buses. A straight unit works on the linear part
# of tanh, and a curved one supplies the second-order effects, such as a flow's square.
_STRAIGHT_UNITS = 12
_CURVED_UNITS = 8
_CURVED_DIRECTIONS = 4  # the curved units read this many of the largest directions of the change
_STRAIGHT_GAIN = 0.01  # standard deviations of a unit's input
_CURVED_GAIN = 0.35
_CURVED_BIASES = (0.3, 0.9)  # either side of where tanh bends most
_SAMPLES_PER_UNIT = 8  # fewer samples get fewer units
# In the ridge regression, a feature of larger size is penalised less. A voltage has the size 1.
_SIZE_OF_LOCAL_FEATURES = 10.0
_SIZE_OF_CURVED_UNITS = 30.0
_SIZE_OF_THE_CONSTANT = 100.0
_RIDGES = 10.0 ** np.arange(-7, 3)
_VALIDATION_SHARE = 0.1  # of a topology's samples choose the ridge penalty
_REWEIGHTINGS = 2
# A topology needs no units if its median error is below this many times the intact grid's.
_NEGLIGIBLE_ERROR = 1.2
_INTACT_ROWS = 2000  # from which that error is measured


class Units(NamedTuple):
    """One topology's units. They add `tanh(signals @ inward + biases) @ outward + constant`."""

    inward: np.ndarray
    biases: np.ndarray
    outward: np.ndarray
    constant: np.ndarray

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        return np.tanh(signals @ self.inward + self.biases) @ self.outward + self.constant


def fit_units(
    shared: Network,
    scaling: Scaling,
    data: Dataset,
    rows: Mapping[Topology, np.ndarray],
    seed: int,
) -> Iterator[tuple[Topology, Units | None]]:
    """Each topology in `rows` with its units, or with None if it needs none.

    A topology's units also act where further switches have changed, so those with fewer changes
    must come first. `scaling` weighs the errors.
    """
    found: dict[Topology, Units] = {}
    last = shared.connections[-1]
    to_voltages = np.vstack([last[signal] for signal in sorted(last)])
    negligible = 0.0
    for topology, own in rows.items():
        some = own if topology else own[:_INTACT_ROWS]
        outputs = [data.controls[some], *(y for _, y in shared.activations(data.controls[some]))]
        signals = np.hstack([outputs[signal] for signal in sorted(last)])
        errors = data.voltages[some] - outputs[-1]
        for part in (each for each in found if set(each) < set(topology)):
            errors -= found[part](signals)
        errors = times(errors, scaling.whiten)
        size = float(np.median(np.linalg.norm(errors, axis=1)))
        if not topology:
            negligible = _NEGLIGIBLE_ERROR * size
        elif size > negligible:
            features = _features(data.case, topology, to_voltages, signals)
            units = _fitted(signals, features, errors, np.random.default_rng([seed, *topology]))
            outward, constant = (times(each, scaling.unwhiten) for each in units[2:])
            found[topology] = units._replace(outward=outward, constant=constant)
        yield topology, found.get(topology)


def _features(
    case: Case, topology: Topology, to_voltages: np.ndarray, signals: np.ndarray
) -> np.ndarray:
    """The matrix from the signals to the intact grid's voltages, each scaled to its feature's size.

    First come the angle and the voltages of each changed branch, which set the flow that it had.
    """
    local = []
    for k in (case.require("branch", number) for number in topology):
        vm_from, vm_to = to_voltages[:, [case.branches.from_bus[k], case.branches.to_bus[k]]].T
        local += [to_voltages[:, len(case.buses) + k], vm_from - vm_to, vm_from + vm_to]
    matrix = _standardised(signals, np.column_stack([*local, to_voltages]))
    matrix[:, : len(local)] *= _SIZE_OF_LOCAL_FEATURES
    return matrix


def _standardised(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Scale the columns, so that each of `rows @ matrix` has a standard deviation of 1, or is 0."""
    spread = (rows @ matrix).std(axis=0)
    return matrix / np.where(spread > 1e-12, spread, np.inf)


def _fitted(
    signals: np.ndarray, features: np.ndarray, errors: np.ndarray, rng: np.random.Generator
) -> Units:
    """Reduced-rank regression gives the units' inputs, and least squares their outputs."""
    mean = signals.mean(axis=0)
    x, regression = (signals - mean) @ features, _Regression(errors)
    share = min(1.0, len(x) / (_SAMPLES_PER_UNIT * (_STRAIGHT_UNITS + _CURVED_UNITS)))

    directions, sizes = regression.main_directions(x, x, _CURVED_DIRECTIONS)
    mixtures = rng.standard_normal((len(sizes), int(share * _CURVED_UNITS))) * sizes[:, None] ** 0.5
    curved = _CURVED_GAIN * _standardised(x, directions @ mixtures)
    count = curved.shape[1]
    offsets = rng.uniform(*_CURVED_BIASES, count) * rng.choice([-1.0, 1.0], count)

    bent = np.tanh(x @ curved + offsets)
    both = np.hstack([x, _SIZE_OF_CURVED_UNITS * (bent - bent.mean(axis=0))])
    straight, _ = regression.main_directions(x, both, int(np.ceil(share * _STRAIGHT_UNITS)))

    inward = np.hstack([_STRAIGHT_GAIN * straight, curved])
    biases = np.concatenate([np.zeros(straight.shape[1]), offsets])
    *outward, constant = regression.least_squares(np.tanh(x @ inward + biases))
    inward = features @ inward
    return Units(inward, biases - mean @ inward, np.array(outward), constant)


class _Regression:
    """Fits of `targets`, in which a few conditions near voltage collapse count for little."""

    def __init__(self, targets: np.ndarray) -> None:
        self._targets, self._weights = targets, np.ones(len(targets))
        self._held = max(1, int(_VALIDATION_SHARE * len(targets)))

    def main_directions(
        self, x: np.ndarray, features: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The combinations of `x` that explain most, and how much. `features` start with `x`."""
        features = np.column_stack([features, np.full(len(x), _SIZE_OF_THE_CONSTANT)])
        for _ in range(_REWEIGHTINGS):
            matrix = self._ridge(features)
            misses = np.linalg.norm(features @ matrix - self._targets, axis=1)
            usual = max(float(np.median(misses[: self._held])), 1e-300)
            self._weights = (usual / np.maximum(misses, usual)) ** 2
        matrix = matrix[: x.shape[1]]
        explained = np.sqrt(self._weights)[:, None] * (x @ matrix)
        squares, axes = np.linalg.eigh(explained.T @ explained)
        largest = np.argsort(-squares)[:count]
        return _standardised(x, matrix @ axes[:, largest]), np.sqrt(squares[largest].clip(0))

    def _ridge(self, features: np.ndarray) -> np.ndarray:
        """The first rows choose the penalty, and the others are fitted."""
        held, weights, targets = self._held, self._weights, self._targets
        weighted = features[held:] * weights[held:, None]
        sizes, axes = np.linalg.eigh(weighted.T @ features[held:])
        products, validation = axes.T @ (weighted.T @ targets[held:]), features[:held] @ axes

        def error(ridge: float) -> float:
            fitted = validation / (sizes + ridge) @ products
            return np.linalg.norm(fitted - targets[:held], axis=1) @ weights[:held]

        return axes / (sizes + min(_RIDGES, key=error)) @ products

    def least_squares(self, features: np.ndarray) -> np.ndarray:
        """The last row is the constant."""
        roots = np.sqrt(self._weights)[:, None]
        features = np.column_stack([features, np.ones(len(features))])
        return np.linalg.lstsq(roots * features, roots * self._targets, rcond=1e-7)[0]


def with_units(shared: Network, case: Case, units: Mapping[Topology, Units]) -> Network:
    """Add the layer. A topology has one unit more than `units` says, which carries its constant."""
    if not units:
        return shared
    last, layer = shared.connections[-1], len(shared.layers) - 1
    controls, places = case.controls, case.equipment.places("closed")[1]
    place_of = dict(zip(switch_numbers(case).tolist(), places.tolist(), strict=True))
    inward, gates, biases, outward = [], [], [], []
    for topology, own in units.items():
        gate, changed = np.zeros(len(controls)), [place_of[number] for number in topology]
        gate[changed] = _GATE * (1 - 2 * controls[changed])
        opens_at = gate[changed] @ (1 - controls[changed])
        inward.append(np.pad(own.inward, ((0, 0), (0, 1))))
        gates.append(np.repeat(gate[:, None], len(own.biases) + 1, axis=1))
        biases.append(np.append(own.biases, 0.0) - opens_at)
        # The output reads each unit plus 1, which is 0 for a unit that is held at -1.
        outward.append(np.vstack([own.outward, own.constant - own.outward.sum(axis=0)]))
    signals = sorted(last)
    ends = np.cumsum([shared.widths[signal] for signal in signals])
    matrices = dict(zip(signals, np.split(np.hstack(inward), ends[:-1]), strict=True))
    matrices[0] = matrices.get(0, 0.0) + np.hstack(gates)
    to_voltages = np.vstack(outward)
    connections = [*shared.connections[:-1], matrices, {layer + 1: to_voltages, **last}]
    constant = shared.biases[-1] + to_voltages.sum(axis=0)
    all_biases = [*shared.biases[:-1], np.concatenate(biases), constant]
    return Network.from_connections(connections, all_biases, (*shared.kinds, "tanh"))
