import json
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pyomo.environ as pyo
import pytest
import torch
from answers import DATA, MATPOWER, ROOT, RPF_POINTS, executable, model_of, solved

import rpf_opt as rpf
from rpf_opt.learning.model import Model, initial_weights
from rpf_opt.learning.scaling import fit_scaling
from rpf_opt.nlp.problem import problem_of


@pytest.mark.parametrize("formulation", ["full", "reduced"])
@pytest.mark.parametrize("route", ["matrices", "scalars", "executable"])
def test_torch_onnxruntime_predict_and_omlt_agree(tmp_path, case9, surrogate9, formulation, route):
    data = rpf.generate_dataset(case9, 200, sampler="paper")
    scaling = fit_scaling(case9, data.controls, data.voltages, bypass=True, whiten=True)
    first = initial_weights([12, 16, 12, 18], 0, "tanh")
    model = Model(scaling, first, ["tanh", "tanh"], torch.float64).requires_grad_(False)
    model.matrices[-1].mul_(30)
    replace(surrogate9, network=model.export()).save(path := tmp_path / "s.onnx")

    m = model_of(rpf.PowerFlow(case9, surrogate=path, formulation=formulation))
    omlt = m.grid.learned.network.omlt
    if route == "scalars":
        m.inside = pyo.Constraint(expr=omlt.outputs[0] <= 99)
    result = solved(m, solver=executable() if route == "executable" else "rpf_ipopt")
    assert bool(problem_of(m).structure.embeddings) == (route != "scalars")
    assert all(abs(c.slack()) < 1e-9 for c in omlt.component_data_objects(pyo.Constraint))
    x = torch.tensor(scaling.inputs(result.controls[None]))
    others = (
        model.voltages(x, model(x))[0],
        onnxruntime.InferenceSession(path).run(None, {"controls": result.controls[None]})[0][0],
        rpf.load_surrogate(path).predict(result.controls),
    )
    for other in others:
        np.testing.assert_allclose(result.voltages, other, atol=1e-9, rtol=0)


def test_matrix_derivatives_pass_ipopts_checker(case9, capfd):
    network = rpf.train(
        case9, samples=100, sampler="paper", hidden=(5, 4, 3), steps=50, progress=False
    )
    options = {
        "derivative_test": "second-order",
        "derivative_test_perturbation": 1e-7,
        "point_perturbation_radius": 0.01,
        "derivative_test_tol": 1e-3,
        "max_iter": 0,
    }
    block = rpf.PowerFlow(case9, surrogate=network, slack="distributed", hold_voltage=True)
    rpf.solve(block, "rpf_ipopt", tee=True, options=options)
    assert "No errors detected by derivative checker" in capfd.readouterr().out


def test_an_edited_network_is_taken_as_it_stands(case9, surrogate9):
    m = model_of(rpf.PowerFlow(case9, surrogate=surrogate9))
    solved(m)
    m.grid.learned.network.predict[4].set_value(m.grid.vm[5] == 1.05)
    result = solved(m)
    assert result.buses.vm_pu[5] == pytest.approx(1.05)
    assert not result.check.ok


@pytest.mark.parametrize("feasibility", ["balance", "penalty"])
@pytest.mark.parametrize("formulation", ["full", "reduced"])
def test_each_task_in_each_form(case9, surrogate9, feasibility, formulation):
    options = {"surrogate": surrogate9, "feasibility": feasibility, "formulation": formulation}
    assert solved(rpf.PowerFlow(case9, **options)).slack_mw == pytest.approx(-0.6601551, abs=0.02)
    assert solved(rpf.QuasiSteadyState(case9, **options)).frequency_pu == pytest.approx(
        1.000033166, abs=1e-6
    )
    result = solved(rpf.OptimalPowerFlow(case9, **options))
    assert result.cost == pytest.approx(5296.6865, rel=1e-4 if feasibility == "balance" else 5e-3)
    if feasibility == "balance":
        np.testing.assert_allclose(result.buses.lmp, MATPOWER["case9"]["lmp"], atol=0.01)


@pytest.mark.parametrize("formulation", ["full", "reduced"])
def test_the_rpf_itself_on_a_surrogate(case9, surrogate9, formulation):
    controls, truth = RPF_POINTS[1]["controls"], np.array(RPF_POINTS[1]["rpf"]["voltages"])
    block = rpf.ResidualPowerFlow(
        case9, surrogate=surrogate9, controls=controls, formulation=formulation
    )
    polished = solved(block, polish=True)
    rough = polished.unpolished
    np.testing.assert_allclose(rough.voltages, surrogate9.predict(controls), atol=1e-9, rtol=0)
    error = np.abs(rough.voltages - truth)[:9].max()
    assert rough.check.max_vm_error_pu == pytest.approx(error, abs=1e-8)
    np.testing.assert_allclose(polished.voltages, truth, atol=1e-7, rtol=0)
    assert rough.rho > polished.rho > 0


def test_the_check_measures_the_true_errors(case9):
    rough = rpf.train(case9, features="linear", samples=500, sampler="paper", progress=False)
    result, exact = solved(rpf.PowerFlow(case9, surrogate=rough)), solved(rpf.PowerFlow(case9))
    assert result.check.slack_mw == pytest.approx(exact.slack_mw - result.slack_mw)
    assert result.check.max_vm_error_pu == pytest.approx(
        (exact.buses.vm_pu - result.buses.vm_pu).abs().max()
    )
    assert not result.check.ok


def test_the_check_sees_a_users_constraint(case9):
    rough = rpf.train(case9, features="linear", samples=500, progress=False)
    m = model_of(rpf.OptimalPowerFlow(case9, surrogate=rough))
    m.band = pyo.Constraint(expr=(0, 1e3 * (m.grid.vm[9] - 1.0), 1e-3))
    assert "band" in solved(m).check.message


def test_outside_the_range_nothing_looks_fine(case9, surrogate9):
    controls = {"gen_vref[3]": 0.9}
    check = solved(rpf.PowerFlow(case9, surrogate=surrogate9, controls=controls)).check
    assert (check.ok, check.at_edge) == (False, ["gen_vref[3]"])
    narrow = replace(surrogate9, high=np.minimum(surrogate9.high, [9] * 3 + [1.05] * 3 + [9] * 6))
    result = solved(rpf.OptimalPowerFlow(case9, surrogate=narrow), polish=True)
    assert "gen_vref[1]" in result.unpolished.check.at_edge
    assert result.check.ok
    assert result.cost == pytest.approx(5296.6865, rel=1e-6)


def test_another_grid_is_refused_by_name(case9, surrogate9):
    data = case9.to_dict()
    data["branch"][3, 3] *= 1.01
    others = {
        "branch 4 has x": rpf.load_case(data),
        "9 buses, not 14": rpf.load_case("case14"),
        "needs branch 5": case9.without_branch(5),
        "generator 2 has K_V": case9.with_k_v({2: 30}),
    }
    for named, case in others.items():
        with pytest.raises(rpf.InputError, match=named):
            rpf.PowerFlow(case, surrogate=surrogate9)


def test_other_loads_costs_and_limits_are_the_same_grid(case9, surrogate9):
    data = case9.to_dict()
    del data["k_v"]
    data["bus"][4, 2:4], data["gen"][:, 8], data["branch"][:, 5] = 0, 200, 190
    data["gencost"][:, 5] *= 2
    case = rpf.load_case(data)
    exact = solved(rpf.OptimalPowerFlow(case.with_k_v([130, 21, 13])))
    assert solved(rpf.OptimalPowerFlow(case, surrogate=surrogate9)).cost == pytest.approx(
        exact.cost, rel=1e-4
    )


def test_damaged_and_newer_files(tmp_path):
    raw, path = (DATA / "surrogate_v1.onnx").read_bytes(), tmp_path / "s.onnx"
    flipped = bytearray(raw)
    flipped[1500] ^= 1
    for content in (b"", b"text", raw[: len(raw) // 2], flipped):
        path.write_bytes(content)
        with pytest.raises(rpf.InputError, match="damaged"):
            rpf.load_surrogate(path)
    model = onnx.load_model_from_string(raw)
    model.metadata_props[0].value = json.dumps({"format_version": 99})
    onnx.save(model, path)
    with pytest.raises(rpf.InputError, match="version 99"):
        rpf.load_surrogate(path)


def test_files_of_format_version_1_still_open(case9):
    surrogate, data = (
        rpf.load_surrogate(DATA / "surrogate_v1.onnx"),
        rpf.load_dataset(DATA / "dataset_v1.npz"),
    )
    assert (len(data), data.seed, data.case.control_names[-2:]) == (26, 7, ["g.p", "g.vref"])
    r = rpf.residual(data.case, data.voltages, data.controls)
    np.testing.assert_allclose(0.5 * (r**2).sum(axis=1), data.rho, atol=1e-12)
    session = onnxruntime.InferenceSession(DATA / "surrogate_v1.onnx")
    np.testing.assert_allclose(
        surrogate.predict(data.controls), session.run(None, {"controls": data.controls})[0]
    )
    case = case9.with_injector(rpf.SynchronousMachine(p=0.3, vref=1.05), bus=6, name="g")
    assert solved(rpf.PowerFlow(case, surrogate=surrogate)).check.max_vm_error_pu < 0.02


@pytest.mark.parametrize(
    ("name", "vm", "slack"),
    [
        ("case9", 2e-5, 2e-5),
        ("pglib_opf_case30_ieee", 5e-6, 1e-5),
        ("pglib_opf_case118_ieee", 1.5e-5, 3e-4),
    ],
)
def test_shipped_surrogates_on_fresh_samples(name, vm, slack):
    surrogate, case = rpf.load_surrogate(name), rpf.load_case(name)
    assert (ROOT / "models" / f"{name}.onnx").stat().st_size < 3e6
    assert ("CC BY 4.0" in surrogate.case.credit) == ("pglib" in name)
    data = rpf.generate_dataset(case, 2000, sampler="paper" if name == "case9" else "auto", seed=99)
    errors = rpf.evaluate(surrogate, data).errors
    assert errors["vm_median_pu"] < vm
    assert errors["slack_median_pu"] < slack
    assert name != "case9" or errors["slack_share_below_1e-3"] >= 0.995
    learned, exact = rpf.OptimalPowerFlow(case, surrogate=surrogate), rpf.OptimalPowerFlow(case)
    for level in (1.0, 0.8):
        for block in (learned, exact):
            block.set_controls(case.scale_loads(level).controls)
        result = solved(learned)
        assert result.check.ok
        assert result.cost == pytest.approx(solved(exact).cost, rel=1e-4)


@pytest.mark.parametrize(
    "options", [{"features": "linear"}, {"hidden": (8,)}, {"hidden": (8, 7, 6), "bypass": False}]
)
def test_a_long_batch_is_predicted_as_onnxruntime_does(case9, tmp_path, options):
    rows = np.tile(case9.controls, (600, 1))
    rows[:, 5:8] *= np.random.default_rng(0).uniform(0.98, 1.02, (600, 3))
    surrogate = rpf.train(case9, controls=rows, steps=20, progress=False, **options)
    surrogate.save(tmp_path / "s.onnx")
    (expected,) = onnxruntime.InferenceSession(tmp_path / "s.onnx").run(None, {"controls": rows})
    np.testing.assert_allclose(surrogate.predict(rows), expected, atol=1e-12, rtol=0)
