import numpy as np
import pytest
import torch
from answers import solved

import rpf_opt as rpf
from rpf_opt.learning import fitting
from rpf_opt.learning.model import torch_residual

SMALL = {"hidden": (24, 24), "progress": False}


@pytest.fixture(scope="module")
def data(case9):
    return rpf.generate_dataset(case9, 2000, sampler="paper")


def test_linear_features_are_least_squares(data):
    linear = rpf.train(data, features="linear")
    features = np.column_stack([data.controls, np.ones(len(data))])
    best = np.linalg.lstsq(features, data.voltages, rcond=None)[1].sum()
    assert best <= ((linear.predict(data.controls) - data.voltages) ** 2).sum() < 1.02 * best


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"optimizer": "adam", "steps": 2000},
        {"optimizer": "lbfgs"},
        {"physics": 1.0},
        {"bypass": False, "whiten": False},
    ],
)
def test_each_recipe_beats_the_linear_fit(data, options):
    learned = rpf.train(data, **{"steps": 500, **SMALL, **options})
    assert (
        learned.errors["vm_median_pu"]
        < rpf.train(data, features="linear").errors["vm_median_pu"] / 3
    )


def test_the_residual_in_torch(data):
    values = torch.tensor(np.hstack([data.voltages, data.controls]))
    np.testing.assert_allclose(
        0.5 * torch_residual(data.case, values).square().sum(dim=1), data.rho, atol=1e-12
    )


def test_constant_controls(case9, data):
    rows = data.controls.copy()
    rows[:, 3:6] = case9.controls[3:6]
    surrogate = rpf.train(case9, controls=rows, steps=600, **SMALL)
    assert solved(rpf.PowerFlow(case9, surrogate=surrogate)).check.ok
    found = solved(rpf.OptimalPowerFlow(case9, surrogate=surrogate)).generators
    np.testing.assert_allclose(found.vref_pu, case9.controls[3:6])
    moved = solved(rpf.PowerFlow(case9, surrogate=surrogate, controls={"gen_vref[1]": 1.03}))
    assert moved.check.at_edge == ["gen_vref[1]"]


def test_an_interrupted_run_resumes_to_the_same_weights(data, tmp_path, monkeypatch):
    whole, advance, steps = rpf.train(data, steps=750, **SMALL), fitting._Run.advance, []

    def interrupted(run, loss, count):
        steps.append(run.step)
        advance(run, loss, count)
        if len(steps) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(fitting._Run, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rpf.train(data, steps=750, checkpoint=tmp_path, **SMALL)
    resumed = rpf.train(data, steps=750, checkpoint=tmp_path, **SMALL)
    assert steps == [0, 250, 250, 500]
    np.testing.assert_array_equal(resumed.predict(data.controls), whole.predict(data.controls))
    assert rpf.train(data, steps=750, seed=1, **SMALL).errors != whole.errors


@pytest.mark.parametrize("name", ["case4gs", "case16ci", "case33bw", "case30pwl"])
def test_any_case_file(name):
    case = rpf.load_case(name)
    surrogate = rpf.train(case, samples=1500, steps=400, **SMALL)
    assert solved(rpf.PowerFlow(case, surrogate=surrogate)).check.max_vm_error_pu < 1e-3


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"hidden": 5}, "widths"),
        ({"steps": 0}, "steps"),
        ({"samples": 9}, "no effect"),
        ({"optimizer": "sgd"}, "soap"),
    ],
)
def test_bad_options(data, options, named):
    with pytest.raises(rpf.InputError, match=named):
        rpf.train(data, **options)
