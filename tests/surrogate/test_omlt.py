"""Surrogates through OMLT: in our blocks, in a user's own block, and from an exported file."""

import json
import math
import pickle
import subprocess
import sys

import numpy as np
import onnx
import pandas as pd
import pyomo.environ as pyo
import pytest
import torch
from answers import POUNCE, executable, model_of, solved
from networks import WIDTH, module_of, near_the_file, values_of
from omlt import OmltBlock
from omlt.io import load_onnx_neural_network, load_onnx_neural_network_with_bounds
from omlt.neuralnet import FullSpaceSmoothNNFormulation, ReluBigMFormulation
from torch import nn

import rpf_opt as rpf
from rpf_opt.cli import main
from rpf_opt.nlp import kinks
from rpf_opt.nlp.activations import ACTIVATIONS
from rpf_opt.nlp.problem import memory_of
from rpf_opt.solving.checking import users

THROUGH_OMLT, AS_MATRICES = "OMLT's constraints", "evaluated as matrices"


@pytest.fixture(scope="module")
def data():
    return near_the_file()


def imported(data, *names, **options):
    return rpf.Surrogate.from_torch(module_of(data, *names, **options), data)


def own_block(formulation, controls):
    m = pyo.ConcreteModel()
    m.network = OmltBlock()
    m.network.build_formulation(formulation)
    for variable, value in zip(m.network.inputs.values(), controls.tolist(), strict=True):
        variable.fix(value)
    return m


def outputs_of(block):
    return [variable.value for variable in block.outputs.values()]


def by_omlts_layers(definition, signal):
    for layer in definition.layers:
        signal = layer.eval_single_layer(signal.reshape(layer.input_size))
    return signal


@pytest.mark.parametrize(
    "name", ["case9", "pglib_opf_case30_ieee", "pglib_opf_case118_ieee", "feeder"]
)
def test_omlts_reader_takes_each_shipped_surrogate(name, tmp_path):
    surrogate = rpf.load_surrogate(name)
    surrogate.export_omlt(path := tmp_path / "chain.onnx")
    definition = load_onnx_neural_network_with_bounds(path)
    bounds = np.array(list(definition.scaled_input_bounds.values()))
    np.testing.assert_array_equal(bounds.T, [surrogate.low, surrogate.high])
    corners = np.random.default_rng(0).random((20, len(bounds))) < 0.5
    for row in np.where(corners, surrogate.low, surrogate.high):
        found = by_omlts_layers(definition, row)
        np.testing.assert_allclose(found, surrogate.predict(row), rtol=0, atol=1e-7)


_WITHOUT_US = """
import json, sys
import onnx, pyomo.environ as pyo
from omlt import OmltBlock
from omlt.io import load_onnx_neural_network_with_bounds
from omlt.neuralnet import FullSpaceSmoothNNFormulation

path, program, controls = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
names = {each.key: json.loads(each.value) for each in onnx.load(path).metadata_props}
m = pyo.ConcreteModel()
m.grid = OmltBlock()
m.grid.build_formulation(FullSpaceSmoothNNFormulation(load_onnx_neural_network_with_bounds(path)))
for k, name in enumerate(names["control_names"]):
    m.grid.inputs[k].fix(controls[k])
load = m.grid.inputs[names["control_names"].index("load_q[5]")]
load.unfix()
m.floor = pyo.Constraint(expr=m.grid.outputs[names["voltage_names"].index("vm[5]")] >= 0.97)
m.most = pyo.Objective(expr=load, sense=pyo.maximize)
pyo.assert_optimal_termination(pyo.SolverFactory("ipopt", executable=program).solve(m))
assert not any(name.startswith("rpf_opt") for name in sys.modules)
print(json.dumps([[v.value for v in each.values()] for each in (m.grid.inputs, m.grid.outputs)]))
"""


def test_the_exported_file_serves_someone_without_rpf_opt(case9, surrogate9, tmp_path):
    surrogate9.export_omlt(path := tmp_path / "chain.onnx")
    words = [sys.executable, "-c", _WITHOUT_US, path, POUNCE, json.dumps(case9.controls.tolist())]
    run = subprocess.run(words, capture_output=True, text=True, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    controls, voltages = json.loads(run.stdout.splitlines()[-1])
    np.testing.assert_allclose(voltages, surrogate9.predict(controls), rtol=0, atol=1e-7)
    assert rpf.solve_batch(case9, controls).voltages[0, 4] == pytest.approx(0.97, abs=1e-4)


@pytest.mark.parametrize(
    "names", [["sigmoid", "skip"], ["softplus", "two heads", "linear", "skip"]]
)
def test_skip_connections_are_carried_through_an_exported_chain(data, tmp_path, names):
    module = module_of(data, *names, size=0.1)
    rpf.Surrogate.from_torch(module, data).export_omlt(path := tmp_path / "chain.onnx")
    definition = load_onnx_neural_network_with_bounds(path)
    m = own_block(FullSpaceSmoothNNFormulation(definition), data.controls[0])
    solved(m)
    expected = values_of(module, data.controls[:1])[0]
    np.testing.assert_allclose(outputs_of(m.network), expected, rtol=0, atol=1e-7)


def test_an_exported_relu_network_takes_omlts_big_m(data, tmp_path):
    module = module_of(data, "relu", "relu skip", size=0.1)
    rpf.Surrogate.from_torch(module, data).export_omlt(path := tmp_path / "chain.onnx")
    m = own_block(ReluBigMFormulation(load_onnx_neural_network_with_bounds(path)), data.controls[0])
    m.goal = pyo.Objective(expr=m.network.outputs[0])
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    expected = values_of(module, data.controls[:1])[0]
    np.testing.assert_allclose(outputs_of(m.network), expected, rtol=0, atol=1e-6)


def test_what_omlts_reader_cannot_take_is_not_exported(data, tmp_path):
    with pytest.raises(rpf.InputError, match=r"needs gelu.*omlt_formulation"):
        imported(data, "gelu").export_omlt(tmp_path / "chain.onnx")
    with pytest.raises(rpf.InputError, match="softplus would overflow"):
        sharp_softplus(data).export_omlt(tmp_path / "chain.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("activation", [nn.Tanh, nn.Sigmoid, nn.ReLU])
def test_omlts_reader_takes_a_saved_chain_as_it_is(data, tmp_path, activation):
    module = nn.Sequential(nn.Linear(12, 4), activation(), nn.Linear(4, 18))
    rpf.Surrogate.from_torch(module, data).save(path := tmp_path / "chain.onnx")
    found = by_omlts_layers(load_onnx_neural_network(onnx.load(path)), data.controls[0])
    np.testing.assert_allclose(found, values_of(module, data.controls[:1])[0], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("space", "names"),
    [
        ("full", ["tanh", "relu skip"]),
        ("full", ["gelu", "layer norm", "summed messages"]),
        ("reduced", ["silu", "summed messages", "softplus"]),
    ],
)
def test_a_users_own_block_gives_torchs_voltages(data, space, names, caplog):
    module = module_of(data, *names, size=0.1)
    surrogate = rpf.Surrogate.from_torch(module, data)
    m = own_block(surrogate.omlt_formulation(space), data.controls[3])
    assert not [record for record in caplog.records if record.name.startswith("pyomo")]
    bounds = np.array([variable.bounds for variable in m.network.inputs.values()])
    np.testing.assert_array_equal(bounds.T, [surrogate.low, surrogate.high])
    solved(m)
    expected = values_of(module, data.controls[3:4])[0]
    np.testing.assert_allclose(outputs_of(m.network), expected, rtol=0, atol=1e-7)


def test_a_space_that_omlt_lacks_is_refused(data, surrogate9):
    with pytest.raises(rpf.InputError, match="space must be one of full, reduced"):
        surrogate9.omlt_formulation("partition")
    with pytest.raises(rpf.InputError, match="no reduced-space formulation of a ReLU"):
        rpf.PowerFlow(data.case, surrogate=imported(data, "relu"), formulation="reduced")


@pytest.mark.parametrize("formulation", ["full", "reduced"])
def test_the_omlt_blocks_outputs_are_the_voltages(case9, surrogate9, formulation):
    opf = rpf.OptimalPowerFlow(case9, surrogate=surrogate9, formulation=formulation)
    omlt = opf.learned.network.omlt
    free = solved(opf)
    np.testing.assert_allclose(outputs_of(omlt), free.voltages, rtol=0, atol=1e-9)
    opf.cap = pyo.Constraint(expr=omlt.outputs[4] <= 1.05)
    result = solved(opf)
    assert result.buses.vm_pu.iloc[4] == pytest.approx(1.05, abs=1e-7)
    np.testing.assert_allclose(outputs_of(omlt), result.voltages, rtol=0, atol=1e-9)
    assert THROUGH_OMLT in result.message  # since a constraint reads the block's own variables


def test_each_route_is_named_truly_and_gives_one_answer(case9, surrogate9):
    m = model_of(rpf.OptimalPowerFlow(case9, surrogate=surrogate9))
    results = []
    for omlt in (False, True, False):
        results.append(result := solved(m, omlt=omlt))
        problem = memory_of(m).problems[0]
        assert (len(problem.free) > 400) == omlt  # two variables for each of 200 hidden units
        assert (THROUGH_OMLT in result.message, AS_MATRICES in result.message) == (omlt, not omlt)
    results.append(solved(m, solver=executable()))
    assert THROUGH_OMLT in results[-1].message
    for result in results:
        assert result.cost == pytest.approx(results[0].cost, rel=1e-8) and result.check.ok
        np.testing.assert_allclose(result.buses.lmp, results[0].buses.lmp, rtol=1e-5)
    polished = solved(m, omlt=True, polish=True)
    assert "network" not in polished.message and THROUGH_OMLT in polished.unpolished.message
    assert "network" not in solved(rpf.OptimalPowerFlow(case9), omlt=True).message


def test_schedules_and_tables_go_through_omlt_too(data):
    case, table = data.case, pd.DataFrame({"load_scale": [1.002, 1.0]})
    surrogate, exact = imported(data, "relu skip"), solved(rpf.Schedule(case, table))
    for options, route in (
        ({"omlt": True}, THROUGH_OMLT),
        ({}, AS_MATRICES),
        ({"omlt": True, "method": "full"}, "did not use the network"),
    ):
        result = solved(rpf.Schedule(case, table, surrogate=surrogate), **options)
        assert route in result.message and result.cost == pytest.approx(exact.cost, rel=1e-6)
    rolling = rpf.solve_rolling(case, table, window=1, step=1, surrogate=surrogate, omlt=True)
    assert rolling.cost == pytest.approx(exact.cost, rel=1e-6)
    rows = rpf.solve_scenarios(case, table, surrogate=surrogate, omlt=True)
    assert rows.message.str.contains(THROUGH_OMLT).all()


def test_the_commands_take_omlt(capsys):
    assert main(["pf", "case9", "--surrogate", "case9", "--omlt", "--json"]) == 0
    assert THROUGH_OMLT in json.loads(capsys.readouterr().out)["message"]
    assert main(["opf", "case9", "--omlt"]) == 2
    assert main(["schedule", "feeder", "--periods", "feeder_week", "--omlt"]) == 2
    assert capsys.readouterr().err.count("--omlt needs --surrogate") == 2


@pytest.mark.parametrize(
    "names",
    [["relu", "relu skip"], ["gelu", "layer norm", "silu"], ["tanh", "summed messages"]],
    ids=" ".join,
)
def test_an_opf_on_any_network_by_every_route(data, names):
    module = module_of(data, *names)
    m = model_of(rpf.OptimalPowerFlow(data.case, surrogate=rpf.Surrogate.from_torch(module, data)))
    costs = []
    for options in ({}, {"omlt": True}, {"solver": executable()}):
        twin = pickle.loads(pickle.dumps(m))
        polished = solved(twin, polish=True, **options)
        result = polished.unpolished
        assert result.status == "solved" and polished.cost == pytest.approx(5296.6865, rel=1e-7)
        expected = values_of(module, result.controls[None])[0]
        np.testing.assert_allclose(result.voltages, expected, rtol=0, atol=1e-7)
        costs.append(result.cost)
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-4)
    assert pickle.loads(pickle.dumps(twin)).grid.learned.network.omlt.outputs[0].value > 0.9


def test_relus_that_zigzag_as_matrices_go_on_through_omlt(data, monkeypatch):
    monkeypatch.setattr(kinks, "_FROM_NEARBY", {"max_iter": 0})
    module = module_of(data, "relu")
    surrogate = rpf.Surrogate.from_torch(module, data)
    result = solved(rpf.OptimalPowerFlow(data.case, surrogate=surrogate))
    assert "went on with OMLT's constraints" in result.message
    expected = values_of(module, result.controls[None])[0]
    np.testing.assert_allclose(result.voltages, expected, rtol=0, atol=1e-7)


def test_a_point_on_rounded_relus_is_not_called_solved(data, monkeypatch):
    monkeypatch.setattr(kinks, "SHARP_KINK", 0.5)
    result = rpf.solve(rpf.PowerFlow(data.case, surrogate=imported(data, "relu")))
    assert result.status == "failed" and "from the network with its true ReLUs" in result.message


def test_the_plugin_on_its_own_solves_through_relus(data):
    module = module_of(data, "relu", "relu skip")
    m = model_of(rpf.OptimalPowerFlow(data.case, surrogate=rpf.Surrogate.from_torch(module, data)))
    cost = solved(m.clone()).cost
    pyo.assert_optimal_termination(pyo.SolverFactory("rpf_ipopt").solve(m))
    assert pyo.value(m.grid.cost) == pytest.approx(cost, rel=1e-6)


def sharp_softplus(data):
    """The linear fit, through units whose input is 1000: exp of that has no float64."""
    u, v = data.controls, data.voltages
    fit = np.linalg.lstsq(np.c_[u, np.ones(len(u))], v, rcond=1e-8)[0]
    module = nn.Sequential(nn.Linear(12, 12), nn.Softplus(100), nn.Linear(12, 18)).double()
    values = np.eye(12), np.full(12, 10.0), fit[:-1].T.copy(), fit[-1] - 10 * fit[:-1].sum(0)
    for parameter, value in zip(module.parameters(), values, strict=True):
        parameter.data = torch.tensor(value)
    return rpf.Surrogate.from_torch(module, data)


def test_a_sharp_softplus_solves_in_an_executable(data):
    surrogate = sharp_softplus(data)
    in_process, by_program = (
        solved(rpf.OptimalPowerFlow(data.case, surrogate=surrogate), solver=solver).cost
        for solver in ("rpf_ipopt", executable())
    )
    assert by_program == pytest.approx(in_process, abs=0.01)


def test_the_error_function_in_pyomo_is_pythons():
    x = pyo.Var()
    x.construct()
    expression = ACTIVATIONS["erf"].value(x)
    for x.value in [*np.linspace(-8, 8, 401).tolist(), -1e6, 1e6]:
        assert pyo.value(expression) == pytest.approx(math.erf(x.value), abs=1e-13)


@pytest.mark.parametrize("kind", ACTIVATIONS)
def test_an_activations_derivatives_are_those_of_torchs_autograd(kind):
    low = 0.1 if kind in ("sqrt", "log", "reciprocal") else -4.05
    x = torch.linspace(low, 4, WIDTH, dtype=torch.float64, requires_grad=True)
    activation = ACTIVATIONS[kind]
    (first,) = torch.autograd.grad((activation.value(x) + x**3).sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), x)
    at = x.detach().numpy()
    both = at, activation.value(at)
    np.testing.assert_allclose(activation.first(*both) + 3 * at**2, first.detach(), rtol=1e-10)
    np.testing.assert_allclose(activation.second(*both) + 6 * at, second, rtol=1e-10)


def test_a_graphs_matrix_derivatives_pass_ipopts_checker(data, capfd):
    surrogate = imported(data, "layer norm", "summed messages", "gate", size=0.01)
    options = {"derivative_test": "second-order", "derivative_test_perturbation": 1e-8}
    options |= {"point_perturbation_radius": 0.01, "derivative_test_tol": 1e-3, "max_iter": 0}
    block = rpf.PowerFlow(data.case, surrogate=surrogate, slack="distributed", hold_voltage=True)
    rpf.solve(block, "rpf_ipopt", tee=True, options=options)
    assert "No errors detected by derivative checker" in capfd.readouterr().out


def test_a_graph_serves_batches_and_follows_a_changed_grid(data):
    module = module_of(data, "tanh", "summed messages", "skip", size=1e-5)
    surrogate = rpf.Surrogate.from_torch(module, data)
    batch = rpf.solve_batch(data.case, data.controls, "default", surrogate)
    np.testing.assert_allclose(batch.voltages, values_of(module, batch.controls), atol=1e-12)
    fields = data.case.to_dict()
    fields["branch"][4, 3] *= 1.5
    changed = rpf.load_case(fields)
    adapted = surrogate.adapt(changed, samples=600)
    assert solved(rpf.PowerFlow(changed, surrogate=adapted)).check.max_vm_error_pu < 1e-4
    with pytest.raises(rpf.InputError, match="skip connections"):
        rpf.train(data, start=surrogate)
    tuned = rpf.train(data, start=imported(data, "gelu"), steps=50, progress=False)
    assert tuned.network.kinds == ("gelu",) and tuned.errors["vm_median_pu"] < 1e-4


def test_a_network_that_overflows_far_outside_its_range_is_diagnosed_exactly(data):
    heavy = rpf.OptimalPowerFlow(data.case.scale_loads(4), surrogate=imported(data, "attention"))
    result = rpf.solve(heavy)
    assert result.status == "infeasible" and "shortfall of 440.0 MW" in result.message


def test_an_opf_on_the_exported_file_has_the_cost_of_the_default_route(data, tmp_path, monkeypatch):
    surrogate = imported(data, "tanh", "skip")
    surrogate.export_omlt(path := tmp_path / "chain.onnx")
    m = model_of(opf := rpf.OptimalPowerFlow(data.case, surrogate=surrogate))
    default = solved(m.clone())
    opf.learned.network.deactivate()
    m.network, m.links = OmltBlock(), pyo.ConstraintList()
    definition = load_onnx_neural_network_with_bounds(path)
    m.network.build_formulation(FullSpaceSmoothNNFormulation(definition))
    ours = [*map(opf.control, surrogate.control_names), *opf.vm.values(), *opf.phi.values()]
    for own, omlts in zip(
        ours, [*m.network.inputs.values(), *m.network.outputs.values()], strict=True
    ):
        m.links.add(own == omlts)
    monkeypatch.setattr(users, "_MOST_ENTRIES", 500)
    with pytest.warns(UserWarning, match="over 500 terms"):
        result = solved(m)
    assert result.cost == pytest.approx(default.cost, rel=1e-6)
    assert "did not use the network" in result.message and result.buses.lmp.isna().all()
