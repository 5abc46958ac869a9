"""Format versions 2, 5 and 6, with batteries and schedules, and 4, with equipment and names."""

import json

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from answers import DATA, executable, solved

import rpf_opt as rpf

RATINGS = {"power": 0.2, "energy": 0.8, "reactive": 0.1, "efficiency": 0.9, "start": 0.5}


def onnx_version(path):
    return json.loads(onnx.load(path).metadata_props[0].value)["format_version"]


def test_a_dataset_of_version_2_still_opens():
    data = rpf.load_dataset(DATA / "dataset_v2.npz")
    assert np.load(DATA / "dataset_v2.npz")["format_version"] == 2
    assert (len(data), data.seed, data.case.injectors[0].store.given) == (12, 7, RATINGS)
    r = rpf.residual(data.case, data.voltages, data.controls)
    np.testing.assert_allclose(0.5 * (r**2).sum(axis=1), data.rho, atol=1e-12)


def test_a_surrogate_of_version_2_still_opens(case9):
    path = DATA / "surrogate_v2.onnx"
    surrogate = rpf.load_surrogate(path)
    assert (onnx_version(path), surrogate.case.injectors[0].store.given) == (2, RATINGS)
    assert surrogate.recipe["schedule"] == {"decide": ["gen_p[1]", "b.p", "b.q"], "slack": [1]}
    rows = np.array([surrogate.low, surrogate.high])
    (expected,) = onnxruntime.InferenceSession(path).run(None, {"controls": rows})
    np.testing.assert_allclose(surrogate.predict(rows), expected)
    assert rpf.evaluate(surrogate, samples=50).errors["vm_median_pu"] < 1e-4
    case = case9.with_injector(rpf.Battery(**RATINGS), bus=5, name="b")
    assert solved(rpf.PowerFlow(case, surrogate=surrogate)).check.max_vm_error_pu < 1e-3


@pytest.mark.parametrize(
    ("injector", "version"), [(rpf.PowerInjector(), 1), (rpf.Battery(0.1, 0.4), 2)]
)
def test_the_lowest_version_that_holds_the_case_is_written(case9, tmp_path, injector, version):
    data = rpf.generate_dataset(case9.with_injector(injector, bus=5, name="b"), 40, sampler="paper")
    data.save(tmp_path / "d.npz")
    rpf.train(data, features="linear").save(tmp_path / "s.onnx")
    assert np.load(tmp_path / "d.npz")["format_version"] == version
    assert onnx_version(tmp_path / "s.onnx") == version


def test_a_schedule_needs_version_2_without_a_battery_too(case9, tmp_path):
    table, path = pd.DataFrame({"load_scale": [0.9, 1.0]}), tmp_path / "s.onnx"
    surrogate = rpf.train(case9, periods=table, features="linear", samples=100, progress=False)
    surrogate.save(path)
    assert onnx_version(path) == 2
    assert rpf.evaluate(path, samples=20).errors == rpf.evaluate(surrogate, samples=20).errors


def holds_all_of_version_4(case):
    assert [(s.kind, s.number, s.low, s.high, s.step) for s in case.settings] == [
        ("tap", 1, 0.95, 1.05, 0.0125),
        ("shift", 5, -0.05, 0.05, None),
        ("shunt_b", 9, 0.0, 0.2, None),
    ]
    assert case.control_names[-3:] == ["dc_p[1]", "dc_q_from[1]", "dc_q_to[1]"]
    fields = case.to_dict()
    assert fields["dclinecost"].tolist() == [[2, 0, 0, 2, 1.5, 0]]
    assert fields["branch_shunts"][1].tolist() == [0.001, 0.01, 0.0, -0.02]
    assert fields["gen_fixed_q"].ravel().tolist() == [0, 0, 1]
    assert fields["current_ratings"].all() and (fields["branch_nominal"] == 200).all()
    result = solved(rpf.PowerFlow(case))
    assert result.buses.name[[5, 10]].tolist() == ["Süd 5", "=1+1"]
    assert result.buses.vm_pu[10] == result.buses.vm_pu[5]
    assert result.generators.loc[3, ["source_table", "source_index"]].tolist() == ["sgen", 4]
    assert result.dc_lines.p_to_mw[1] == pytest.approx(-9.3)


def test_a_dataset_of_version_4_still_opens():
    data = rpf.load_dataset(DATA / "dataset_v4.npz")
    assert (np.load(DATA / "dataset_v4.npz")["format_version"], len(data)) == (4, 12)
    holds_all_of_version_4(data.case)
    rho = 0.5 * (rpf.residual(data.case, data.voltages, data.controls) ** 2).sum(axis=1)
    np.testing.assert_allclose(rho[:-1], data.rho[:-1], atol=1e-12)
    # In the last row the to end feeds the DC line, which loses power there too.
    assert data.controls[-1, -3] < 0.001
    assert (data.rho[-1], rho[-1]) == pytest.approx((5.915630e-4, 5.905926e-4), abs=1e-9)


def test_a_surrogate_of_version_4_still_opens():
    path = DATA / "surrogate_v4.onnx"
    surrogate = rpf.load_surrogate(path)
    assert onnx_version(path) == 4
    holds_all_of_version_4(surrogate.case)
    rows = np.array([surrogate.low, surrogate.high])
    (expected,) = onnxruntime.InferenceSession(path).run(None, {"controls": rows})
    np.testing.assert_allclose(surrogate.predict(rows), expected)
    assert solved(rpf.PowerFlow(surrogate.case, surrogate=surrogate)).check.ok


def test_files_of_version_5_still_open():
    data, path = rpf.load_dataset(DATA / "dataset_v5.npz"), DATA / "surrogate_v5.onnx"
    surrogate = rpf.load_surrogate(path)
    assert (np.load(DATA / "dataset_v5.npz")["format_version"], onnx_version(path)) == (5, 5)
    later = {"charge_power": 0.2, "charge_efficiency": 0.9, "least": 0.1, "loss": 0.01, "wear": 2}
    for case in (data.case, surrogate.case):
        assert later.items() <= vars(case.injectors[0].store).items()
        assert case.generators.given_p.tolist() == [False, False, True]
    r = rpf.residual(data.case, data.voltages, data.controls)
    np.testing.assert_allclose(0.5 * (r**2).sum(axis=1), data.rho, atol=1e-12)
    day = pd.DataFrame({"load_scale": [0.7, 1.1]})
    result = solved(rpf.Schedule(surrogate.case, day, surrogate=surrogate))
    assert result.generators.p_mw[:, 3].tolist() == pytest.approx([85, 85])


def test_a_surrogate_of_version_6_still_opens():
    path = DATA / "surrogate_v6.onnx"
    surrogate = rpf.load_surrogate(path)
    assert onnx_version(path) == 6
    rows = np.array([surrogate.low, surrogate.high])
    (expected,) = onnxruntime.InferenceSession(path).run(None, {"controls": rows})
    np.testing.assert_allclose(surrogate.predict(rows), expected)
    day = pd.DataFrame({"load_scale": [0.8, 1.0]})
    exact = solved(rpf.Schedule(surrogate.case, day), method="full")
    errors = np.abs(surrogate.predict(exact.controls) - exact.voltages)
    assert errors.max() < surrogate.errors["phi_median_rad"] < 5e-3
    result = solved(rpf.Schedule(surrogate.case, day, surrogate=surrogate))
    assert result.cost == pytest.approx(exact.cost, rel=1e-6)
    flow = solved(rpf.PowerFlow(surrogate.case, surrogate=surrogate), solver=executable())
    np.testing.assert_allclose(flow.voltages, surrogate.predict(flow.controls), atol=1e-7)


def test_a_surrogate_of_version_7_still_opens():
    surrogate = rpf.load_surrogate(path := DATA / "surrogate_v7.onnx")
    network = surrogate.network
    assert onnx_version(path) == 7 and network.skips and not network.is_dense_chain
    assert {"relu", "gelu", "gelu_tanh", "silu", "square", "erf", "exp"} < set(network.kinds)
    rows = np.array([surrogate.low, surrogate.high, surrogate.case.controls])
    (expected,) = onnxruntime.InferenceSession(path).run(None, {"controls": rows})
    np.testing.assert_allclose(surrogate.predict(rows), expected, rtol=0, atol=1e-12)
    assert surrogate.recipe["imported_from"] == "torch" and surrogate.errors["conditions"] == 400
    assert solved(rpf.PowerFlow(surrogate.case, surrogate=surrogate)).check.max_vm_error_pu < 1e-3


def test_files_of_version_8_still_open():
    data, path = rpf.load_dataset(DATA / "dataset_v8.npz"), DATA / "surrogate_v8.onnx"
    surrogate = rpf.load_surrogate(path)
    assert (np.load(DATA / "dataset_v8.npz")["format_version"], onnx_version(path)) == (8, 8)
    for case in (data.case, surrogate.case):
        assert case.control_names[-3:] == ["impedance[8]", "closed[3]", "closed[5]"]
        assert (case.equipment.controls[0].low, case.equipment.controls[0].high) == (0.8, 1.25)
    r = rpf.residual(data.case, data.voltages, data.controls)
    np.testing.assert_allclose(0.5 * (r**2).sum(axis=1), data.rho, atol=1e-12)
    (expected,) = onnxruntime.InferenceSession(path).run(None, {"controls": data.controls})
    np.testing.assert_allclose(surrogate.predict(data.controls), expected)
    spread = np.median(np.abs(data.voltages - data.voltages.mean(axis=0)))
    assert np.median(np.abs(expected - data.voltages)) < 0.2 * spread


def test_a_dataset_of_version_9_still_opens():
    """Its feeder has 1 MW of load and a plant of 3 MW at the last bus."""
    data = rpf.load_dataset(DATA / "dataset_v9.npz")
    assert np.load(DATA / "dataset_v9.npz")["format_version"] == 9
    r = rpf.residual(data.case, data.voltages, data.controls)
    np.testing.assert_allclose(0.5 * (r**2).sum(axis=1), data.rho, atol=1e-12)
    assert rpf.screen_outages(data.case, branches=[2]).lost_load_mw.tolist() == pytest.approx([1.0])
