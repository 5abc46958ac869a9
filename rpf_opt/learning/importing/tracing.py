"""Follow an ONNX graph node by node, on constants and on affine tensors."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from rpf_opt.errors import InputError
from rpf_opt.learning.importing import rearranging
from rpf_opt.learning.importing.affine import Affine, CannotFollow, require_small
from rpf_opt.learning.importing.onnx_model import Source, subgraphs
from rpf_opt.learning.importing.operators import OPERATORS, Call, Comparison
from rpf_opt.learning.importing.units import Units

_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")
_RANDOM = ("Random", "Bernoulli", "Multinomial")
_COMPARISONS = ("Greater", "GreaterOrEqual", "Less", "LessOrEqual")
_MOST_WORK = 2_000_000_000  # the values of all the nodes' outputs together: about a minute
_FLOATS: dict[int, str] = {
    onnx.TensorProto.DOUBLE: "float64",
    onnx.TensorProto.FLOAT: "float32",
    onnx.TensorProto.FLOAT16: "float16",
}


class Tracer:
    """All arithmetic is in float64. `precisions` collects the types that the graph itself uses."""

    def __init__(self, source: Source, units: Units) -> None:
        self._source, self._units, self._work = source, units, 0
        self._opsets = {each.domain: each.version for each in source.model.opset_import}
        self._opsets.setdefault("", self._opsets.get("ai.onnx", 1))
        self._values: dict[str, Any] = {"": None}
        self._readers = Counter(_names_read(source.model.graph))
        self.precisions = {_FLOATS.get(source.input.type.tensor_type.elem_type, "float64")}

    def output(self, controls: Affine) -> Affine:
        self._values[self._source.input.name] = controls
        (output,) = self._follow(self._source.model.graph)
        if not isinstance(output, Affine):
            raise InputError(f"{self._source.name}: its output does not depend on its input")
        return output

    def _follow(self, graph: onnx.GraphProto) -> list[Any]:
        for tensor in graph.initializer:
            self._values[tensor.name] = _in_float64(numpy_helper.to_array(tensor))
        for node in _needed_nodes(graph):
            try:
                with np.errstate(all="ignore"):
                    outputs = self._apply(node, [self._values[name] for name in node.input])
                self._keep(node, outputs)
            except InputError:
                raise
            except Exception as error:
                cause = error if isinstance(error, CannotFollow) else f"it fails with {error!r}"
                raise InputError(
                    f"{self._source.name}: {_label(node)} cannot be imported: {cause}"
                ) from None
        if missing := [each.name for each in graph.output if each.name not in self._values]:
            raise InputError(f"{self._source.name}: no node gives its output {missing[0]}")
        return [self._values[each.name] for each in graph.output]

    def _keep(self, node: onnx.NodeProto, outputs: list[Any]) -> None:
        """Store the outputs, and forget each input that no later node reads."""
        for name, value in zip(node.output, outputs, strict=False):
            if name:
                self._values[name] = value
            self._work += getattr(value, "size", 0)
        if self._work > _MOST_WORK:
            raise CannotFollow(f"the graph computes over {_MOST_WORK:,} values, which is the limit")
        for name in filter(None, node.input):
            self._readers[name] -= 1
            if not self._readers[name]:
                del self._values[name]

    def _apply(self, node: onnx.NodeProto, inputs: list[Any]) -> list[Any]:
        operator, run = node.op_type, partial(self._run, node)
        attributes = {each.name: self._attribute(each) for each in node.attribute}
        call = Call(self._units, inputs, attributes, self._opsets[""])
        if node.domain not in _DOMAINS:
            raise CannotFollow(f"we do not know the operators of {node.domain}")
        if operator == "If" and not _varies(inputs):
            return self._follow(call.get("then_branch" if inputs[0] else "else_branch"))
        if operator.startswith(_RANDOM) or (operator == "Dropout" and call.constant(2, False)):
            raise CannotFollow("it draws random numbers; call module.eval() before exporting")
        if list(subgraphs(node)):
            raise CannotFollow("it is a loop, or a branch that depends on the controls")
        if operator in ("Identity", "Dropout"):
            return inputs[:1]
        if operator in ("Shape", "Size") or (operator == "CastLike" and not _varies(inputs[:1])):
            return run([each.offset if isinstance(each, Affine) else each for each in inputs])
        if operator == "SequenceConstruct":
            return [inputs]
        if operator == "SequenceAt":
            return [inputs[0][int(call.constant(1))]]
        if not _varies(inputs):
            if operator in OPERATORS and operator not in _COMPARISONS and _is_real(inputs[0]):
                exact: Any = OPERATORS[operator](call)  # ONNX's own Erf, for one, is float32
                return [exact.offset]
            return run(inputs)
        return self._apply_to_varying(operator, call, run)

    def _apply_to_varying(self, operator: str, call: Call, run: rearranging.Run) -> list[Any]:
        if operator != "Where" and any(isinstance(each, Comparison) for each in call.inputs):
            raise CannotFollow("it reads a comparison of the controls, so the voltages could jump")
        if operator in OPERATORS:
            return [OPERATORS[operator](call)]
        if operator in rearranging.MOVES:
            return rearranging.move(operator, call, run)
        if operator in rearranging.SCATTERS:
            return [rearranging.scatter(operator, call)]
        if operator in rearranging.LINEAR:
            return [rearranging.apply_linear(call, run)]
        if operator == "CastLike" and (_varies(call.inputs[1:]) or _is_real(call.inputs[1])):
            return call.inputs[:1]
        if operator == "Cast" and call.get("to") in _FLOATS:
            self.precisions.add(_FLOATS[call.get("to")])
            return call.inputs[:1]
        if operator in ("Cast", "CastLike"):
            raise CannotFollow("it rounds a value of the network, so the voltages would jump")
        raise CannotFollow(f"we cannot write the operator {operator} as smooth layers and ReLUs")

    def _run(self, node: onnx.NodeProto, inputs: list[Any]) -> list[Any]:
        """By ONNX's reference implementation. The inputs are renamed, as two may share a name."""
        alone = onnx.NodeProto()
        alone.CopyFrom(node)
        alone.input[:] = ["" if each is None else f"input_{k}" for k, each in enumerate(inputs)]
        given = {name: each for name, each in zip(alone.input, inputs, strict=True) if name}
        self._require_small_outputs(alone, given)
        outputs: Any = ReferenceEvaluator(alone, opsets=self._opsets).run(None, given)
        if node.op_type == "Constant" and np.ndim(outputs[0]) == 0:
            outputs = [self._number(outputs[0])]
        return [each if isinstance(each, list) else _in_float64(each) for each in outputs]

    def _require_small_outputs(self, node: onnx.NodeProto, given: dict[str, Any]) -> None:
        """A few bytes of a file can ask for terabytes, so infer the shapes before running it."""
        arrays = {name: each for name, each in given.items() if isinstance(each, np.ndarray)}
        types = {
            name: helper.make_tensor_type_proto(
                helper.np_dtype_to_tensor_dtype(each.dtype), each.shape
            )
            for name, each in arrays.items()
        }
        shapes = {name: numpy_helper.from_array(a) for name, a in arrays.items() if a.size <= 64}
        inferred: dict[str, Any] = {}
        with suppress(Exception):  # a sequence, or float64 where the operator has only float32
            schema = onnx.defs.get_schema(node.op_type, self._opsets[node.domain], node.domain)
            inferred = onnx.shape_inference.infer_node_outputs(schema, node, types, shapes)
        for each in inferred.values():
            require_small(math.prod(axis.dim_value for axis in each.tensor_type.shape.dim))

    def _attribute(self, attribute: onnx.AttributeProto) -> Any:
        value = helper.get_attribute_value(attribute)
        if isinstance(value, float):
            return float(self._number(np.float32(value)))
        return value.decode() if isinstance(value, bytes) else value

    def _number(self, value: Any) -> np.ndarray:
        """torch's exporters round a module's Python numbers to float32. Take 0.1 as 0.1 again."""
        if self._source.is_from_torch and np.asarray(value).dtype == np.float32:
            fraction = Fraction(float(np.nan_to_num(value))).limit_denominator(12)  # such as 1/6
            is_fraction = np.float32(fraction) == value
            return np.array(float(fraction) if is_fraction else float(str(np.float32(value))))
        return np.asarray(value)


def _varies(values: list[Any]) -> bool:
    return any(
        _varies(each) if isinstance(each, list) else isinstance(each, Affine | Comparison)
        for each in values
    )


def _is_real(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f"


def _in_float64(value: Any) -> np.ndarray:
    array = np.asarray(value)
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def _names_read(graph: onnx.GraphProto) -> Iterator[str]:
    for node in graph.node:
        yield from _read_by(node)
    yield from (each.name for each in graph.output)


def _read_by(node: onnx.NodeProto) -> Iterator[str]:
    yield from node.input
    for graph in subgraphs(node):
        yield from _names_read(graph)


def _needed_nodes(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """Those that the outputs depend on. An exporter leaves others, such as checks for NaN."""
    wanted, needed = {each.name for each in graph.output}, []
    for node in reversed(graph.node):
        if not wanted.isdisjoint(filter(None, node.output)):
            needed.append(node)
            wanted.update(_read_by(node))
    return needed[::-1]


def _label(node: onnx.NodeProto) -> str:
    """With the torch layer's name, where the exporter has noted it."""
    notes = {entry.key: entry.value for entry in getattr(node, "metadata_props", ())}
    scopes = notes.get("pkg.torch.onnx.name_scopes", "").strip("[]").replace("'", "").split(", ")
    layer = f" in layer {scopes[-2]}" if len(scopes) > 2 else ""
    return f"node {node.name or ', '.join(node.output)}{layer} ({node.op_type})"
