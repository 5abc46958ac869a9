"""Users' own networks, against torch and onnxruntime."""

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from answers import DATA, executable, model_of, solved
from networks import Step, export, near_the_file
from torch import nn

import rpf_opt as rpf

ACTIVATIONS = {"tanh": nn.Tanh, "sigmoid": nn.Sigmoid, "softplus": nn.Softplus}


@pytest.fixture(scope="module")
def data():
    return near_the_file()


class Scaled(nn.Module):
    """As a researcher writes one: scaled inputs, a linear fit beside the layers, two heads."""

    def __init__(self, data, *activations):
        super().__init__()
        torch.manual_seed(0)
        x, y = torch.tensor(data.controls), torch.tensor(data.voltages)
        self.register_buffer("mean", x.mean(0))
        self.register_buffer("spread", x.std(0))
        self.register_buffer("level", y.mean(0))
        self.fit = nn.Parameter(
            torch.linalg.lstsq((x - self.mean) / self.spread, y - self.level)[0]
        )
        first, second = activations
        self.body = nn.Sequential(
            nn.Linear(12, 7), nn.BatchNorm1d(7), first, nn.Dropout(0.2), nn.Linear(7, 6), second
        )
        self.body[1].running_mean += 0.3
        self.vm, self.phi = nn.Linear(6, 9), nn.Linear(6, 9)
        self.double().eval()

    def forward(self, controls):
        x = (controls - self.mean) / self.spread
        hidden = self.body(x)
        return self.level + x @ self.fit + 1e-4 * torch.cat([self.vm(hidden), self.phi(hidden)], -1)


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_torch_onnxruntime_predict_and_the_blocks_agree(data, name, tmp_path):
    module = Scaled(data, ACTIVATIONS[name](), ACTIVATIONS[name]())
    rpf.Surrogate.from_torch(module, data).save(tmp_path / "own.onnx")
    surrogate, rows = rpf.load_surrogate(tmp_path / "own.onnx"), data.controls[:300]
    expected = module(torch.tensor(rows)).detach().numpy()
    session = onnxruntime.InferenceSession(tmp_path / "own.onnx")
    for found in (surrogate.predict(rows), session.run(None, {"controls": rows})[0]):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
    for solver, space in (("rpf_ipopt", "full"), (executable(), "full"), (executable(), "reduced")):
        block = rpf.PowerFlow(data.case, surrogate=surrogate, formulation=space)
        result = solved(model_of(block), solver=solver)
        at_answer = module(torch.tensor(result.controls[None])).detach().numpy()[0]
        np.testing.assert_allclose(result.voltages, at_answer, rtol=0, atol=1e-9)
        assert result.check.max_vm_error_pu < 1e-3
    slopes = torch.autograd.functional.jacobian(lambda u: module(u[None])[0], torch.tensor(rows[1]))
    np.testing.assert_allclose(surrogate.jacobian(rows[1]), slopes, rtol=0, atol=1e-9)
    np.testing.assert_allclose(surrogate.jacobian(rows[:3])[1], slopes, rtol=0, atol=1e-9)
    assert name in repr(surrogate) and rpf.evaluate(surrogate, data).errors == surrogate.errors


@pytest.mark.parametrize("dynamo", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_files_of_both_exporters(data, tmp_path, dynamo, dtype):
    module = Scaled(data, nn.Softplus(beta=2), nn.Sigmoid()).to(dtype)
    surrogate = rpf.Surrogate.from_onnx(export(module, tmp_path / "m.onnx", dynamo, dtype), data)
    expected = module.double()(torch.tensor(data.controls)).detach().numpy()
    tolerance = 1e-9 if dtype == torch.float64 else 1e-7  # an exporter may fold in float32
    np.testing.assert_allclose(surrogate.predict(data.controls), expected, rtol=0, atol=tolerance)
    assert (surrogate.low < data.controls).all() and (data.controls < surrogate.high).all()


def test_a_float32_module_is_left_as_it_was(data):
    module = nn.Sequential(
        nn.Flatten(), nn.Linear(12, 5), nn.Tanh(), nn.Linear(5, 18), nn.Sigmoid()
    )
    surrogate = rpf.Surrogate.from_torch(module, data)
    assert module.training and module[1].weight.dtype == torch.float32
    expected = module(torch.tensor(data.controls, dtype=torch.float32)).detach().numpy()
    np.testing.assert_allclose(surrogate.predict(data.controls), expected, atol=1e-6)


def chain(middle, inputs=12, outputs=18):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(inputs, 5), middle, nn.Linear(5, outputs))


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        (chain(nn.Softplus(threshold=2)), "threshold 2"),
        (chain(nn.Tanh(), inputs=11), "rows of 12 controls"),
        (chain(nn.Tanh(), outputs=9), "gives 9 values, but case9 has 18 voltages"),
        (Step(lambda _, x: (x, x)), "one tensor"),
        (np.eye(3), "torch.nn.Module"),
    ],
)
def test_what_cannot_be_embedded_is_refused_by_name(data, module, cause):
    with pytest.raises(rpf.InputError, match=cause):
        rpf.Surrogate.from_torch(module, data)


@pytest.mark.parametrize(("dynamo", "name"), [(False, "/1/Round"), (True, "in layer 1")])
def test_a_refusal_names_the_layer(data, tmp_path, dynamo, name):
    module = chain(nn.Softplus(threshold=2) if dynamo else Step(lambda _, x: x.round()))
    with pytest.raises(rpf.InputError, match=f"{name}.*(threshold 2|operator Round)"):
        rpf.Surrogate.from_onnx(export(module, tmp_path / "m.onnx", dynamo), data)


def test_files_that_are_no_network(data, tmp_path):
    path = export(chain(nn.Tanh()), tmp_path / "m.onnx", False)
    model = onnx.load(path)
    onnx.external_data_helper.set_external_data(model.graph.initializer[0], "../weights.bin")
    path.write_bytes(model.SerializeToString())
    with pytest.raises(rpf.InputError, match="must lie beside it"):
        rpf.Surrogate.from_onnx(path, data)
    path.write_bytes(b"no graph at all")
    with pytest.raises(rpf.InputError, match="not an ONNX file"):
        rpf.Surrogate.from_onnx(path, data)


@pytest.mark.parametrize("machine", [False, True])
def test_the_residual_of_tensors_and_its_gradient(case9, machine):
    case = case9.with_zip_loads((0.2, 0.3, 0.5))
    if machine:
        case = case.with_injector(rpf.SynchronousMachine(p=0.3, vref=1.03), bus=6, name="g")
    flow = rpf.solve_batch(case, np.tile(case.controls, (2, 1)), "default")
    voltages = flow.voltages + 0.005 * np.random.default_rng(0).standard_normal((2, 18))
    v, u = (torch.tensor(each, requires_grad=True) for each in (voltages, flow.controls))
    expected = rpf.residual(case, voltages, flow.controls)
    np.testing.assert_allclose(rpf.residual(case, v, u).detach(), expected, atol=1e-10)
    single = rpf.residual(case, v[0].float(), flow.controls[0])
    assert single.dtype == torch.float32 and single.requires_grad
    np.testing.assert_allclose(single.detach(), expected[0], atol=1e-4)
    assert torch.autograd.gradcheck(lambda *both: rpf.residual(case, *both), (v, u), fast_mode=True)
    with pytest.raises(rpf.InputError, match="length 18"):
        rpf.residual(case, v[:, :9], u)


@pytest.mark.parametrize("name", ["sigmoid", "softplus"])
def test_training_with_another_activation_beats_the_linear_fit(data, name):
    linear = rpf.train(data, features="linear").errors["vm_median_pu"]
    surrogate = rpf.train(data, activation=name, hidden=[24], steps=1000, progress=False)
    assert surrogate.network.kinds == (name,) and surrogate.errors["vm_median_pu"] < 0.5 * linear
    assert solved(model_of(rpf.PowerFlow(data.case, surrogate=surrogate))).check.ok


def test_fine_tuning_follows_a_changed_grid_better_than_training_anew(case9, surrogate9):
    edited = case9.to_dict()
    edited["branch"][4, 3] *= 1.3
    case = rpf.load_case(edited)
    rows = case.controls * np.random.default_rng(0).uniform(0.7, 1.3, (600, 12))
    rows[:, 3:6] = case.controls[3:6]
    new = rpf.generate_dataset(case, controls=rows)
    tuned = rpf.train(new, start=surrogate9, steps=250, progress=False)
    anew = rpf.train(new, steps=250, progress=False)
    before = np.median(np.abs(surrogate9.predict(new.controls) - new.voltages)[:, 9:])
    assert tuned.errors["phi_median_rad"] < min(0.1 * before, anew.errors["phi_median_rad"])
    by_vref = [each.jacobian(case.controls)[0, 3] for each in (tuned, surrogate9)]
    assert by_vref[0] == pytest.approx(by_vref[1], rel=0.05)  # constant in the new data, not lost
    for options, cause in (({"hidden": [5]}, "own layers"), ({"features": "linear"}, "no layers")):
        with pytest.raises(rpf.InputError, match=cause):
            rpf.train(new, start=surrogate9, **options)
    with pytest.raises(rpf.InputError, match="does not fit"):
        rpf.train(new, start="pglib_opf_case30_ieee")


def test_the_pinned_file_of_version_3_opens_whole():
    path = DATA / "surrogate_v3.onnx"
    surrogate = rpf.load_surrogate(path)
    assert surrogate.network.kinds == ("softplus", "sigmoid")
    rows = np.array([surrogate.low, surrogate.high])
    expected = onnxruntime.InferenceSession(path).run(None, {"controls": rows})[0]
    np.testing.assert_allclose(surrogate.predict(rows), expected, rtol=0, atol=1e-12)
    assert surrogate.recipe["imported_from"] == "torch" and surrogate.errors["conditions"] == 400
