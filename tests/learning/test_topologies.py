"""One network for the intact grid and its outages. PYPOWER solves the edited grids."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import onnxruntime
import pyomo.environ as pyo
import pytest
from answers import DATA, pypower_opf, solved

import rpf_opt as rpf
from rpf_opt.cli import main

SHIPPED = "pglib_opf_case30_ieee_n1"


@pytest.fixture(scope="module")
def network():
    return rpf.load_surrogate(SHIPPED)


@pytest.fixture(scope="module")
def case30():
    return rpf.load_case("pglib_opf_case30_ieee")


@pytest.fixture(scope="module")
def pjm():
    return rpf.load_case("pglib_opf_case5_pjm")


@pytest.fixture(scope="module")
def pairs(pjm):
    return rpf.generate_dataset(pjm.with_switch(), 12_000, outages=2)


@pytest.fixture(scope="module")
def small(pairs):
    return rpf.train(pairs, hidden=(32, 32), steps=1500, progress=False)


def test_each_sample_opens_at_most_so_many_switches_and_leaves_the_grid_whole(pairs):
    opened = (pairs.controls[:, -6:] == 0).sum(axis=1)
    assert set(opened) == {0, 1, 2} and set(pairs.controls[:, -6:].ravel()) == {0, 1}
    assert pairs.failed == 0 and 0.25 < np.mean(opened == 0) < 0.35
    states = {tuple(np.flatnonzero(row == 0) + 1) for row in pairs.controls[:, -6:]}
    assert len(states) == 1 + 6 + 11  # of the 15 pairs, these four cut a bus off
    assert not states & {(1, 4), (1, 5), (4, 5), (3, 6)}
    residuals = rpf.residual(pairs.case, pairs.voltages, pairs.controls)
    assert 0.5 * (residuals**2).sum(axis=1) == pytest.approx(pairs.rho, abs=1e-12)


def test_workers_and_a_checkpoint_do_not_change_the_data(case9, tmp_path):
    options = {"sampler": "paper", "outages": 1, "checkpoint": tmp_path}
    first = rpf.generate_dataset(case9.with_switch(), 1500, **options)
    next(tmp_path.glob("*chunk1*")).unlink()
    with ThreadPoolExecutor(2) as executor:
        again = rpf.generate_dataset(case9.with_switch(), 1500, executor=executor, **options)
    assert np.array_equal(first.controls, again.controls) and (first.controls[:, -6:] == 0).any()


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (lambda case: case, {}, "with_switch"),
        (lambda case: case.with_switch(1), {}, "would split"),
        (lambda case: case.with_switch(), {"outages": -1}, "outages"),
        (lambda case: case.with_switch(2), {"controls": np.ones(13)}, "controls="),
    ],
)
def test_outages_that_cannot_be_drawn_are_refused(case9, make, options, words):
    with pytest.raises(rpf.InputError, match=words):
        rpf.generate_dataset(make(case9), **{"outages": 1, **options})


@pytest.mark.parametrize("branch", [None, 9, 20, 41])
def test_the_shipped_network_serves_a_case_without_a_branch(case30, branch):
    case = case30.without_branch(branch) if branch else case30
    result = solved(rpf.OptimalPowerFlow(case, surrogate=SHIPPED))
    assert result.check.ok and branch not in result.branches.index
    assert result.cost == pytest.approx(pypower_opf(case.to_dict())["f"], rel=1e-4)


def test_it_goes_through_onnx_and_omlt(network, case30, tmp_path):
    from omlt.io import load_onnx_neural_network_with_bounds

    rows = np.tile(network.case.controls, (2, 1))
    rows[1, network.control_names.index("closed[9]")] = 0
    network.save(tmp_path / "copy.onnx")
    network.export_omlt(tmp_path / "chain.onnx")
    for name in ("copy.onnx", "chain.onnx"):
        session = onnxruntime.InferenceSession(tmp_path / name)
        (voltages,) = session.run(None, {session.get_inputs()[0].name: rows})
        assert voltages == pytest.approx(network.predict(rows), abs=1e-6)
    assert len(load_onnx_neural_network_with_bounds(tmp_path / "chain.onnx").scaled_input_bounds)
    opf = rpf.OptimalPowerFlow(case30.without_branch(9), surrogate=network)
    assert solved(opf).cost == pytest.approx(solved(opf, omlt=True).cost, rel=1e-7)


def test_holding_a_switch_changes_no_prediction(network, case30):
    row = dict(zip(network.control_names, network.case.controls, strict=True)) | {"closed[9]": 0}
    whole = dict(zip(network.case.voltage_names, network.predict([*row.values()]), strict=True))
    for case in (case30.without_branch(9), case30.without_branch(9).with_switch([20, 3])):
        batch = rpf.solve_batch(case, case.controls, surrogate=network)
        assert batch.voltages[0] == pytest.approx([whole[n] for n in case.voltage_names], abs=1e-9)


def test_errors_are_reported_by_topology(network):
    table = network.errors_by_topology
    assert list(table.index[:3]) == ["intact", "1", "2"] and len(table) == 39
    fresh = rpf.evaluate(network, samples=1000).errors_by_topology
    assert fresh.conditions.sum() == 1000 and fresh.vm_median_pu.median() < 1e-5


def test_a_topology_outside_its_training_is_refused_and_can_be_adapted_to(network, case30):
    case = case30.without_branch(9).without_branch(20)
    with pytest.raises(rpf.InputError, match=r"branch 9, 20 open.*adapt"):
        rpf.OptimalPowerFlow(case, surrogate=network)
    both = {"closed[9]": 0, "closed[20]": 0}
    flow = rpf.PowerFlow(network.case, surrogate=network, controls=both)
    with pytest.raises(rpf.InputError, match=r"branch 9, 20 open.*adapt"):
        rpf.solve(flow)
    row = [
        both.get(n, u) for n, u in zip(network.control_names, network.case.controls, strict=True)
    ]
    assert not rpf.solve_batch(network.case, row, surrogate=network).in_range[0]
    adapted = network.adapt(case, samples=1000)
    assert solved(rpf.OptimalPowerFlow(case, surrogate=adapted)).check.ok


def test_a_model_decides_its_switches_on_the_network(small, pjm):
    opf = rpf.OptimalPowerFlow(pjm.with_switch(), surrogate=small)
    opf.one = pyo.Constraint(expr=sum(opf.closed.values()) >= 5)
    result = rpf.solve(opf, polish=True)
    assert result.unpolished.equipment.query("value == 0").index.tolist() == ["closed[5]"]
    assert result.unpolished.check.ok and "has learned" in result.unpolished.message
    assert result.unpolished.cost == pytest.approx(15174.03, rel=1e-3)
    assert round(result.cost, 2) == 15174.03


def test_the_search_keeps_to_the_learned_topologies(network, case30):
    opf = rpf.OptimalPowerFlow(case30.with_switch([3, 5, 6, 9]), surrogate=network)
    result = rpf.solve(opf)
    assert result.check.ok and sum(each.value for each in opf.closed.values()) >= 3
    opf.two = pyo.Constraint(expr=sum(opf.closed.values()) == 2)
    assert rpf.solve(opf).status == "failed"


def test_pairs_of_outages_get_their_own_units(small):
    errors = rpf.evaluate(small, samples=1000).errors_by_topology.phi_median_rad
    assert len(errors) == 18 and errors.max() < 3e-4


@pytest.mark.parametrize("periods", [None, {"load_scale": [0.9, 1.0]}])
def test_it_screens_the_outages_of_a_secure_block(small, pjm, periods):
    def block(**more):
        options = {"rating_factor": 1.2, "voltage_margin": 0.04, "outages": None, **more}
        task = rpf.Schedule if periods else rpf.SecureOptimalPowerFlow
        return task(*([pjm, periods] if periods else [pjm]), **options)

    result = solved(block(surrogate=small))
    assert "the surrogate screened the outages" in result.message
    assert result.cost == pytest.approx(solved(block()).cost, rel=1e-3)
    assert not result.outages.violations.any()


def test_it_predicts_the_n_1_table(network, case30):
    controls = solved(rpf.OptimalPowerFlow(case30)).controls
    exact, predicted = (
        rpf.screen_outages(case30, controls=controls, surrogate=each)
        .set_index("number")
        .sort_index()
        for each in (None, network)
    )
    assert predicted.status.value_counts().to_dict() == {"predicted": 38, "split": 3}
    assert predicted.vm_min_pu.tolist() == pytest.approx(exact.vm_min_pu.tolist(), abs=2e-3)
    assert (predicted.loading_percent - exact.loading_percent).abs().median() < 0.05
    assert predicted.query("status == 'predicted'").rho.between(1e-14, 1e-3).all()
    with pytest.raises(rpf.InputError, match="no outage"):
        rpf.screen_outages(case30, surrogate="pglib_opf_case30_ieee")


def test_the_commands(tmp_path, capsys):
    data, file = tmp_path / "d.npz", tmp_path / "s.onnx"
    sampling = "--outages 1 -n 1000 --sampler paper"
    assert main(f"generate pglib_opf_case5_pjm {sampling} -o {data}".split()) == 0
    assert main(f"train {data} --features linear -o {file}".split()) == 0
    assert "the worst of 7 topologies" in capsys.readouterr().out
    assert main(f"evaluate {file} --samples 200 --json".split()) == 0
    assert len(json.loads(capsys.readouterr().out)["errors_by_topology"]) == 7
    assert main(f"outages pglib_opf_case30_ieee --surrogate {SHIPPED}".split()) == 0


def test_a_rare_topology_is_named_and_left_out(pjm):
    data = rpf.generate_dataset(pjm.with_switch(), 300, sampler="paper", outages=2)
    with pytest.warns(UserWarning, match="fewer than 20 samples"):
        surrogate = rpf.train(data, features="linear", progress=False)
    assert "2+3" not in surrogate.errors_by_topology.index


def test_a_surrogate_of_version_9_still_opens(pjm):
    surrogate = rpf.load_surrogate(path := DATA / "surrogate_v9.onnx")
    assert json.loads(onnx.load(path).metadata_props[0].value)["format_version"] == 9
    assert list(surrogate.errors_by_topology.index) == ["intact", "4", "5"]
    rows = np.tile(surrogate.case.controls, (2, 1))
    rows[1, -1] = 0
    (expected,) = onnxruntime.InferenceSession(path).run(None, {"controls": rows})
    assert surrogate.predict(rows) == pytest.approx(expected, abs=1e-10)
    assert solved(rpf.PowerFlow(pjm.without_branch(5), surrogate=surrogate)).check.ok
