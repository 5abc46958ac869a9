"""A surrogate follows a changed grid. The answers are those of PYPOWER or the exact equations."""

import subprocess
import sys

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from answers import DATA, solved
from pypower.api import ppoption, runopf

import rpf_opt as rpf

# Without a branch of its ring, case9 collapses in much of its surrogate's range.
pytestmark = pytest.mark.filterwarnings("ignore:the adapted surrogate is far less accurate")
DAY = pd.DataFrame({"load_scale": 0.8 + 0.2 * np.sin(np.linspace(0, 6, 12))})


def edited(case, edit):
    fields = case.to_dict()
    edit(fields)
    return rpf.load_case(fields)


def new_line(fields, ends=(5, 8)):
    row = fields["branch"][1].copy()
    row[:2] = ends
    fields["branch"] = np.vstack([fields["branch"], row])
    fields.pop("branch_g", None)


def scaled(matrix, row, column, factor, added=0.0):
    def edit(fields):
        fields[matrix][row, column] = fields[matrix][row, column] * factor + added

    return edit


CHANGES = {
    "opened": lambda case: case.without_branch(3),
    "new": lambda case: edited(case, new_line),
    "impedance": lambda case: edited(case, scaled("branch", 4, 3, 1.5)),
    "tap": lambda case: edited(case, scaled("branch", 0, 8, 0.0, 1.03)),
    "shunt": lambda case: edited(case, scaled("bus", 6, 5, 0.0, 20.0)),
    "generator": lambda case: case.without_generator(3),
}


def pypower_cost(case):
    fields = {k: v for k, v in case.to_dict().items() if k in ("bus", "gen", "branch", "gencost")}
    found = runopf(fields | {"version": "2", "baseMVA": 100.0}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert found["success"]
    return found["f"]


@pytest.fixture(scope="module")
def opened(case9, surrogate9):
    case = case9.without_branch(3)
    return case, surrogate9.adapt(case)


@pytest.mark.parametrize("change", CHANGES)
def test_the_opf_of_a_changed_grid_costs_what_pypower_says(case9, surrogate9, change):
    case = CHANGES[change](case9)
    with pytest.raises(rpf.InputError, match=r"surrogate\.adapt\(case\)"):
        rpf.OptimalPowerFlow(case, surrogate=surrogate9)
    result = solved(rpf.OptimalPowerFlow(case, surrogate=surrogate9.adapt(case)))
    assert result.cost == pytest.approx(pypower_cost(case), rel=1e-4)
    assert result.check.ok


def test_a_branch_closes_again(case9, opened):
    back = opened[1].adapt(case9)
    result = solved(rpf.OptimalPowerFlow(case9, surrogate=back))
    assert result.cost == pytest.approx(5296.6865, rel=1e-4)  # MATPOWER's


def test_its_errors_are_those_on_fresh_conditions(opened, surrogate9):
    fresh = rpf.evaluate(opened[1], samples=400, seed=5).errors["vm_median_pu"]
    assert opened[1].errors["vm_median_pu"] == pytest.approx(fresh, rel=0.7)
    assert opened[1].errors != surrogate9.errors


def test_it_saves_and_embeds_through_omlt(opened, tmp_path):
    case, adapted = opened
    adapted.save(tmp_path / "a.onnx")
    rows = np.array([adapted.low, adapted.high])
    (expected,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"controls": rows})
    np.testing.assert_allclose(adapted.predict(rows), expected, atol=1e-12)
    block = rpf.OptimalPowerFlow(case, surrogate=tmp_path / "a.onnx")
    result = solved(block, omlt=True)
    assert "OMLT's constraints" in result.message
    assert result.cost == pytest.approx(pypower_cost(case), rel=1e-4)


def test_a_seed_gives_one_network(opened, surrogate9):
    case, adapted = opened
    same, other = (surrogate9.adapt(case, seed=seed).predict(case.controls) for seed in (0, 1))
    np.testing.assert_array_equal(adapted.predict(case.controls), same)
    assert not np.array_equal(same, other)


def test_it_needs_no_torch():
    script = (
        "import sys, rpf_opt as rpf\n"
        "for name in ('case9', 'feeder'):\n"
        "    start = rpf.load_surrogate(name)\n"
        "    print(start.adapt(start.case, samples=1500).errors['vm_median_pu'] < 1e-4)\n"
        "print('torch' in sys.modules)"
    )
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert found.stdout.split() == ["True", "True", "False"], found.stderr


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_files_of_every_version_adapt(version):
    start = rpf.load_surrogate(DATA / f"surrogate_v{version}.onnx")
    case = start.case.without_branch(3)
    adapted = start.adapt(case)
    flow = solved(rpf.PowerFlow(case)).buses.vm_pu
    learned = rpf.solve(rpf.PowerFlow(case, surrogate=adapted)).buses.vm_pu
    assert np.abs(flow - solved(rpf.PowerFlow(start.case)).buses.vm_pu).max() > 0.02
    assert np.abs(learned - flow).median() < max(1e-3, 1.5 * start.errors["vm_median_pu"])


def test_an_imported_network_on_a_users_own_conditions_adapts(case9):
    rows = case9.controls * np.random.default_rng(0).uniform(0.98, 1.02, (300, len(case9.controls)))
    data = rpf.generate_dataset(case9, controls=rows)
    torch.manual_seed(0)
    n_in, n_out = rows.shape[1], data.voltages.shape[1]
    layers = torch.nn.Linear(n_in, 8), torch.nn.Sigmoid(), torch.nn.Linear(8, n_out)
    case = case9.without_branch(3)
    adapted = rpf.Surrogate.from_torch(torch.nn.Sequential(*layers), data).adapt(case)
    exact = rpf.solve_batch(case, rows[:20]).voltages
    np.testing.assert_allclose(adapted.predict(rows[:20]), exact, atol=2e-3)


@pytest.fixture(scope="module")
def for_a_day(case9):
    case = case9.with_injector(rpf.Battery(0.2, 0.8), bus=5, name="b")
    return case, rpf.train(case, periods=DAY, steps=300, samples=1000, progress=False)


def test_a_schedules_surrogate_follows_a_table_and_a_grid_at_once(for_a_day):
    case, start = for_a_day[0].without_branch(3), for_a_day[1]
    table = DAY * 0.6
    adapted = start.adapt(case, periods=table)
    exact = solved(rpf.Schedule(case, table), method="full")
    assert solved(rpf.Schedule(case, table, surrogate=adapted)).cost == pytest.approx(exact.cost)
    np.testing.assert_allclose(adapted.predict(exact.controls), exact.voltages, atol=1e-3)
    again = adapted.adapt(case, periods=DAY)
    assert [b.shape for _, b in again.network.layers] == [
        b.shape for _, b in adapted.network.layers
    ]
    tuned = rpf.train(case, periods=table, start=adapted, steps=100, samples=1000, progress=False)
    np.testing.assert_allclose(tuned.predict(exact.controls), exact.voltages, atol=1e-3)


def test_far_worse_errors_warn_and_training_takes_the_network(case9, surrogate9):
    case = edited(case9.without_branch(3), scaled("branch", 7, 3, 1.6))
    with pytest.warns(UserWarning, match=r"far less accurate.*train\(case, start=adapted\)"):
        adapted = surrogate9.adapt(case, samples=150)
    tuned = rpf.train(case, start=adapted, samples=3000, steps=300, progress=False)
    fresh = rpf.generate_dataset(tuned.case, 300, seed=9)
    before, after = (rpf.evaluate(s, fresh).errors["vm_median_pu"] for s in (adapted, tuned))
    assert after < 0.7 * before


def split(case):
    return case.without_branch(3).without_branch(8)


def with_a_battery(case):
    return case.with_injector(rpf.Battery(0.1, 0.4), bus=5, name="b")


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (split, {}, "split into 2 islands"),
        (with_a_battery, {}, r"no input for the new control b\.p"),
        (lambda case: edited(case, scaled("bus", 3, 2, 0, 5.0)), {}, r"new control load_p\[4\]"),
        (lambda case: rpf.load_case("case30"), {}, "cannot be adapted to case30"),
        (lambda case: "case9", {}, "load_case"),
        (lambda case: case, {"periods": DAY}, "periods= is for a surrogate that was trained for"),
        (lambda case: case, {"samples": 3}, "samples"),
    ],
)
def test_what_it_cannot_follow_is_refused_with_the_cause(case9, surrogate9, change, options, cause):
    with pytest.raises(rpf.InputError, match=cause):
        surrogate9.adapt(change(case9), **options)
