"""A network as a plain chain of layers with its input bounds, which OMLT's own reader takes.

That reader takes no bypass, and no other skip connection. So a signal that a later layer reads is
carried there by extra units, each of which works on the straight part of its layer's activation.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from onnx import helper

from rpf_opt.errors import InputError, listing
from rpf_opt.files.access import PathLike, atomic_write, require_writable
from rpf_opt.nlp.activations import ACTIVATIONS
from rpf_opt.nlp.matrices import dense
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.onnx_graph import model_of, nodes_of, spelled_out, tensors_of

_MOST_WEIGHTS = 100_000_000  # 800 MB; a protobuf file ends at 2 GB
_LEAST_RADIUS = 0.01  # of a carried value's range, so that one which never varied is carried too
_EXP_OVERFLOW = 709.0  # exp of anything larger has no float64


class _StraightPart(NamedTuple):
    """Where an activation is a straight line, to about 1e-9 of the line's own rise."""

    centre: float
    half_width: float


# For tanh and sigmoid, the relative error grows with the square of the half width, and the
# rounding error with its inverse. These give 8e-10 and 2e-12.
_STRAIGHT_PARTS = {
    "linear": _StraightPart(0.0, 1.0),
    "tanh": _StraightPart(0.0, 5e-5),
    "sigmoid": _StraightPart(0.0, 1e-4),
    "relu": _StraightPart(4.0, 1.0),
    "softplus": _StraightPart(40.0, 1.0),
}


class _Carried(NamedTuple):
    """In a layer of the chain, a signal's `units` are `gain * layer[places] + offset`."""

    units: np.ndarray
    places: np.ndarray
    gain: np.ndarray
    offset: np.ndarray


def export_omlt(
    path: PathLike, network: Network, low: np.ndarray, high: np.ndarray, names: dict[str, list[str]]
) -> None:
    """`names` go into the file's metadata, so that its user knows the inputs and the outputs."""
    path = require_writable(path)
    chain = plain_chain(network, low, high)
    model = model_of(chain, spelled_out(nodes_of(chain, softplus_node=True)), tensors_of(chain))
    helper.set_model_props(model, {key: json.dumps(each) for key, each in names.items()})
    bounds = [
        {"key": k, "lower_bound": lowest, "upper_bound": highest}
        for k, (lowest, highest) in enumerate(zip(low.tolist(), high.tolist(), strict=True))
    ]
    with atomic_write(Path(f"{path}.bounds.json")) as for_bounds, atomic_write(path) as for_model:
        for_bounds.write(json.dumps(bounds).encode())
        for_model.write(model.SerializeToString())


def plain_chain(network: Network, low: np.ndarray, high: np.ndarray) -> Network:
    """The same function between these bounds, with each layer reading only the one before it."""
    if unknown := sorted(set(network.kinds) - set(_STRAIGHT_PARTS)):
        raise InputError(
            f"OMLT's reader knows only ReLU, tanh, sigmoid and softplus, but this network also "
            f"needs {listing(unknown)}; give surrogate.omlt_formulation() to your OmltBlock instead"
        )
    ranges = _signal_ranges(network, low, high)
    needed = [_needed_later(network, k) for k in range(len(network.kinds))]
    _require_small(network, needed)
    layers, width = [], network.widths[0]
    carried = {0: _in_place(width)}
    for k, matrices in enumerate(network.connections):
        weights, biases = np.zeros((width, network.widths[k + 1])), network.biases[k].copy()
        for signal, matrix in matrices.items():
            source = carried[signal]
            rows = dense(matrix[source.units])
            weights[source.places] += source.gain[:, None] * rows
            biases += source.offset @ rows
        following = {k + 1: _in_place(len(biases))}
        if k < len(network.kinds):
            for signal, units in needed[k].items():
                more_weights, more_biases, following[signal] = _carry(
                    carried[signal], units, ranges[signal], network.kinds[k], weights.shape
                )
                weights, biases = np.hstack([weights, more_weights]), np.r_[biases, more_biases]
        layers.append((weights, biases))
        carried, width = following, len(biases)
    return Network(tuple(layers), None, network.kinds)


def _in_place(width: int) -> _Carried:
    return _Carried(np.arange(width), np.arange(width), np.ones(width), np.zeros(width))


def _needed_later(network: Network, k: int) -> dict[int, np.ndarray]:
    """By signal up to the one that layer `k` reads, the units that a layer after `k` reads."""
    needed: dict[int, np.ndarray] = {}
    for matrices in network.connections[k + 1 :]:
        for signal, matrix in matrices.items():
            if signal <= k:
                units = np.flatnonzero(dense(matrix).any(axis=1))
                needed[signal] = np.union1d(needed.get(signal, units), units)
    return needed


def _carry(
    source: _Carried,
    units: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    kind: str,
    shape: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray, _Carried]:
    """The weights and biases of more units for a layer of this shape, and how to read them."""
    low, high = (end[units] for end in bounds)
    middle, radius = (low + high) / 2, np.maximum((high - low) / 2, _LEAST_RADIUS)
    centre, half_width = _STRAIGHT_PARTS[kind]
    scale, among = half_width / radius, np.searchsorted(source.units, units)
    weights = np.zeros((shape[0], len(units)))
    weights[source.places[among], np.arange(len(units))] = scale * source.gain[among]
    biases = centre + scale * (source.offset[among] - middle)

    level = ACTIVATIONS[kind].value(centre)
    gain = 1 / (scale * ACTIVATIONS[kind].first(centre, level))
    places = shape[1] + np.arange(len(units))
    return weights, biases, _Carried(units, places, gain, middle - gain * level)


def _signal_ranges(
    network: Network, low: np.ndarray, high: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """By interval arithmetic, as OMLT finds them. Each of these activations is increasing."""
    ranges = [(low, high)]
    for k, kind in enumerate(network.kinds):
        middle, radius = network.biases[k].copy(), np.zeros(network.widths[k + 1])
        for signal, matrix in network.connections[k].items():
            lowest, highest = ranges[signal]
            middle += (lowest + highest) / 2 @ matrix
            radius += (highest - lowest) / 2 @ abs(matrix)
        exponents = {"softplus": middle + radius, "sigmoid": radius - middle}
        if kind in exponents and exponents[kind].max() > _EXP_OVERFLOW:
            raise InputError(
                f"OMLT's own {kind} would overflow in layer {k + 1}, where it takes exp of up to "
                f"{exponents[kind].max():.0f}; give surrogate.omlt_formulation() to your "
                "OmltBlock instead"
            )
        activation = ACTIVATIONS[kind].value
        ranges.append((activation(middle - radius), activation(middle + radius)))
    return ranges


def _require_small(network: Network, needed: Sequence[dict[int, np.ndarray]]) -> None:
    widths = np.array(network.widths)
    widths[1:-1] += np.array([sum(map(len, each.values())) for each in needed], dtype=int)
    if (count := int(widths[:-1] @ widths[1:])) > _MOST_WEIGHTS:
        raise InputError(
            f"as a plain chain this network would have {count:,} weights, and the limit is "
            f"{_MOST_WEIGHTS:,}; give surrogate.omlt_formulation() to your OmltBlock instead"
        )
