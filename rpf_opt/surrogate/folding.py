"""A network for many conditions, with the controls that are fixed folded into its biases."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpf_opt.nlp.activations import ACTIVATIONS
from rpf_opt.nlp.matrices import dense
from rpf_opt.surrogate.network import Matrix, Network


@dataclass(frozen=True, eq=False)
class Folded:
    """A function of the free controls. A layer that reads the controls has biases by condition."""

    connections: list[dict[int, Matrix]]
    biases: list[np.ndarray]
    kinds: tuple[str, ...]

    def for_outputs(self, outputs: np.ndarray) -> "Folded":
        last = {signal: matrix[:, outputs] for signal, matrix in self.connections[-1].items()}
        biases = [*self.biases[:-1], self.biases[-1][..., outputs]]
        return Folded([*self.connections[:-1], last], biases, self.kinds)

    def for_conditions(self, conditions: np.ndarray | int) -> "Folded":
        biases = [each[conditions] if each.ndim == 2 else each for each in self.biases]
        return Folded(self.connections, biases, self.kinds)

    def network(self, condition: int, outputs: np.ndarray) -> Network:
        """The plain network of one condition, from the free controls to these outputs."""
        one = self.for_conditions(condition).for_outputs(outputs)
        return Network.from_connections(one.connections, one.biases, one.kinds)


def fold(network: Network, controls: np.ndarray, free: np.ndarray) -> Folded:
    """Hold all but the `free` controls at their values in each row of `controls`."""
    held = controls.copy()
    held[:, free] = 0.0
    connections, biases = [], []
    for matrices, own_biases in zip(network.connections, network.biases, strict=True):
        if 0 in matrices:
            connections.append({**matrices, 0: dense(matrices[0][free])})
            biases.append(held @ matrices[0] + own_biases)
        else:
            connections.append(matrices)
            biases.append(own_biases)
    return Folded(connections, biases, network.kinds)


class ForwardPass:
    """The outputs for a row of free controls to each condition, and on demand their derivatives."""

    def __init__(self, folded: Folded, controls: np.ndarray) -> None:
        self._connections, self._shape = folded.connections, controls.shape
        self._activations = [ACTIVATIONS[kind] for kind in folded.kinds]
        network = Network.from_connections(folded.connections, folded.biases, folded.kinds)
        *self._hidden, (_, self.outputs) = network.activations(controls)
        self._sensitivities: list[np.ndarray] = []  # of each hidden layer, before its activation

    def jacobian(self) -> np.ndarray:
        """By condition, output and free control."""
        self._sensitivities = []
        of_signals: dict[int, np.ndarray] = {}  # each by condition, free control and unit
        for k, activation in enumerate(self._activations):
            self._sensitivities.append(before := self._propagate(k, of_signals))
            of_signals[k + 1] = before * activation.first(*self._hidden[k])[:, None, :]
        of_outputs = self._propagate(len(self._activations), of_signals)
        of_outputs = np.broadcast_to(of_outputs, (*self._shape, of_outputs.shape[-1]))
        return of_outputs.transpose(0, 2, 1).copy()

    def _propagate(self, layer: int, of_signals: dict[int, np.ndarray]) -> np.ndarray:
        total = None
        for signal, matrix in self._connections[layer].items():
            if signal == 0:
                term = matrix
            else:  # one large product is far quicker than one for each condition
                term = of_signals[signal].reshape(-1, matrix.shape[0]) @ matrix
                term = term.reshape(*self._shape, matrix.shape[1])
            total = term if total is None else total + term
        assert total is not None
        return total

    def hessian(self, multipliers: np.ndarray) -> np.ndarray:
        """For each condition, that of `multipliers . outputs`. Call `jacobian` first."""
        conditions, free = self._shape
        hessian = np.zeros((conditions, free, free))
        adjoints: dict[int, np.ndarray] = {}  # the gradient with respect to each hidden signal

        def pass_back(layer: int, gradient: np.ndarray) -> None:
            for signal, matrix in self._connections[layer].items():
                if signal > 0:
                    adjoints[signal] = adjoints.get(signal, 0.0) + gradient @ matrix.T

        pass_back(len(self._activations), multipliers)
        for k, activation in reversed(list(enumerate(self._activations))):
            adjoint, sensitivity = adjoints[k + 1], self._sensitivities[k]
            weights = adjoint * activation.second(*self._hidden[k])
            hessian += (sensitivity * weights[:, None, :]) @ sensitivity.swapaxes(-1, -2)
            pass_back(k, adjoint * activation.first(*self._hidden[k]))
        return hessian


def as_function(
    network: Network, controls: np.ndarray, free: np.ndarray
) -> Callable[[np.ndarray], ForwardPass]:
    """Of the `free` controls, with the others held at their values in this one condition."""
    return partial(ForwardPass, fold(network, controls[None], free))
