"""A surrogate's network as an OMLT block, with its linear bypass beside it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from rpf_opt.blocks.layout import read, same_objects, write
from rpf_opt.blocks.physics import indexed
from rpf_opt.surrogate.network import Network


@dataclass(eq=False)
class Embedding:
    """Says that a block, while nobody edits it, means `voltages == network(controls)`."""

    network: Network
    controls: list[Any]
    voltages: list[Any]
    links: list[Any]  # the constraint on each voltage
    inner: list[Any]  # OMLT's variables
    signal_of_inner: list[int]  # 0: the input; 2k + 1 and 2k + 2: layer k before and after tanh
    bounds: list[Any]
    contents: list[Any]

    def forward_pass(self) -> None:
        """Give OMLT's variables, which start at 0, their values at the present controls."""
        controls = np.nan_to_num(read(self.controls))
        signals = [
            controls,
            *(each for pair in self.network.activations(controls) for each in pair),
        ]
        values = np.concatenate([signals[k] for k in self.signal_of_inner]).tolist()
        for variable, value in zip(self.inner, values, strict=True):
            if not variable.fixed:
                variable.set_value(value, True)

    def is_untouched(self, block: Any) -> bool:
        return (
            same_objects(_contents(block), self.contents)
            and not any(variable.fixed for variable in self.inner)
            and [variable.bounds for variable in self.inner] == self.bounds
        )


def embedding_of(block: Any) -> Embedding | None:
    return getattr(block, "_rpf_embedding", None)


def embed(network: Network, controls: list[Any], voltages: list[Any], formulation: str) -> Any:
    from omlt import OmltBlock
    from omlt.neuralnet import FullSpaceSmoothNNFormulation, ReducedSpaceSmoothNNFormulation

    block = pyo.Block(concrete=True)
    block.omlt = omlt = OmltBlock()
    definition, layers = _definition(network)
    space = (
        FullSpaceSmoothNNFormulation if formulation == "full" else ReducedSpaceSmoothNNFormulation
    )
    omlt.build_formulation(space(definition))

    fed = [given == control for given, control in zip(omlt.inputs.values(), controls, strict=True)]
    block.feed = indexed(pyo.Constraint, range(len(controls)), fed)
    bypass = np.zeros((0, len(voltages))) if network.bypass is None else network.bypass
    links = []
    for voltage, output, row in zip(
        voltages, omlt.outputs.values(), bypass.T.tolist(), strict=True
    ):
        terms = [(-w, control) for w, control in zip(row, controls, strict=False) if w]
        monomials = map(MonomialTermExpression, [(-1, output), *terms])
        links.append(LinearExpression([voltage, *monomials]) == 0)
    block.predict = indexed(pyo.Constraint, range(len(voltages)), links)

    last = 2 * len(network.layers)
    groups = [(omlt.inputs, 0), (omlt.scaled_inputs, 0)]
    groups += [(omlt.scaled_outputs, last), (omlt.outputs, last)]
    if formulation == "full":
        for k, layer in enumerate(omlt.layer[id(each)] for each in layers):
            groups += [(layer.zhat, 2 * k - 1), (layer.z, 2 * k)] if k else [(layer.z, 0)]
    inner = [variable for group, _ in groups for variable in group.values()]
    block._rpf_embedding = Embedding(
        network,
        controls,
        voltages,
        links=list(block.predict.values()),
        inner=inner,
        signal_of_inner=[signal for _, signal in groups],
        bounds=[variable.bounds for variable in inner],
        contents=_contents(block),
    )
    block._rpf_embedding.forward_pass()
    return block


def start_from_prediction(embedding: Embedding) -> None:
    """Move the free voltages to the network's output, so that the solver starts on it."""
    predicted = embedding.network(np.nan_to_num(read(embedding.controls)))
    free = [k for k, voltage in enumerate(embedding.voltages) if not voltage.fixed]
    write([embedding.voltages[k] for k in free], predicted[free])


def _definition(network: Network) -> tuple[Any, list[Any]]:
    """Made from the matrices: OMLT's ONNX reader rejects the bypass."""
    from omlt.neuralnet import NetworkDefinition
    from omlt.neuralnet.layer import DenseLayer, InputLayer

    definition, layers = NetworkDefinition(), [InputLayer([len(network.layers[0][0])])]
    definition.add_layer(layers[0])
    for k, (weights, biases) in enumerate(network.layers, start=1):
        layer = DenseLayer(
            [len(weights)],
            [len(biases)],
            weights.astype(object),  # Pyomo is quicker with Python's floats
            biases.astype(object),
            activation="linear" if k == len(network.layers) else "tanh",
            input_index_mapper=tuple,  # the identity; OMLT's own calls NumPy for every weight
        )
        definition.add_layer(layer)
        definition.add_edge(layers[-1], layer)
        layers.append(layer)
    return definition, layers


def _contents(block: Any) -> list[Any]:
    kinds = (pyo.Constraint, pyo.Objective, pyo.Expression, pyo.SOSConstraint)
    return [
        getattr(data, "expr", data)
        for component in block.component_objects(kinds, active=True)
        for data in component.values()
        if data.active
    ]
