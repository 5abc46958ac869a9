"""Users' own networks as surrogates."""

from dataclasses import replace
from typing import Any

from rpf_opt.files.access import PathLike
from rpf_opt.learning.dataset import Dataset, load_dataset
from rpf_opt.learning.defaults import training_range
from rpf_opt.learning.evaluation import evaluate
from rpf_opt.learning.importing.chain import read_chain, require_sizes
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.surrogate import Surrogate

_MEASURED = 5000  # conditions at most


def from_torch(module: Any, data: Any) -> Surrogate:
    from rpf_opt.learning.importing.torch_module import TorchFunction

    function, data = TorchFunction(module), _as_dataset(data)
    return _surrogate(read_chain(function, data), data, "torch")


def from_onnx(path: PathLike, data: Any) -> Surrogate:
    from rpf_opt.learning.importing.onnx_graph import OnnxFunction, read_model
    from rpf_opt.surrogate.onnx_file import is_ours, read_onnx

    model, data = read_model(path), _as_dataset(data)
    if not is_ours(model):
        return _surrogate(read_chain(OnnxFunction(path, model), data), data, "onnx")
    network = read_onnx(path)[0]
    require_sizes(str(path), data, len(network.layers[0][0]), len(network.layers[-1][1]))
    return _surrogate(network, data, "onnx")


def _as_dataset(data: Any) -> Dataset:
    return data if isinstance(data, Dataset) else load_dataset(data)


def _surrogate(network: Network, data: Dataset, source: str) -> Surrogate:
    made_by = {**data.recipe, "samples": len(data), "failed": data.failed, "seed": data.seed}
    recipe = {"imported_from": source, "data": made_by}
    surrogate = Surrogate(data.case, network, *training_range(data), {}, recipe)
    rows = slice(None, None, -(-len(data) // _MEASURED))
    some = replace(
        data, controls=data.controls[rows], voltages=data.voltages[rows], rho=data.rho[rows]
    )
    return replace(surrogate, errors=evaluate(surrogate, some).errors)
