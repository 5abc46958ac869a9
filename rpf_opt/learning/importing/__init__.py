"""Users' own networks as surrogates.

There is one importer. A torch module is first exported to ONNX (`torch_export`). The graph is
followed on affine tensors (`tracing`), its units are arranged in layers (`layering`), and the
result is compared with its source (`comparison`).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.files.access import PathLike
from rpf_opt.learning.dataset import Dataset, load_dataset, require_valid_dataset
from rpf_opt.learning.defaults import training_range
from rpf_opt.learning.importing.affine import joined
from rpf_opt.learning.importing.comparison import require_same, sample_conditions
from rpf_opt.learning.importing.layering import network_of
from rpf_opt.learning.importing.onnx_model import Source, read_model, require_size
from rpf_opt.learning.importing.tracing import Tracer
from rpf_opt.learning.importing.units import Units
from rpf_opt.learning.topologies import with_topologies
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.onnx_file import is_ours, read_onnx
from rpf_opt.surrogate.surrogate import Surrogate

_MEASURED = 5000  # conditions at most, on which the errors are measured
_TRACED = 16  # conditions, on which the trace learns how large each unit is


def from_torch(module: Any, data: Any) -> Surrogate:
    from rpf_opt.learning.importing.torch_export import NotExported, TorchModule

    data = _as_dataset(data)
    copy, refusals = TorchModule(module, data.controls), list[InputError]()
    for export in copy.exporters():
        try:
            source = Source(copy.name, export(), data.case, is_from_torch=True)
            network = _imported(source, copy.run, data)
        except NotExported as refusal:
            refusals.append(refusal)
        except InputError as refusal:
            refusals.insert(0, refusal)  # it names the operator, or the difference
        else:
            return _surrogate(network, data, "torch")
    raise refusals[0]


def from_onnx(path: PathLike, data: Any) -> Surrogate:
    model, data = read_model(path), _as_dataset(data)
    if is_ours(model):
        network = read_onnx(path)[0]
        require_size(str(path), "takes", network.widths[0], data.case)
        require_size(str(path), "gives", network.widths[-1], data.case)
    else:
        source = Source(str(path), model, data.case)
        network = _imported(source, source.run, data)
    return _surrogate(network, data, "onnx")


def _imported(source: Source, run: Callable[[np.ndarray], np.ndarray], data: Dataset) -> Network:
    """The first condition of the batch stands for any. The others are constants."""
    samples = sample_conditions(data, _TRACED)
    units, others = Units(samples), np.resize(samples, (source.batch - 1, samples.shape[1]))
    batch, tracer = joined([units.controls(), others]), Tracer(source, units)
    output = tracer.output(batch.take(source.as_input(batch.positions.reshape(source.batch, -1))))
    network = network_of(units, output.take(source.as_rows(output.positions)[0]))
    require_same(source.name, network, run, data, tracer.precisions)
    return network


def _as_dataset(data: Any) -> Dataset:
    data = data if isinstance(data, Dataset) else load_dataset(data)
    require_valid_dataset(data)
    return data


def _surrogate(network: Network, data: Dataset, source: str) -> Surrogate:
    made_by = {**data.recipe, "samples": len(data), "failed": data.failed, "seed": data.seed}
    recipe = {"imported_from": source, "data": made_by}
    surrogate = Surrogate(data.case, network, *training_range(data), {}, recipe)
    rows = slice(None, None, -(-len(data) // _MEASURED))
    some = replace(
        data, controls=data.controls[rows], voltages=data.voltages[rows], rho=data.rho[rows]
    )
    return with_topologies(surrogate, data, some)
