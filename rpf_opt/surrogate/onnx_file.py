"""The `.onnx` file: a float64 graph from controls to voltages, with JSON metadata."""

import hashlib
import json
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from rpf_opt.errors import InputError
from rpf_opt.files.access import MEGABYTE, PathLike, atomic_write, read_bytes
from rpf_opt.surrogate.network import Factored, Network

FORMAT_VERSION = 6  # the newest; docs/formats.md says what each adds
MAX_FILE = 1000 * MEGABYTE
_KEY, _CHECKSUM = "rpf_opt", "rpf_opt_sha256"
_OPSET, _IR_VERSION = 17, 8  # fixed, so that an older onnxruntime opens the file too


def write_onnx(path: PathLike, network: Network, metadata: dict[str, Any], version: int) -> None:
    tensors = _tensors(network)
    sizes = {"controls": len(network.layers[0][0]), "voltages": len(network.layers[-1][1])}
    source, result = (
        helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, ["condition", size])
        for name, size in sizes.items()
    )
    weights = [numpy_helper.from_array(array, name) for name, array in tensors.items()]
    graph = helper.make_graph(_nodes(network), "rpf_surrogate", [source], [result], weights)
    model = helper.make_model(
        graph,
        producer_name="rpf-opt",
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
    )
    if set(network.kinds) - {"tanh"}:
        version, metadata = max(version, 3), {**metadata, "activations": network.kinds}
    version = 6 if isinstance(network.bypass, Factored) else version
    text = json.dumps({"format_version": version, **metadata}, allow_nan=False)
    helper.set_model_props(model, {_KEY: text, _CHECKSUM: _checksum(tensors, text)})
    with atomic_write(path) as stream:
        stream.write(model.SerializeToString())


def read_onnx(path: PathLike) -> tuple[Network, dict[str, Any]]:
    raw = read_bytes(path, MAX_FILE)
    try:
        model = onnx.load_model_from_string(raw)
        properties = {entry.key: entry.value for entry in model.metadata_props}
        if _KEY not in properties:
            raise InputError(f"{path}: damaged, or not written by rpf-opt: it has no metadata")
        metadata = json.loads(properties[_KEY])
        if (version := metadata.pop("format_version")) not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path}: has format version {version}, but this release reads up to "
                f"{FORMAT_VERSION}; upgrade rpf-opt"
            )
        # Straight from the bytes: onnx's own reader would follow a tensor to another file.
        tensors = {
            tensor.name: np.frombuffer(tensor.raw_data, "<f8").reshape(tuple(tensor.dims))
            for tensor in model.graph.initializer
        }
        if _checksum(tensors, properties[_KEY]) != properties[_CHECKSUM]:
            raise ValueError("its checksum does not match")
        count = sum(name.startswith("weights") for name in tensors)
        bypass: Any = tensors.get("bypass")
        layers = ((tensors[f"weights_{k}"], tensors[f"biases_{k}"]) for k in range(count))
        if "bypass_inward" in tensors:
            bypass = Factored(tensors["bypass_inward"], tensors["bypass"])
        network = Network(tuple(layers), bypass, metadata.pop("activations", ()))
        if list(model.graph.node) != _nodes(network):
            raise ValueError("its graph has been changed")
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: damaged, or not an ONNX file ({error})") from None
    return network, metadata


def _tensors(network: Network) -> dict[str, np.ndarray]:
    tensors = {} if network.bypass is None else {"bypass": network.bypass}
    if isinstance(network.bypass, Factored):
        tensors = {"bypass_inward": network.bypass.inward, "bypass": network.bypass.outward}
    for k, (weights, biases) in enumerate(network.layers):
        tensors |= {f"weights_{k}": weights, f"biases_{k}": biases}
    return tensors


def _nodes(network: Network) -> list[onnx.NodeProto]:
    nodes, signal = [], "controls"
    for k in range(len(network.layers)):
        last = k == len(network.layers) - 1
        output = "voltages" if last and network.bypass is None else f"layer_{k}"
        nodes.append(helper.make_node("Gemm", [signal, f"weights_{k}", f"biases_{k}"], [output]))
        signal = output if last else f"hidden_{k}"
        if not last:
            nodes += _activation(network.kinds[k], output, signal)
    source = "bypass_inner" if isinstance(network.bypass, Factored) else "controls"
    if source != "controls":
        nodes.append(helper.make_node("Gemm", ["controls", "bypass_inward"], [source]))
    if network.bypass is not None:
        nodes.append(helper.make_node("Gemm", [source, "bypass", signal], ["voltages"]))
    return nodes


def _activation(kind: str, x: str, y: str) -> list[onnx.NodeProto]:
    if kind != "softplus":
        return [helper.make_node({"tanh": "Tanh", "sigmoid": "Sigmoid"}[kind], [x], [y])]
    # onnxruntime's own Softplus may lack float64. With m = max(x, 0): m + log(e^-m + e^(x - m)).
    steps = [
        ("Relu", [x], "m"),
        ("Neg", [f"{y}_m"], "a"),
        ("Sub", [x, f"{y}_m"], "b"),
        ("Exp", [f"{y}_a"], "exp_a"),
        ("Exp", [f"{y}_b"], "exp_b"),
        ("Add", [f"{y}_exp_a", f"{y}_exp_b"], "sum"),
        ("Log", [f"{y}_sum"], "log"),
    ]
    nodes = [helper.make_node(kind, inputs, [f"{y}_{name}"]) for kind, inputs, name in steps]
    return [*nodes, helper.make_node("Add", [f"{y}_m", f"{y}_log"], [y])]


def is_ours(model: onnx.ModelProto) -> bool:
    return any(entry.key == _KEY for entry in model.metadata_props)


def _checksum(tensors: dict[str, np.ndarray], metadata: str) -> str:
    digest = hashlib.sha256(metadata.encode())
    for name, array in sorted(tensors.items()):
        digest.update(f"{name}{list(array.shape)}".encode() + array.astype("<f8").tobytes())
    return digest.hexdigest()
