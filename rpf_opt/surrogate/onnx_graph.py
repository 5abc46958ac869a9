"""A network as the nodes and tensors of a float64 ONNX graph, and back.

A saved file is checked against the nodes that this module makes, so what it writes for a network
that an earlier format version holds must never change.
"""

import re
from collections.abc import Mapping, Sequence
from functools import partial, partialmethod
from types import SimpleNamespace
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from scipy import sparse

from rpf_opt.nlp.activations import ACTIVATIONS, erf_by_tanh
from rpf_opt.surrogate.network import Factored, Matrix, Network

# These are fixed, so that an older onnxruntime opens the file too.
_OPSET = 17
_IR_VERSION = 8
_ACTIVATION_NODES = {"tanh": "Tanh", "sigmoid": "Sigmoid", "relu": "Relu", "linear": "Identity"}


def model_of(
    network: Network, nodes: Sequence[onnx.NodeProto], tensors: Mapping[str, np.ndarray]
) -> onnx.ModelProto:
    sizes = {"controls": network.widths[0], "voltages": network.widths[-1]}
    controls, voltages = (
        helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, ["condition", size])
        for name, size in sizes.items()
    )
    weights = [numpy_helper.from_array(array, name) for name, array in tensors.items()]
    return helper.make_model(
        helper.make_graph(nodes, "rpf_surrogate", [controls], [voltages], weights),
        producer_name="rpf-opt",
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
    )


def tensors_of(network: Network) -> dict[str, np.ndarray]:
    tensors: dict[str, np.ndarray] = {}
    for k, matrices in enumerate(network.connections):
        tensors[f"biases_{k}"] = network.biases[k]
        for signal, matrix in matrices.items():
            name = _matrix_name(network, signal, k)
            if isinstance(matrix, Factored):
                tensors |= {f"{name}_inward": matrix.inward, name: matrix.outward}
            elif sparse.issparse(matrix):
                tensors[f"{name}_sources"], tensors[name] = _by_unit(matrix)
            else:
                tensors[name] = matrix
    return tensors


def network_of(tensors: Mapping[str, np.ndarray], controls: int, kinds: Sequence[str]) -> Network:
    count = sum(name.startswith("biases_") for name in tensors)
    biases = [tensors[f"biases_{k}"] for k in range(count)]
    widths = [controls, *map(len, biases)]

    def matrix(name: str, signal: int) -> Matrix:
        if f"{name}_inward" in tensors:
            return Factored(tensors[f"{name}_inward"], tensors[name])
        if f"{name}_sources" in tensors:
            return _from_units(tensors[f"{name}_sources"], tensors[name], widths[signal])
        return tensors[name]

    connections = [{k: matrix(f"weights_{k}", k)} for k in range(count)]
    if "bypass" in tensors:
        connections[-1][0] = matrix("bypass", 0)
    for name in tensors:
        if match := re.fullmatch(r"skip_(\d+)_(\d+)", name):
            connections[int(match[2])][int(match[1])] = matrix(name, int(match[1]))
    return Network.from_connections(connections, biases, kinds)


def nodes_of(network: Network, softplus_node: bool = False) -> list[onnx.NodeProto]:
    """onnxruntime has no Softplus in float64, so by default that is written out."""
    nodes: list[onnx.NodeProto] = []
    for k, kind in enumerate(network.kinds):
        before, after = f"layer_{k}", _signal_name(k + 1)
        nodes += _weighted_sum(network, k, before)
        if kind in _ACTIVATION_NODES:
            nodes.append(helper.make_node(_ACTIVATION_NODES[kind], [before], [after]))
        elif kind == "softplus" and softplus_node:
            nodes.append(helper.make_node("Softplus", [before], [after]))
        elif kind == "softplus":
            nodes += _softplus(before, after)
        else:
            result = ACTIVATIONS[kind].value(_Symbol(before, nodes))
            nodes.append(helper.make_node("Identity", [result.name], [after]))
    return nodes + _weighted_sum(network, len(network.kinds), "voltages")


def spelled_out(nodes: list[onnx.NodeProto]) -> list[onnx.NodeProto]:
    """OMLT's reader needs a name on each node, and the default attributes stated on each Gemm."""
    for node in nodes:
        node.name = f"{node.op_type.lower()}_{node.output[0]}"
        if node.op_type == "Gemm":
            defaults = {"alpha": 1.0, "beta": 1.0, "transB": 0}
            node.attribute.extend(helper.make_attribute(*each) for each in defaults.items())
    return nodes


def _signal_name(signal: int) -> str:
    return f"hidden_{signal - 1}" if signal > 0 else "controls"


def _matrix_name(network: Network, signal: int, layer: int) -> str:
    if signal == layer:
        return f"weights_{layer}"
    return "bypass" if (signal, layer) == (0, len(network.kinds)) else f"skip_{signal}_{layer}"


def _weighted_sum(network: Network, k: int, output: str) -> list[onnx.NodeProto]:
    """Starting from the biases, add the product of each signal that layer `k` reads."""
    nodes, so_far, matrices = [], f"biases_{k}", network.connections[k]
    for count, (signal, matrix) in enumerate(matrices.items(), start=1):
        source, name = _signal_name(signal), _matrix_name(network, signal, k)
        if count == len(matrices):
            result = output
        elif count == 1 and output == "voltages":
            result = f"layer_{k}"
        else:
            result = f"{name}_sum"
        if sparse.issparse(matrix):
            nodes += _sparse_product(source, name)
            nodes.append(helper.make_node("Add", [f"{name}_product", so_far], [result]))
        else:
            if isinstance(matrix, Factored):
                nodes.append(
                    helper.make_node("Gemm", [source, f"{name}_inward"], [f"{name}_inner"])
                )
                source = f"{name}_inner"
            nodes.append(helper.make_node("Gemm", [source, name, so_far], [result]))
        so_far = result
    return nodes


def _sparse_product(source: str, name: str) -> list[onnx.NodeProto]:
    """Each unit gathers its own sources, weighs them, and sums them."""
    gathered, weighed, axis = f"{name}_gathered", f"{name}_weighed", f"{name}_axis"
    return [
        helper.make_node("Gather", [source, f"{name}_sources"], [gathered], axis=1),
        helper.make_node("Mul", [gathered, name], [weighed]),
        helper.make_node("Constant", [], [axis], value_ints=[2]),
        helper.make_node("ReduceSum", [weighed, axis], [f"{name}_product"], keepdims=0),
    ]


def _by_unit(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """A row for each unit: the positions that it reads, and their weights, padded with zeros."""
    columns = sparse.csc_array(matrix)
    counts = np.diff(columns.indptr)
    is_entry = np.arange(max(counts.max(), 1)) < counts[:, None]
    sources, weights = np.zeros(is_entry.shape, dtype=np.int64), np.zeros(is_entry.shape)
    sources[is_entry], weights[is_entry] = columns.indices, columns.data
    return sources, weights


def _from_units(sources: np.ndarray, weights: np.ndarray, width: int) -> Matrix:
    is_entry = weights != 0
    entries = weights[is_entry], (sources[is_entry], np.nonzero(is_entry)[0])
    return sparse.csr_array(entries, shape=(width, len(weights)))


def _softplus(x: str, y: str) -> list[onnx.NodeProto]:
    """With m = max(x, 0), it is m + log(exp(-m) + exp(x - m)), which cannot overflow."""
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


class _Symbol:
    """A tensor of the graph. Arithmetic on it appends the nodes, so a formula writes itself."""

    def __init__(self, name: str, nodes: list[onnx.NodeProto]) -> None:
        self.name, self._nodes = name, nodes

    @property
    def elementary_functions(self) -> SimpleNamespace:
        names = ("tanh", "exp", "log", "sqrt", "sin", "abs")
        functions = {name: partial(self._node, name.capitalize()) for name in names}
        return SimpleNamespace(**functions, erf=erf_by_tanh)

    def _node(self, operator: str, *operands: Any, **attributes: Any) -> "_Symbol":
        inputs = [self._as_symbol(operand).name for operand in operands]
        output = f"step_{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, inputs, [output], **attributes))
        return _Symbol(output, self._nodes)

    def _as_symbol(self, operand: Any) -> "_Symbol":
        if isinstance(operand, _Symbol):
            return operand
        return self._node("Constant", value=numpy_helper.from_array(np.array(float(operand))))

    def _with(self, operator: str, other: Any) -> "_Symbol":
        return self._node(operator, self, other)

    __add__ = __radd__ = partialmethod(_with, "Add")
    __mul__ = __rmul__ = partialmethod(_with, "Mul")
    __truediv__ = partialmethod(_with, "Div")

    def __rtruediv__(self, other: Any) -> "_Symbol":
        return self._node("Div", other, self)
