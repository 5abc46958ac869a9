"""OMLT's formulations, extended to the networks that we have.

OMLT writes a chain of dense layers. We add what it lacks: the terms of the bypass and of any other
skip connection, sparse matrices, and further activations. Importing OMLT takes a second, so import
this module only where it is needed.
"""

from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt.neuralnet import FullSpaceNNFormulation, NetworkDefinition, ReducedSpaceNNFormulation
from omlt.neuralnet.activations import ComplementarityReLUActivation
from omlt.neuralnet.activations.smooth import smooth_monotonic_activation_constraint
from omlt.neuralnet.layer import DenseLayer, InputLayer
from omlt.neuralnet.layers.full_space import full_space_dense_layer
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from rpf_opt.nlp.activations import ACTIVATIONS
from rpf_opt.nlp.components import total, write
from rpf_opt.nlp.embedding import InnerVariables, inner_values
from rpf_opt.nlp.matrices import dense
from rpf_opt.surrogate.network import Network

Range = tuple[np.ndarray, np.ndarray]  # the lowest and the highest value of each input
_FREE = (None, None)  # the bounds of a variable that has none


def formulation_of(network: Network, space: str, input_range: Range | None = None) -> Any:
    """With a range, the inputs are bounded by it, and every variable starts at its middle."""
    return {"full": FullSpace, "reduced": ReducedSpace}[space](network, input_range)


class _Layers:
    """A network as OMLT's layers. `signals[k]` is the layer whose `z` holds signal `k`."""

    def __init__(self, network: Network, input_range: Range | None) -> None:
        self.network, self.input_range = network, input_range
        bounds = None if input_range is None else dict(enumerate(zip(*input_range, strict=True)))
        self.definition = NetworkDefinition(scaled_input_bounds=bounds)
        self.signals: list[Any] = [InputLayer([network.widths[0]])]
        self.definition.add_layer(self.signals[0])
        for (weights, biases), kind in zip(network.layers, (*network.kinds, "linear"), strict=True):
            if sparse.issparse(weights):  # OMLT would write each zero, so `other_terms` has these
                weights = np.zeros((0, len(biases)))
            layer = DenseLayer(
                [len(weights)],
                [len(biases)],
                weights.astype(object),  # Pyomo is quicker with Python's floats
                biases.astype(object),
                activation=kind,
                input_index_mapper=tuple,  # the identity; OMLT's own calls NumPy for every weight
            )
            self.definition.add_layer(layer)
            self.definition.add_edge(self.signals[-1], layer)
            self.signals.append(layer)

    def blocks(self, omlt: Any) -> list[Any]:
        return [omlt.layer[id(layer)] for layer in self.signals]

    def other_terms(self, omlt: Any, k: int) -> dict[int, Any]:
        """By unit, the part of the weighted sum of layer `k` that OMLT's dense layer leaves out."""
        terms: dict[int, list[Any]] = {}
        for signal, matrix in self.network.connections[k].items():
            if signal == k and not sparse.issparse(matrix):
                continue
            source = list(self.blocks(omlt)[signal].z.values())
            entries = sparse.coo_array(matrix if sparse.issparse(matrix) else dense(matrix))
            rows, units = (each.tolist() for each in entries.coords)
            for row, unit, weight in zip(rows, units, entries.data.tolist(), strict=True):
                terms.setdefault(unit, []).append(weight * source[row])
        return {unit: _sum(each) for unit, each in terms.items()}

    def inner_variables(self, omlt: Any) -> list[InnerVariables]:
        last = len(self.signals) - 1
        groups = [
            InnerVariables(list(omlt.inputs.values()), 0, "after"),
            InnerVariables(list(omlt.scaled_inputs.values()), 0, "after"),
            InnerVariables(list(omlt.scaled_outputs.values()), last, "after"),
            InnerVariables(list(omlt.outputs.values()), last, "after"),
        ]
        for signal, block in enumerate(self.blocks(omlt)):
            for name, stage in (("zhat", "before"), ("z", "after")):
                if isinstance(variable := block.component(name), pyo.Var):
                    groups.append(InnerVariables(list(variable.values()), signal, stage))
            if (conditions := block.component("_complementarity")) is not None:
                slacks = [condition.v for condition in conditions.values()]
                groups.append(InnerVariables(slacks, signal, "difference"))
        return groups

    def start_in_the_middle(self, omlt: Any) -> None:
        """OMLT starts every variable at 0, where a normalisation has no derivative."""
        if self.input_range is not None:
            groups = self.inner_variables(omlt)
            values = inner_values(self.network, groups, np.mean(self.input_range, axis=0))
            write([variable for group in groups for variable in group.variables], values)


class FullSpace(FullSpaceNNFormulation):
    """Each unit has a variable before its activation and one after. A ReLU is a complementarity."""

    def __init__(self, network: Network, input_range: Range | None) -> None:
        self.layers = _Layers(network, input_range)
        activations: dict[str, Any] = {
            kind: _activation_constraint
            for kind in ACTIVATIONS
            if kind not in ("linear", "tanh")  # OMLT's own
        }
        activations["relu"] = ComplementarityReLUActivation()
        for kind in ("sigmoid", "softplus"):  # OMLT's constraint, in a form that cannot overflow
            function = ACTIVATIONS[kind].value
            activations[kind] = partial(smooth_monotonic_activation_constraint, fcn=function)
        super().__init__(self.layers.definition, {DenseLayer: self._dense_layer}, activations)

    def _build_formulation(self) -> None:
        with _without_warnings_of_start_values():
            super()._build_formulation()
        self.layers.start_in_the_middle(self.block)

    def _dense_layer(self, omlt: Any, definition: Any, block: Any, layer: Any) -> None:
        full_space_dense_layer(omlt, definition, block, layer)
        others = self.layers.other_terms(omlt, self.layers.signals.index(layer) - 1)
        for unit, terms in others.items():
            zhat, weighted_sum = block.dense_layer[unit].expr.args
            block.dense_layer[unit].set_value(zhat == weighted_sum + terms)
            is_bounded = self.layers.input_range is not None
            zhat.bounds = compute_bounds_on_expr(weighted_sum + terms) if is_bounded else _FREE


class ReducedSpace(ReducedSpaceNNFormulation):
    """The outputs are nested expressions of the inputs."""

    def __init__(self, network: Network, input_range: Range | None) -> None:
        self.layers = _Layers(network, input_range)
        functions = {kind: activation.value for kind, activation in ACTIVATIONS.items()}
        super().__init__(self.layers.definition, functions)

    def _build_formulation(self) -> None:
        with _without_warnings_of_start_values():
            super()._build_formulation()
        for k, block in enumerate(self.layers.blocks(self.block)[1:]):
            for unit, terms in self.layers.other_terms(self.block, k).items():
                block.zhat[unit].set_value(block.zhat[unit].expr + terms)
        self.layers.start_in_the_middle(self.block)


def _without_warnings_of_start_values() -> LoggingIntercept:
    """OMLT starts each input at 0, and Pyomo warns that this lies outside the bounds."""
    return LoggingIntercept(module="pyomo.core")


def _activation_constraint(omlt: Any, definition: Any, block: Any, layer: Any) -> None:
    function = ACTIVATIONS[layer.activation].value
    laws = {unit: block.z[unit] == function(block.zhat[unit]) for unit in block.z}
    block.activation = pyo.Constraint(list(laws), rule=laws)


def _sum(terms: list[Any]) -> Any:
    is_linear = all(isinstance(term, MonomialTermExpression) for term in terms)
    return LinearExpression(terms) if is_linear else total(terms)
