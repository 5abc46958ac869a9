"""A surrogate's network as an OMLT block, with its linear bypass beside it."""

from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from rpf_opt.nlp.components import indexed, read, write
from rpf_opt.nlp.embedding import Embedding, NetworkBlock, UnbuiltLink, contents
from rpf_opt.nlp.pyomo_private import forget_rule
from rpf_opt.surrogate.network import Network


def embed(network: Network, controls: list[Any], voltages: list[Any], formulation: str) -> Any:
    links = [UnbuiltLink(f"the network's output {k}") for k in range(len(voltages))]
    embedding = Embedding(network, controls, voltages, links)
    return NetworkBlock(embedding, partial(_fill, network, formulation))


def embed_outputs(network: Network, controls: list[Any], voltages: list[Any]) -> Any:
    """For a network with its fixed controls folded in. OMLT takes none without inputs."""
    if controls:
        return embed(network, controls, voltages, "full")
    block = pyo.Block(concrete=True)
    laws = [v == value for v, value in zip(voltages, network(np.zeros(0)), strict=True)]
    block.predict = indexed(pyo.Constraint, range(len(laws)), laws)
    return block


def _fill(network: Network, formulation: str, block: Any) -> None:
    from omlt import OmltBlock
    from omlt.neuralnet import FullSpaceSmoothNNFormulation, ReducedSpaceSmoothNNFormulation

    embedding = block._rpf_embedding
    controls, voltages = embedding.inputs, embedding.outputs
    block.omlt = omlt = OmltBlock()
    definition, layers = _definition(network)
    space = (
        FullSpaceSmoothNNFormulation if formulation == "full" else ReducedSpaceSmoothNNFormulation
    )
    omlt.build_formulation(space(definition))
    _forget_recipes(omlt)

    fed = [given == control for given, control in zip(omlt.inputs.values(), controls, strict=True)]
    block.feed = indexed(pyo.Constraint, range(len(controls)), fed)
    bypass = np.zeros((0, len(voltages))) if network.bypass is None else network.bypass[:]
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
    embedding.links, embedding.contents = list(block.predict.values()), contents(block)
    embedding.signal_of_inner = [signal for _, signal in groups]
    embedding.inner = [variable for group, _ in groups for variable in group.values()]
    embedding.bounds = [variable.bounds for variable in embedding.inner]
    embedding.forward_pass()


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
        forget_rule(component)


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
            activation=(*network.kinds, "linear")[k - 1],
            input_index_mapper=tuple,  # the identity; OMLT's own calls NumPy for every weight
        )
        definition.add_layer(layer)
        definition.add_edge(layers[-1], layer)
        layers.append(layer)
    return definition, layers
