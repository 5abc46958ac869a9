"""Follow a user's ONNX graph on arrays, and hand its activations to `chain`.

Only the operations listed here are followed. A value that depends on the controls is kept as a
matrix with a row per condition, whatever batch size the file was exported with.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from rpf_opt.errors import InputError
from rpf_opt.files.access import PathLike, read_bytes
from rpf_opt.learning.importing.chain import Activate, Observe, refusal
from rpf_opt.surrogate.onnx_file import MAX_FILE

MOST_NODES, _MOST_VALUES = 2000, 500_000_000
_ACTIVATIONS = {"Tanh": "tanh", "Sigmoid": "sigmoid", "Softplus": "softplus"}
_UNCHANGED = ("Identity", "Cast", "CastLike", "Dropout")
_RESHAPES = ("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Expand")
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide, "Pow": np.power},
    **{"Neg": np.negative, "Sqrt": np.sqrt, "Reciprocal": np.reciprocal},
}
_SHAPE, _BEYOND_THRESHOLD = object(), object()  # values that are never needed


def read_model(path: PathLike) -> onnx.ModelProto:
    raw = read_bytes(path, MAX_FILE)
    try:
        model = onnx.load_model_from_string(raw)
    except Exception as error:
        raise InputError(f"{path}: damaged, or not an ONNX file ({error})") from None
    if len(model.graph.node) > MOST_NODES:
        raise InputError(f"{path}: has {len(model.graph.node)} nodes; the limit is {MOST_NODES}")
    return model


class OnnxFunction:
    def __init__(self, path: PathLike, model: onnx.ModelProto) -> None:
        self.name, self._graph, self._folder = str(path), model.graph, Path(path).parent
        self._files: dict[str, bytes] = {}
        self._weights = {each.name: self._array(each) for each in model.graph.initializer}
        inputs = [each for each in model.graph.input if each.name not in self._weights]
        if (len(inputs), len(model.graph.output)) != (1, 1):
            raise InputError(
                f"{path}: has {len(inputs)} inputs and {len(model.graph.output)} outputs, but a "
                "surrogate has one of each: the controls, and the voltages"
            )
        self._input = inputs[0]

    def _array(self, tensor: onnx.TensorProto) -> np.ndarray:
        try:
            if tensor.data_location == onnx.TensorProto.EXTERNAL:
                tensor.raw_data, tensor.data_location = self._beside(tensor), tensor.DEFAULT
            array = numpy_helper.to_array(tensor)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.name}: the tensor {tensor.name} is damaged ({error})"
            ) from None
        return array.astype(np.float64) if array.dtype.kind == "f" else array

    def _beside(self, tensor: onnx.TensorProto) -> bytes:
        """torch's newer exporter keeps the weights in a second file."""
        entries = {entry.key: entry.value for entry in tensor.external_data}
        if (name := entries["location"]) != Path(name).name or "\\" in name:
            raise InputError(f"{self.name}: its weights must lie beside it, not in {name}")
        if name not in self._files:
            self._files[name] = read_bytes(self._folder / name, MAX_FILE)
        start = int(entries.get("offset", 0))
        return self._files[name][start : start + int(entries.get("length", MAX_FILE))]

    def __call__(self, rows: np.ndarray, activate: Activate, observe: Observe) -> np.ndarray:
        sizes = [each.dim_value for each in self._input.type.tensor_type.shape.dim]
        if sizes and sizes[-1] not in (0, rows.shape[1]):
            raise InputError(f"{self.name} takes {sizes[-1]} values, not {rows.shape[1]} controls")
        values: dict[str, Any] = {**self._weights, self._input.name: rows, "": None}
        traced, self._count = {self._input.name}, len(rows)
        for node in self._graph.node:
            layer, depends = _label(node), [name in traced for name in node.input]
            try:
                inputs = [values[name] for name in node.input]
                if node.op_type in _ACTIVATIONS and any(depends):
                    output = activate(_ACTIVATIONS[node.op_type], layer, inputs[0])
                else:
                    with np.errstate(all="ignore"):
                        output = self._apply(node, inputs, depends)
                values[node.output[0]] = output
            except InputError:
                raise
            except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
                raise InputError(f"{self.name}: {layer} cannot be followed ({error})") from None
            if any(depends) and isinstance(output, np.ndarray):
                traced.add(node.output[0])
                observe(layer, output)
        if self._graph.output[0].name not in traced:
            raise InputError(f"{self.name}: its output does not depend on its input")
        return values[self._graph.output[0].name]

    def _apply(self, node: onnx.NodeProto, inputs: list[Any], depends: list[bool]) -> Any:
        kind, given = node.op_type, {a.name: helper.get_attribute_value(a) for a in node.attribute}
        if kind == "Constant":
            (value,) = given.values()
            return self._array(value) if isinstance(value, onnx.TensorProto) else np.array(value)
        if kind in _UNCHANGED or (kind in _RESHAPES and depends[0]):
            return inputs[0]
        if kind == "Shape" or any(each is _SHAPE for each in inputs):
            return _SHAPE
        if kind in _RESHAPES:  # of a constant, which need only line up with a row
            return inputs[0].reshape(-1) if kind != "Expand" else inputs[0]
        if kind in _ELEMENTWISE:
            _require_small(np.broadcast_shapes(*(each.shape for each in inputs)))
            return _ELEMENTWISE[kind](*inputs)
        if kind in ("Gemm", "MatMul") and not given.get("transA"):
            return _product(inputs, depends, given)
        if kind == "Transpose" and not depends[0]:
            return inputs[0].transpose(given.get("perm"))
        if kind == "BatchNormalization" and not given.get("training_mode"):
            x, scale, shift, mean, variance = inputs
            return (x - mean) / np.sqrt(variance + given.get("epsilon", 1e-5)) * scale + shift
        if kind == "Concat":
            _require_small((sum(each.size for each in inputs),))
            count = (self._count,) * any(depends)
            return np.hstack([np.broadcast_to(x, (*count, x.shape[-1])) for x in inputs])
        if kind == "Slice":
            x, starts, ends, *others = inputs
            step = others[1][-1] if len(others) > 1 else 1
            is_batch = (
                depends[0]
                and others
                and others[0][-1] == 0
                and len(self._input.type.tensor_type.shape.dim) > 1
            )
            return x if is_batch else x[..., starts[-1] : ends[-1] : step]
        if kind == "Gather":
            _require_small((inputs[0].size, inputs[1].size))
            return inputs[0][..., inputs[1].reshape(-1)]
        # torch's softplus turns linear above a threshold, where the two differ by 2e-9 at most.
        if kind == "Greater" and not depends[1] and inputs[1].min() >= 20:
            return _BEYOND_THRESHOLD
        if kind == "Where" and inputs[0] is _BEYOND_THRESHOLD and self._is_softplus(node.input[2]):
            return inputs[2]
        raise refusal(self.name, _label(node))

    def _is_softplus(self, name: str) -> bool:
        """Or a multiple of one."""
        makers = {node.output[0]: node for node in self._graph.node if node.output}
        node = makers[name]
        return "Softplus" in (node.op_type, makers.get(node.input[0], node).op_type)


def _product(inputs: list[Any], depends: list[bool], given: dict[str, Any]) -> np.ndarray:
    a, b, *bias = inputs
    if depends[1] and not depends[0]:  # weights times a column
        a, b = b, a.T
    elif given.get("transB"):
        b = b.T
    _require_small((len(a), b.shape[-1]))
    product = given.get("alpha", 1.0) * (a @ b)
    return product + given.get("beta", 1.0) * bias[0] if bias and bias[0] is not None else product


def _require_small(shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > _MOST_VALUES:
        raise ValueError(f"it would have over {_MOST_VALUES:,} values")


def _label(node: onnx.NodeProto) -> str:
    """With the torch layer's name, where the exporter has noted it."""
    notes = {entry.key: entry.value for entry in getattr(node, "metadata_props", ())}
    scopes = notes.get("pkg.torch.onnx.name_scopes", "").strip("[]").replace("'", "").split(", ")
    layer = f" in layer {scopes[-2]}" if len(scopes) > 2 else ""
    return f"node {node.name or ', '.join(node.output)}{layer} ({node.op_type})"
