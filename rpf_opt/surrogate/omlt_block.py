"""A surrogate's network in one of our blocks: an OMLT block from the controls to the voltages."""

from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.errors import InputError
from rpf_opt.nlp.components import indexed, read, write
from rpf_opt.nlp.embedding import Embedding, NetworkBlock, UnbuiltLink, contents
from rpf_opt.nlp.pyomo_private import forget_rule
from rpf_opt.surrogate.folding import as_function
from rpf_opt.surrogate.network import Network

SPACES = ("full", "reduced")


def require_space(network: Network, space: str) -> None:
    if space == "reduced" and "relu" in network.kinds:
        raise InputError(
            "OMLT has no reduced-space formulation of a ReLU, and this network has some; "
            'use the "full" space'
        )


def embed(network: Network, controls: list[Any], voltages: list[Any], space: str) -> Any:
    require_space(network, space)
    links = [UnbuiltLink(f"the network's output {k}") for k in range(len(voltages))]
    embedding = Embedding(network, controls, voltages, links, partial(as_function, network))
    return NetworkBlock(embedding, partial(_fill, network, space))


def embed_outputs(network: Network, controls: list[Any], voltages: list[Any]) -> Any:
    """For a network with its fixed controls folded in. OMLT takes none without inputs."""
    if controls:
        return embed(network, controls, voltages, "full")
    block = pyo.Block(concrete=True)
    block.predict = _equalities(voltages, network(np.zeros(0)).tolist())
    return block


def start_from_prediction(embedding: Embedding) -> None:
    """Move the free voltages to the network's output, so that the solver starts on it."""
    with np.errstate(all="ignore"):
        predicted = embedding.network(np.nan_to_num(read(embedding.inputs)))
    if not np.isfinite(predicted).all():  # far outside its range, a network may overflow
        return
    free = [k for k, voltage in enumerate(embedding.outputs) if not voltage.fixed]
    write([embedding.outputs[k] for k in free], predicted[free])


def _fill(network: Network, space: str, block: Any) -> None:
    from omlt import OmltBlock

    from rpf_opt.surrogate.formulations import formulation_of

    # The inputs get no bounds, since a fixed control may lie outside the training range.
    formulation, embedding = formulation_of(network, space), block._rpf_embedding
    block.omlt = omlt = OmltBlock()
    omlt.build_formulation(formulation)
    _forget_rules(omlt)
    block.feed = _equalities(list(omlt.inputs.values()), embedding.inputs)
    block.predict = _equalities(embedding.outputs, list(omlt.outputs.values()))

    embedding.links, embedding.contents = list(block.predict.values()), contents(block)
    embedding.groups = formulation.layers.inner_variables(omlt)
    embedding.inner = [variable for group in embedding.groups for variable in group.variables]
    embedding.bounds = [variable.bounds for variable in embedding.inner]
    embedding.complementarity_bounds = [
        layer.mpec_bound for layer in omlt.layer.values() if hasattr(layer, "mpec_bound")
    ]
    if embedding.kink_width is not None:
        embedding.round_kinks(embedding.kink_width.value)
    embedding.forward_pass()


def _equalities(variables: list[Any], values: list[Any]) -> Any:
    rows = [variable - value == 0 for variable, value in zip(variables, values, strict=True)]
    return indexed(pyo.Constraint, range(len(rows)), rows)


def _forget_rules(omlt: Any) -> None:
    """OMLT's rules are local functions and its formulation holds a weak reference.

    Neither is needed once the block is built, and either would keep the model from pickling.
    """
    omlt._OmltBlockData__formulation = None
    for component in omlt.component_objects((pyo.Block, pyo.Constraint, pyo.Expression)):
        forget_rule(component)
