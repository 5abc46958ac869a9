"""A surrogate's network as an OMLT block, with its linear bypass beside it."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from rpf_opt.nlp.components import indexed, read, write
from rpf_opt.nlp.embedding import Embedding, contents
from rpf_opt.surrogate.network import Network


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
    _forget_recipes(omlt)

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
        contents=contents(block),
    )
    block._rpf_embedding.forward_pass()
    return block


def start_from_prediction(embedding: Embedding) -> None:
    """Move the free voltages to the network's output, so that the solver starts on it."""
    predicted = embedding.network(np.nan_to_num(read(embedding.inputs)))
    free = [k for k, voltage in enumerate(embedding.outputs) if not voltage.fixed]
    write([embedding.outputs[k] for k in free], predicted[free])


def _forget_recipes(omlt: Any) -> None:
    """OMLT's rules are local functions and its formulation holds a weak reference.

    Neither is needed once the block is built, and either would keep the model from pickling.
    """
    omlt._OmltBlockData__formulation = None
    for component in omlt.component_objects((pyo.Block, pyo.Constraint, pyo.Expression)):
        for name in {"_rule", "rule"} & vars(component).keys():  # by Pyomo's version
            setattr(component, name, None)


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
