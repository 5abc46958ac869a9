"""Format version 2: batteries, and surrogates trained for a schedule."""

import json

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from answers import DATA, solved

import rpf_opt as rpf

RATINGS = {"power": 0.2, "energy": 0.8, "reactive": 0.1, "efficiency": 0.9, "start": 0.5}


def onnx_version(path):
    return json.loads(onnx.load(path).metadata_props[0].value)["format_version"]


def test_a_dataset_of_version_2_still_opens():
    data = rpf.load_dataset(DATA / "dataset_v2.npz")
    assert np.load(DATA / "dataset_v2.npz")["format_version"] == 2
    assert (len(data), data.seed, vars(data.case.injectors[0].store)) == (12, 7, RATINGS)
    r = rpf.residual(data.case, data.voltages, data.controls)
    np.testing.assert_allclose(0.5 * (r**2).sum(axis=1), data.rho, atol=1e-12)


def test_a_surrogate_of_version_2_still_opens(case9):
    path = DATA / "surrogate_v2.onnx"
    surrogate = rpf.load_surrogate(path)
    assert (onnx_version(path), vars(surrogate.case.injectors[0].store)) == (2, RATINGS)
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
