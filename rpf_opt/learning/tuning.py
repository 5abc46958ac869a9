"""Fine-tuning: express a trained network in the scaling of new data, so that training can go on."""

from dataclasses import replace

import numpy as np

from rpf_opt.errors import InputError, listing
from rpf_opt.grid.case import Case
from rpf_opt.learning.dataset import Dataset
from rpf_opt.learning.scaling import Scaling, times
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.surrogate import Surrogate


def require_tunable(start: Surrogate, case: Case) -> None:
    """Refuse a `start` that is not a chain of dense layers with this case's inputs and outputs.

    The grid's parameters may differ, since that is a reason to fine-tune.
    """
    if not start.network.kinds:
        raise InputError("start= is a linear surrogate, with no layers to fine-tune; leave it out")
    if not start.network.is_dense_chain:
        raise InputError(
            "start= fine-tunes a chain of dense layers, but this network has skip connections or "
            "sparse layers; train your own module further and import it again, or use adapt"
        )
    for kind in ("control_names", "voltage_names"):
        theirs, ours = getattr(start.case, kind), getattr(case, kind)
        if theirs != ours:
            unshared = sorted(set(theirs) ^ set(ours))
            difference = (
                f"only one has {listing(unshared, 3)}" if unshared else "their order differs"
            )
            raise InputError(f"start= does not fit {case.name}: {difference}; adapt it first")


def unfold(start: Network, scaling: Scaling, data: Dataset) -> tuple[Scaling, list[np.ndarray]]:
    """Undo `Scaling.fold`: return a scaling and weight matrices that together give `start`.

    If the network has a bypass, that is first fitted again to the new data.
    """
    spread = np.divide(1.0, scaling.gain, out=np.zeros_like(scaling.gain), where=scaling.gain > 0)
    (entry, entry_biases), *middle, (last, offset) = start.layers
    linear = None
    if start.bypass is not None:
        x = scaling.inputs(data.controls)
        error = data.voltages - start(data.controls)
        change = np.linalg.lstsq(x.T @ x, x.T @ error, rcond=1e-12)[0]
        linear = spread[:, None] * start.bypass[:] + change
        offset = offset + scaling.mean @ start.bypass + error.mean(axis=0)
    layers = [
        (spread[:, None] * entry, entry_biases + scaling.mean @ entry),
        *middle,
        (times(last, scaling.whiten), np.zeros(len(offset))),
    ]
    return replace(scaling, linear=linear, offset=offset), [np.vstack(each) for each in layers]


def restore_constant_inputs(tuned: Network, start: Network, scaling: Scaling) -> Network:
    """A control that is constant in the new data keeps the weights that it had."""
    is_constant = (scaling.gain == 0)[:, None]
    (entry, entry_biases), *middle, (last, biases) = tuned.layers
    kept = is_constant * start.layers[0][0]
    bypass = tuned.bypass
    if start.bypass is not None:
        kept_bypass = is_constant * start.bypass[:]
        bypass = bypass + kept_bypass
        biases = biases - scaling.mean @ kept_bypass
    layers = ((entry + kept, entry_biases - scaling.mean @ kept), *middle, (last, biases))
    return Network(layers, bypass, tuned.kinds)
