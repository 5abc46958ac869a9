"""`train(case, periods=...)`, against finite differences of the exact power flow."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from answers import ROOT, solved

import rpf_opt as rpf
from rpf_opt.exact.sensitivity import VoltageSensitivities
from rpf_opt.grid.residual import flows
from rpf_opt.tables.periods import read_periods

WEEK = ROOT / "cases" / "feeder_week.csv"
QUICK = {"samples": 1000, "steps": 250, "progress": False}
LINEAR = {"samples": 300, "features": "linear", "progress": False}


@pytest.fixture(scope="module")
def feeder():
    case = rpf.load_case("feeder")
    for row in pd.read_csv(ROOT / "cases" / "feeder_batteries.csv").itertuples():
        ratings = np.array([row.power_mw, row.energy_mwh, row.reactive_mvar]) / case.base_mva
        battery = rpf.Battery(*ratings[:2], reactive=ratings[2], efficiency=row.efficiency)
        case = case.with_injector(battery, bus=row.bus, name=row.name)
    return case


@pytest.fixture(scope="module")
def trained(feeder):
    return rpf.train(feeder, periods=WEEK, samples=4000, steps=1000, progress=False)


def exact(case):
    return lambda rows: rpf.solve_batch(case, rows, "default").voltages


def slopes(function, rows, position, step=1e-5):
    change = step * np.eye(rows.shape[1])[position]
    return (function(rows + change) - function(rows - change)) / (2 * step)


def week_with_decisions(case):
    """The shipped week, with the plants at their available power and the batteries at random."""
    periods, rng = read_periods(case, WEEK), np.random.default_rng(0)
    rows = periods.controls.copy()
    rows[:, 1:3], rows[:, 3] = periods.available[:, 1:], 1.02
    ratings = [high for each in case.injectors for _, high in each.ranges.values()]
    rows[:, -6:] = rng.uniform(-1, 1, (len(rows), 6)) * ratings
    return rows


def two_islands(case9):
    data = case9.to_dict()
    bus, gen, branch = (data[name].copy() for name in ("bus", "gen", "branch"))
    bus[:, 0], gen[:, 0], branch[:, :2] = bus[:, 0] + 10, gen[:, 0] + 10, branch[:, :2] + 10
    both = {"bus": bus, "gen": gen, "branch": branch}
    both = {name: np.vstack([data[name], matrix]) for name, matrix in both.items()}
    return rpf.load_case({"version": "2", "baseMVA": 100, **both})


def test_the_exact_jacobian_matches_finite_differences(case9):
    case = two_islands(case9).with_zip_loads([0.3, 0.3, 0.4])
    case = case.with_injector(rpf.SynchronousMachine(p=0.3, vref=1.05), bus=6, name="g")
    point = rpf.solve_batch(case, case.controls, "default")
    jacobian = VoltageSensitivities(case, point.voltages[0], point.controls[0]).whole()
    expected = [slopes(exact(case), point.controls, k, 1e-4)[0] for k in range(len(case.controls))]
    np.testing.assert_allclose(jacobian, expected, atol=2e-5)


def test_the_slack_has_no_weights_and_the_recipe_names_the_decisions(trained):
    gens = [f"{kind}[{g}]" for kind in ("gen_p", "gen_vref") for g in (1, 2, 3)]
    batteries = [f"{name}.{key}" for name in ("market", "village", "farm") for key in "pq"]
    assert trained.recipe["schedule"] == {"decide": gens + batteries, "slack": [1]}
    assert not trained.network.layers[0][0][0].any()
    assert not trained.network.bypass[0].any()


@pytest.mark.parametrize(("shipped", "usual"), [(False, 5e-3), (True, 1e-3)])
def test_the_slack_power_has_the_right_slopes(feeder, trained, shipped, usual):
    surrogate = rpf.load_surrogate("feeder") if shipped else trained
    rows = week_with_decisions(feeder)
    for name in ("gen_p[3]", "farm.p", "farm.q", "market.p"):
        learned, true = (
            slopes(
                lambda u, f=f: flows(feeder, f(u))[0][:, 0], rows, feeder.control_names.index(name)
            )
            for f in (surrogate.predict, exact(feeder))
        )
        assert np.median(np.abs(learned - true)) < usual < true.std()


def test_another_week_and_the_decisions_limits_lie_in_the_range(feeder, trained):
    rows, rng = week_with_decisions(feeder), np.random.default_rng(1)
    rows[:, 6:-6] *= rng.uniform(0.95, 1.05, (len(rows), 1))
    rows[:, -6:] = np.sign(rows[:, -6:]) * [0.05, 0.015, 0.04, 0.01, 0.06, 0.015]
    assert rpf.solve_batch(feeder, rows, "default", trained).in_range.mean() > 0.97
    rows[:, 6:-6] *= 2
    assert rpf.solve_batch(feeder, rows, "default", trained).in_range.mean() < 0.6


def test_power_flows_run_on_it_and_its_errors_are_true(feeder, trained):
    rows = week_with_decisions(feeder)
    truth, learned = (rpf.solve_batch(feeder, rows, "default", each) for each in (None, trained))
    error = np.median(np.abs(learned.voltages - truth.voltages)[:, :36])
    for errors in (trained.errors, rpf.evaluate(trained, samples=300).errors):
        assert 0.2 < errors["vm_median_pu"] / error < 5
        assert np.median(np.abs(learned.slack - truth.slack)) < errors["slack_p99_pu"] < 5e-3
    assert solved(rpf.PowerFlow(feeder, surrogate=trained, controls=rows[12])).check.ok


def test_a_dataset_out_of_balance_is_closed_before_it_is_compared(feeder, trained):
    data = rpf.generate_dataset(feeder, controls=week_with_decisions(feeder)[:30])
    assert rpf.evaluate(trained, data).errors["vm_max_pu"] < 2e-3


def test_what_never_moved_is_right_to_first_order(case9):
    case = case9.with_injector(rpf.Battery(0.1, 0.4), bus=7, name="b")
    surrogate = rpf.train(case, periods=pd.DataFrame({"price[1]": [30]}), decide="b", **QUICK)
    rows = case.controls[None]
    for k in range(len(case.controls)):
        expected = slopes(exact(case), rows, k)
        np.testing.assert_allclose(slopes(surrogate.predict, rows, k), expected, atol=3e-3)
    assert surrogate.low[-1] == surrogate.high[-1] == 0  # it has no reactive power


def test_a_table_of_high_rank_keeps_few_directions(feeder):
    rng, loads = np.random.default_rng(0), feeder.loads
    noisy = 0.7 * loads.p * feeder.base_mva * rng.normal(1, 0.15, (1200, len(loads)))
    tables = [
        pd.DataFrame(half, columns=[f"load_p_mw[{bus}]" for bus in loads.number])
        for half in np.split(noisy, 2)
    ]
    surrogate = rpf.train(feeder, periods=tables[0], decide="farm", **QUICK)
    assert np.linalg.matrix_rank(surrogate.network.layers[0][0]) <= 18
    rows = read_periods(feeder, tables[1]).controls
    assert np.abs(surrogate.predict(rows) - exact(feeder)(rows)).max() < 5e-4
    assert rpf.solve_batch(feeder, rows, "default", surrogate).in_range.mean() > 0.95


def test_each_island_has_its_slack(case9):
    case, table = two_islands(case9), pd.DataFrame({"load_scale": [0.9, 1.0]})
    surrogate = rpf.train(case, periods=table, decide=["gen_p[2]", "gen_p[5]"], **QUICK)
    assert surrogate.recipe["schedule"]["slack"] == [1, 4]
    assert not surrogate.network.bypass[[0, 3]].any()
    assert surrogate.errors["slack_median_pu"] < 2e-3


def test_many_generators_are_sampled_round_the_dispatches_of_the_tables_prices():
    data = rpf.load_case("case30").to_dict()
    del data["gencost"]
    prices = {f"price[{g}]": price for g, price in enumerate([30, 20, 10, 40, 50, 5], start=1)}
    table = pd.DataFrame({"load_scale": [0.7, 0.8], "gen_p_max_mw[6]": [10, 20], **prices})
    surrogate = rpf.train(rpf.load_case(data), periods=table, **LINEAR)
    anchors = surrogate.sampling["anchors"]
    np.testing.assert_allclose(np.unique(anchors[:, 5].round(3)), [0.1, 0.2])
    assert anchors[:, 2].mean() > 2 * anchors[:, 4].mean()
    assert surrogate.recipe["data"]["failed"] == 0
    assert rpf.evaluate(surrogate, samples=200).in_range.mean() > 0.8


def test_a_load_on_a_new_bus_and_nothing_to_decide(case9):
    table = pd.DataFrame({"load_p_mw[4]": [5, 10]})
    surrogate = rpf.train(case9, periods=table, decide=[], **LINEAR)
    assert "load_p[4]" in surrogate.control_names
    assert repr(surrogate) == "<Surrogate of case9: linear>"
    assert surrogate.errors["vm_max_pu"] < 1e-3


def test_the_seed_decides_with_workers_or_after_a_resume(case9, tmp_path):
    options = {"periods": pd.DataFrame({"load_scale": [1]}), "hidden": (5, 4), **QUICK, "steps": 20}
    first = rpf.train(case9, **options, checkpoint=tmp_path)
    assert repr(first).endswith("5 x 4>")
    with ThreadPoolExecutor(2) as workers:
        for more in ({"checkpoint": tmp_path}, {"executor": workers}):
            again = rpf.train(case9, **options, **more)
            np.testing.assert_array_equal(again.network.bypass, first.network.bypass)
    other = rpf.train(case9, **options, seed=1, checkpoint=tmp_path)
    assert not np.array_equal(other.network.bypass, first.network.bypass)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"sampler": "paper"}, "sampler would have no effect with periods="),
        ({"physics": 1.0, "bypass": False}, "bypass.*physics would have no effect"),
        ({"decide": "batery"}, "no control batery"),
        ({"samples": 0}, "samples"),
        ({"samples": 5}, "at least 10"),
        ({"periods": None, "decide": "gen_p"}, "decide= needs periods="),
        ({"periods": pd.DataFrame({"load_scale": [50]}), "decide": []}, "has a power flow"),
    ],
)
def test_bad_options_are_named(case9, options, named):
    with pytest.raises(rpf.InputError, match=named):
        rpf.train(case9, **{"periods": pd.DataFrame({"load_scale": [1]}), **LINEAR, **options})


def test_the_shipped_feeder_needs_its_batteries_in_the_hardest_evening(feeder):
    periods = read_periods(feeder, WEEK)
    t = np.argmax(periods.controls[:, 6:41].sum(axis=1) - periods.available[:, 1:].sum(axis=1))
    batteries = [each.name for each in feeder.injectors]
    for more, status in ((batteries, "solved"), ([], "infeasible")):
        decide = ["gen_p", "gen_vref", *more]
        opf = rpf.OptimalPowerFlow(feeder, controls=periods.controls[t], decide=decide)
        for g in (2, 3):
            opf.gen_p[g].setub(periods.available[t, g - 1])
        assert rpf.solve(opf).status == status
