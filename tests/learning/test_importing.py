"""An import gives its source's function, as torch and onnxruntime compute it, or is refused."""

import warnings

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from networks import STEPS, Step, export, module_of, near_the_file, values_of
from onnx import helper, numpy_helper
from onnx.helper import make_node as node
from torch import nn
from torch.nn import utils
from torch.nn.utils import prune

import rpf_opt as rpf
from rpf_opt.learning.importing import operators


@pytest.fixture(scope="module")
def data():
    return near_the_file(60, spread=0.2)


def assert_same(surrogate, module, data, tolerance=1e-9):
    expected = values_of(module, data.controls)
    np.testing.assert_allclose(surrogate.predict(data.controls), expected, rtol=0, atol=tolerance)


def assert_whole(module, data, path):
    """Imported, saved and opened, it has torch's values and derivatives; so has the file."""
    rpf.Surrogate.from_torch(module, data).save(path)
    surrogate, rows = rpf.load_surrogate(path), data.controls
    assert_same(surrogate, module, data)
    (by_runtime,) = onnxruntime.InferenceSession(path).run(None, {"controls": rows})
    np.testing.assert_allclose(by_runtime, values_of(module, rows), rtol=0, atol=1e-9)
    jacobian = torch.autograd.functional.jacobian(module, torch.tensor(rows[:1]))[0, :, 0]
    np.testing.assert_allclose(surrogate.jacobian(rows[0]), jacobian, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("name", STEPS)
def test_each_kind_of_layer(data, tmp_path, name):
    assert_whole(module_of(data, name, size=1.0), data, tmp_path / "own.onnx")


@pytest.mark.parametrize("seed", range(25))
def test_random_architectures(data, tmp_path, seed):
    random = np.random.default_rng(seed)
    names = random.choice(list(STEPS), random.integers(2, 7)).tolist()
    assert_whole(module_of(data, *names, seed=seed, size=1.0), data, tmp_path / "own.onnx")


@pytest.mark.parametrize(
    "options",
    [
        {"dynamo": True},
        {"dynamo": True, "dtype": torch.float32, "batch": 3},
        {"opset_version": 13, "batch": 50},
        {"dtype": torch.float32, "input_names": ["u"], "dynamic_axes": {"u": {0: "n"}}},
    ],
)
def test_files_of_both_exporters_with_any_batch(data, tmp_path, options):
    names = "gelu", "layer norm", "silu", "relu skip", "interleave", "graph convolution", "softplus"
    module = module_of(data, *names, size=0.5)
    surrogate = rpf.Surrogate.from_onnx(export(module, tmp_path / "m.onnx", **options), data)
    assert_same(surrogate, module, data, 1e-5 if "dtype" in options else 1e-7)
    assert {"gelu", "silu"} <= set(surrogate.network.kinds)  # as one unit, however they are written


def around(forward):
    torch.manual_seed(0)
    chain = nn.Sequential(nn.Linear(12, 8), nn.Tanh(), nn.Linear(8, 18))
    return Step(lambda step, u: forward(step.chain, u), chain=chain).eval()


def written_outputs(chain, u):
    y, out = chain(u), torch.zeros(len(u), 18)
    out[:, :9] = 1 + y[:, :9]
    out[:, 9:] = y[:, 9:]
    return out


def written_inputs(chain, u):
    features = torch.zeros(len(u), 12)
    features[:] = u
    return chain(features)


def written_factors(chain, u):
    factors = torch.ones(18)
    factors[:9] *= 0.1
    return factors * chain(u)


def written_through_a_view(chain, u):
    y = chain(u)
    y.view(-1, 2, 9)[:, 0].mul_(0.1).add_(1)
    return y


@pytest.mark.parametrize(
    "forward", [written_outputs, written_inputs, written_factors, written_through_a_view]
)
def test_writes_in_place_count(data, forward):
    module = around(forward)
    expected = module(torch.tensor(data.controls).float()).detach().numpy()
    surrogate = rpf.Surrogate.from_torch(module, data)
    np.testing.assert_allclose(surrogate.predict(data.controls), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "forward",
    [
        lambda chain, u: chain(torch.stack([u[:, :6], u[:, 6:]], -1).flatten(1)),
        lambda chain, u: torch.stack([chain(u)[:, :9], u[:, :9]], -1).flatten(1),
        lambda chain, u: chain(u).view(-1, 2, 9).flip(1).flatten(1),
        lambda chain, u: chain(u).view(-1, 9, 2).transpose(1, 2).flatten(1),
        lambda chain, u: torch.cat(chain(u).split(9, -1)[::-1], -1),
        lambda chain, u: torch.cat([torch.ones(u.shape[0], 1), chain(u)[:, 1:]], 1),
        lambda chain, u: chain(u).unsqueeze(-1).squeeze(-1).cumsum(1),
    ],
)
def test_axes_count(data, tmp_path, forward):
    module, free = around(forward), {"input_names": ["u"], "dynamic_axes": {"u": {0: "n"}}}
    path = export(module, tmp_path / "m.onnx", dtype=torch.float32, batch=3, **free)
    assert_same(rpf.Surrogate.from_onnx(path, data), module, data)


@pytest.mark.parametrize("kind", ["prune", "weight_norm", "spectral_norm"])
def test_a_module_whose_weights_are_computed(data, kind):
    module = around(lambda chain, u: chain(u))
    with warnings.catch_warnings(action="ignore"):
        if kind == "prune":
            prune.l1_unstructured(module.chain[0], "weight", 0.3)
        else:
            getattr(utils, kind)(module.chain[0])
    module(torch.ones(3, 12)).sum().backward()
    surrogate = rpf.Surrogate.from_torch(module, data)
    expected = module(torch.tensor(data.controls).float()).detach().numpy()
    np.testing.assert_allclose(surrogate.predict(data.controls), expected, rtol=0, atol=1e-6)


def test_a_sparse_adjacency_and_a_module_that_insists_on_float32(data):
    torch.manual_seed(0)
    mixing = (torch.rand(18, 18) * (torch.rand(18, 18) < 0.3)).to_sparse()
    module = Step(
        lambda step, u: torch.sparse.mm(step.mixing, step.entry(u.float()).relu().T).T,
        mixing=mixing,
        entry=nn.Linear(12, 18),
    )
    expected = module(torch.tensor(data.controls)).detach().numpy()
    surrogate = rpf.Surrogate.from_torch(module, data)
    np.testing.assert_allclose(surrogate.predict(data.controls), expected, rtol=0, atol=1e-6)
    assert module.mixing.is_sparse and torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("forward", "cause"),
    [
        (lambda chain, u: chain(u).floor(), r"\(Floor\) cannot be imported"),
        (lambda chain, u: chain(u - u.mean(0)), "would differ from it by"),
        (lambda chain, u: chain(u if u.max() > 2.05 else -u), "would differ from it by"),
        (lambda chain, u: chain(u).log(), "NaN or infinite"),
    ],
)
def test_a_module_that_is_no_such_function_is_refused(data, forward, cause):
    with pytest.raises(rpf.InputError, match=cause):
        rpf.Surrogate.from_torch(around(forward), data)


@pytest.mark.parametrize(
    ("forward", "cause"),
    [
        (lambda chain, u: chain((10 * u).long().float()), r"\(Cast\).*rounds"),
        (lambda chain, u: chain(torch.where(u > 1, u, u + 1)), r"\(Where\).*could jump"),
        (lambda chain, u: chain(u.sort()[0]), r"\(TopK\)"),
        (lambda chain, u: chain(u + torch.randn_like(u)), "random"),
        (lambda chain, u: chain(u.flip(0)), "would differ from it by"),
    ],
)
def test_a_file_that_is_no_such_function_is_refused(data, tmp_path, forward, cause):
    path = export(around(forward), tmp_path / "m.onnx", dtype=torch.float32, batch=2)
    with pytest.raises(rpf.InputError, match=cause):
        rpf.Surrogate.from_onnx(path, data)


def test_a_mistake_in_the_importer_is_refused_and_not_returned(data, tmp_path, monkeypatch):
    module = module_of(data, "tanh", size=1e-3)
    monkeypatch.setitem(operators.OPERATORS, "Tanh", operators.OPERATORS["Erf"])
    with pytest.raises(rpf.InputError, match="would differ from it by"):
        rpf.Surrogate.from_onnx(export(module, tmp_path / "m.onnx"), data)


def graph_file(path, nodes, shapes=((None, 12), (None, 18)), **constants):
    random = np.random.default_rng(0)
    weights = {"w": random.normal(size=(12, 18)).astype("f"), **constants}
    ends = [[helper.make_tensor_value_info(n, 1, s)] for n, s in zip("xy", shapes, strict=True)]
    arrays = [numpy_helper.from_array(np.array(value), name) for name, value in weights.items()]
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("ai.onnx.ml", 1)]
    graph = helper.make_graph(nodes, "own", *ends, arrays)
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=8), path)
    return path


def test_the_nodes_of_scikit_learn_and_a_split(data, tmp_path):
    regression = {"coefficients": np.linspace(-1, 1, 18 * 18), "intercepts": [0.1] * 18}
    nodes = [
        node("Scaler", ["x"], ["a"], domain="ai.onnx.ml", offset=[0.5] * 12, scale=[2.0] * 12),
        node("MatMul", ["a", "w"], ["b"]),
        node("Split", ["b"], ["c", "d"], axis=1),
        node("Concat", ["d", "c"], ["e"], axis=1),
        node("LinearRegressor", ["e"], ["y"], domain="ai.onnx.ml", targets=18, **regression),
    ]
    path = graph_file(tmp_path / "m.onnx", nodes)
    (expected,) = onnxruntime.InferenceSession(path).run(None, {"x": data.controls.astype("f")})
    found = rpf.Surrogate.from_onnx(path, data).predict(data.controls)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("conditions", [1, 5, None])
def test_a_file_that_takes_a_column_for_each_condition(data, tmp_path, conditions):
    shapes = (12, conditions), (18, conditions)
    path = graph_file(tmp_path / "m.onnx", [node("Gemm", ["w", "x"], ["y"], transA=1)], shapes)
    weights = numpy_helper.to_array(onnx.load(path).graph.initializer[0])
    found = rpf.Surrogate.from_onnx(path, data).predict(data.controls)
    np.testing.assert_allclose(found, data.controls @ weights, rtol=0, atol=1e-12)


def test_a_graph_beyond_the_limits_is_refused_before_it_runs(data, tmp_path):
    vast = [node("ConstantOfShape", ["size"], ["a"]), node("Add", ["x", "a"], ["y"])]
    path = graph_file(tmp_path / "m.onnx", vast, size=np.array([10**6, 10**6, 1]))
    with pytest.raises(rpf.InputError, match=r"ConstantOfShape.*over 150,000,000 values"):
        rpf.Surrogate.from_onnx(path, data)
    path = graph_file(tmp_path / "m.onnx", [node("Identity", ["x"], ["y"])] * 20_001)
    with pytest.raises(rpf.InputError, match="over 20,000 nodes"):
        rpf.Surrogate.from_onnx(path, data)
