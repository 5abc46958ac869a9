"""A surrogate as one block sees it: a function of that block's own controls."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rpf_opt.errors import InputError, listing
from rpf_opt.grid.case import CONSTANT_POWER, Case
from rpf_opt.grid.injectors import is_constant_power
from rpf_opt.grid.vectors import control_position
from rpf_opt.surrogate.network import Factored, Matrix, Network
from rpf_opt.surrogate.surrogate import Surrogate
from rpf_opt.surrogate.topologies import for_case


@dataclass(frozen=True, eq=False)
class ConnectedSurrogate:
    """A block has the controls that the surrogate learned, and those of its injections.

    The network has no input for an injection. But a constant power into a bus is the same as less
    load there, so it is subtracted from the input of that load, or added to that of an injector.

    Attributes:
        trained: The surrogate itself, with the range of each input.
        network: Its network, with an input for each of the block's controls.
        to_inputs: The matrix from the block's controls to the inputs that were learned.
        source: The user's surrogate, which may know more topologies than the block can have.
    """

    trained: Surrogate
    network: Network
    to_inputs: sparse.csr_array
    source: Surrogate

    def __deepcopy__(self, memo: dict[int, Any]) -> "ConnectedSurrogate":
        return self

    def inputs(self, controls: np.ndarray) -> np.ndarray:
        """For one vector of the block's controls, or for a row to each period."""
        return controls @ self.to_inputs

    def inputs_moved_by(self, controls: Any) -> np.ndarray:
        """The positions of the inputs that the block's controls at these positions act through."""
        return np.unique(self.to_inputs.indices[np.asarray(controls, dtype=np.int64)])

    def sources(self, position: int) -> list[tuple[int, float]]:
        """The block's controls that add up to one input, each with its sign."""
        controls = np.flatnonzero(self.to_inputs.indices == position)
        return list(zip(controls.tolist(), self.to_inputs.data[controls].tolist(), strict=True))


def connect(source: Surrogate, case: Case, injectors: Mapping[str, int]) -> ConnectedSurrogate:
    """`case` is the block's. It has the `injectors`, with their buses, beside what was learned."""
    surrogate = for_case(source, case)
    routes = {name: (k, 1.0) for k, name in enumerate(surrogate.control_names)}
    for name, bus in injectors.items():
        routes |= {f"{name}.{part}": _route(surrogate, bus, part) for part in "pq"}
    positions, signs = zip(*map(routes.get, case.control_names), strict=True)
    shape = (len(signs), len(surrogate.control_names))
    to_inputs = sparse.csr_array((signs, positions, np.arange(len(signs) + 1)), shape)
    network = _behind(to_inputs, surrogate.network) if injectors else surrogate.network
    return ConnectedSurrogate(surrogate, network, to_inputs, source)


def _route(surrogate: Surrogate, bus: int, part: str) -> tuple[int, float]:
    """Of the inputs that can carry this power, the one with the widest range, and its sign."""
    case = surrogate.case
    carriers = _carriers(case)
    own = carriers.get(case.require("bus", bus))
    if own is None:
        raise InputError(
            f"injections: the surrogate cannot reach bus {bus}, where it has learned no "
            "constant-power load or injector; it can reach bus "
            f"{listing(case.buses.number[sorted(carriers)], 12)}. Train one on "
            f"case.with_injector(rpf.PowerInjector(ranges=...), bus={bus}, name=...), "
            "or use exact physics"
        )
    routes = [(control_position(case, name.format(part)), sign) for name, sign in own]
    return max(routes, key=lambda route: surrogate.high[route[0]] - surrogate.low[route[0]])


def _carriers(case: Case) -> dict[int, list[tuple[str, float]]]:
    """By bus position, the names of constant powers, with {} for p or q, and their signs."""
    found: dict[int, list[tuple[str, float]]] = {}
    loads = case.loads
    for k in np.flatnonzero((loads.zip_shares == CONSTANT_POWER[:6]).all(axis=1)):
        found[int(loads.bus[k])] = [(f"load_{{}}[{loads.number[k]}]", -1.0)]
    for injector in filter(is_constant_power, case.injectors):
        bus = case.require("bus", injector.bus)
        found.setdefault(bus, []).append((f"{injector.name}.{{}}", 1.0))
    return found


def _behind(to_inputs: sparse.csr_array, network: Network) -> Network:
    """The network whose inputs go through this matrix first."""

    def composed(matrix: Matrix) -> Matrix:
        if isinstance(matrix, Factored):
            return Factored(to_inputs @ matrix.inward, matrix.outward)
        return to_inputs @ matrix

    connections = [
        {signal: composed(matrix) if signal == 0 else matrix for signal, matrix in layer.items()}
        for layer in network.connections
    ]
    return Network.from_connections(connections, network.biases, network.kinds)
