"""A user's ONNX model: read it within limits, and run it as its own runtime would."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import onnx
import onnx.inliner
import onnxruntime
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from rpf_opt.errors import InputError
from rpf_opt.files.access import PathLike, read_bytes
from rpf_opt.grid.case import Case
from rpf_opt.learning.importing.affine import MOST_VALUES
from rpf_opt.surrogate.onnx_file import MAX_FILE

MOST_NODES = 20_000
FREE_BATCH = 2  # conditions in a batch of any size; with 1, a squeeze would remove that axis


@dataclass(frozen=True, eq=False)
class Source:
    """A model from the controls of `case` to its voltages. Messages call it `name`."""

    name: str
    model: onnx.ModelProto
    case: Case
    is_from_torch: bool = False

    @cached_property
    def input(self) -> onnx.ValueInfoProto:
        graph = self.model.graph
        weights = {each.name for each in graph.initializer}
        inputs = [each for each in graph.input if each.name not in weights]
        if (len(inputs), len(graph.output)) != (1, 1):
            raise InputError(
                f"{self.name}: has {len(inputs)} inputs and {len(graph.output)} outputs, but a "
                "surrogate has one of each: the controls, and the voltages"
            )
        return inputs[0]

    @cached_property
    def input_shape(self) -> tuple[int, ...]:
        """That of one batch, with a number for each axis that the model leaves free."""
        count = len(self.case.control_names)
        shape = [axis.dim_value for axis in self.input.type.tensor_type.shape.dim] or [0, 0]
        if shape[-1] == 0 and count not in shape:
            shape[-1] = count
        if 0 in shape:
            shape[shape.index(0)] = FREE_BATCH
        shape = [length or 1 for length in shape]
        per_condition = math.prod(shape[1:]) if len(shape) > 1 else shape[0]
        if count not in (per_condition, math.prod(shape)) and shape[:-1] != [count]:
            require_size(self.name, "takes", per_condition, self.case)
        if math.prod(shape) > MOST_VALUES:
            raise InputError(f"{self.name}: its batch is too large; export it with a smaller one")
        return tuple(shape)

    @property
    def batch(self) -> int:
        return math.prod(self.input_shape) // len(self.case.control_names)

    @property
    def _takes_columns(self) -> bool:
        return self.batch > 1 and self.input_shape[0] != self.batch

    def as_input(self, rows: np.ndarray) -> np.ndarray:
        """One batch, from a row for each of its conditions."""
        return (rows.T if self._takes_columns else rows).reshape(self.input_shape)

    def as_rows(self, output: np.ndarray) -> np.ndarray:
        """A row for each condition, from the output of one batch."""
        require_size(self.name, "gives", output.size // self.batch, self.case)
        if self._takes_columns:
            return output.reshape(-1, self.batch).T
        return output.reshape(self.batch, -1)

    def run(self, rows: np.ndarray) -> np.ndarray:
        """The voltages for these rows of controls, by onnxruntime and in the model's own type."""
        try:
            dtype = helper.tensor_dtype_to_np_dtype(self.input.type.tensor_type.elem_type)
            filled = np.resize(rows, (-(-len(rows) // self.batch), self.batch, rows.shape[1]))
            run = _runtime(self.model)
            outputs = [run({self.input.name: self.as_input(each).astype(dtype)}) for each in filled]
        except Exception as error:
            raise InputError(f"{self.name}: the model itself does not run ({error})") from None
        return np.vstack([self.as_rows(each) for each in outputs])[: len(rows)].astype(float)


def require_size(name: str, verb: str, size: int, case: Case) -> None:
    """A network "takes" the controls and "gives" the voltages."""
    noun, names = (
        ("controls", case.control_names) if verb == "takes" else ("voltages", case.voltage_names)
    )
    if size != len(names):
        raise InputError(f"{name} {verb} {size} values, but {case.name} has {len(names)} {noun}")


def _runtime(model: onnx.ModelProto) -> Callable[[dict[str, np.ndarray]], np.ndarray]:
    """onnxruntime lacks some operators in float64, and ONNX's reference implementation has them."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    try:
        session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    except Exception:
        session = ReferenceEvaluator(model)

    def run(inputs: dict[str, np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(session.run(None, inputs)[0])

    return run


def read_model(path: PathLike) -> onnx.ModelProto:
    raw = read_bytes(path, MAX_FILE)
    try:
        model = onnx.load_model_from_string(raw)
    except Exception as error:
        raise InputError(f"{path}: damaged, or not an ONNX file ({error})") from None
    if not model.graph.node:
        raise InputError(f"{path}: damaged, or not an ONNX file (it has no graph)")
    model = inlined(str(path), model)
    read_beside = cache(lambda name: read_bytes(Path(path).expanduser().parent / name, MAX_FILE))
    for tensor in _tensors(model.graph):
        try:
            if tensor.data_location == onnx.TensorProto.EXTERNAL:
                _load_weights(str(path), tensor, read_beside)
            numpy_helper.to_array(tensor)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{path}: the tensor {tensor.name} is damaged ({error})") from None
    return model


def inlined(name: str, model: onnx.ModelProto) -> onnx.ModelProto:
    """With the body of each of the model's own functions in place of its calls."""
    functions = {(each.domain, each.name): each for each in model.functions}
    pending, count = list(model.graph.node), 0
    while pending:
        node, count = pending.pop(), count + 1
        if count > MOST_NODES:
            raise InputError(f"{name}: has over {MOST_NODES:,} nodes, which is the limit")
        pending += [inner for graph in subgraphs(node) for inner in graph.node]
        if (function := functions.get((node.domain, node.op_type))) is not None:
            pending += function.node
    try:
        return onnx.inliner.inline_local_functions(model) if functions else model
    except Exception as error:
        raise InputError(f"{name}: its functions cannot be inlined ({error})") from None


def subgraphs(node: onnx.NodeProto) -> Iterator[onnx.GraphProto]:
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


def _tensors(graph: onnx.GraphProto) -> Iterator[onnx.TensorProto]:
    yield from graph.initializer
    for node in graph.node:
        yield from (attribute.t for attribute in node.attribute if attribute.HasField("t"))
        for inner in subgraphs(node):
            yield from _tensors(inner)


def _load_weights(name: str, tensor: onnx.TensorProto, read: Callable[[str], bytes]) -> None:
    """torch's newer exporter keeps the weights in a second file."""
    entries = {entry.key: entry.value for entry in tensor.external_data}
    if (file := entries["location"]) != Path(file).name or "\\" in file:
        raise InputError(f"{name}: its weights must lie beside it, not in {file}")
    start = int(entries.get("offset", 0))
    tensor.raw_data = read(file)[start : start + int(entries.get("length", MAX_FILE))]
    tensor.data_location = onnx.TensorProto.DEFAULT
    del tensor.external_data[:]
