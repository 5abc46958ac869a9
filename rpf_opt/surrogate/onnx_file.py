"""The `.onnx` file: a float64 graph from controls to voltages, with JSON metadata."""

import hashlib
import json
from typing import Any

import numpy as np
import onnx
from onnx import helper

from rpf_opt.errors import InputError
from rpf_opt.files.access import MEGABYTE, PathLike, atomic_write, read_bytes
from rpf_opt.surrogate.network import Factored, Network
from rpf_opt.surrogate.onnx_graph import model_of, network_of, nodes_of, spelled_out, tensors_of

FORMAT_VERSION = 9  # the newest; docs/formats.md says what each adds
MAX_FILE = 1000 * MEGABYTE
_KEY = "rpf_opt"
_CHECKSUM = "rpf_opt_sha256"


def write_onnx(path: PathLike, network: Network, metadata: dict[str, Any], version: int) -> None:
    """`version` is the lowest that holds the metadata. The network may need a higher one."""
    version = max(version, _version_for(network))
    if set(network.kinds) - {"tanh"}:
        metadata = {**metadata, "activations": network.kinds}
    tensors = tensors_of(network)
    model = model_of(network, _nodes_in_version(network, version), tensors)
    text = json.dumps({"format_version": version, **metadata}, allow_nan=False)
    helper.set_model_props(model, {_KEY: text, _CHECKSUM: _checksum(tensors, text)})
    with atomic_write(path) as stream:
        stream.write(model.SerializeToString())


def _version_for(network: Network) -> int:
    if not network.is_dense_chain or set(network.kinds) - {"tanh", "sigmoid", "softplus"}:
        return 7
    if network.kinds and network.bypass is None:  # so that OMLT's reader takes the file as it is
        return 7
    if isinstance(network.bypass, Factored):
        return 6
    return 3 if set(network.kinds) - {"tanh"} else 1


def _nodes_in_version(network: Network, version: int) -> list[onnx.NodeProto]:
    return spelled_out(nodes_of(network)) if version >= 7 else nodes_of(network)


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
        tensors = {tensor.name: _array(tensor) for tensor in model.graph.initializer}
        if _checksum(tensors, properties[_KEY]) != properties[_CHECKSUM]:
            raise ValueError("its checksum does not match")
        controls = len(metadata["control_names"])
        network = network_of(tensors, controls, metadata.pop("activations", ()))
        if list(model.graph.node) != _nodes_in_version(network, version):
            raise ValueError("its graph has been changed")
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: damaged, or not an ONNX file ({error})") from None
    return network, metadata


def _array(tensor: onnx.TensorProto) -> np.ndarray:
    """Straight from the bytes: onnx's own reader would follow a tensor to another file."""
    dtype = "<i8" if tensor.data_type == onnx.TensorProto.INT64 else "<f8"
    return np.frombuffer(tensor.raw_data, dtype).reshape(tuple(tensor.dims))


def is_ours(model: onnx.ModelProto) -> bool:
    return any(entry.key == _KEY for entry in model.metadata_props)


def _checksum(tensors: dict[str, np.ndarray], metadata: str) -> str:
    digest = hashlib.sha256(metadata.encode())
    for name, array in sorted(tensors.items()):
        digest.update(f"{name}{list(array.shape)}".encode() + array.astype("<f8").tobytes())
    return digest.hexdigest()
