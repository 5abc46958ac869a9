import numpy as np
import pyomo.environ as pyo
import pytest
from answers import MATPOWER, RPF_POINTS, model_of, pypower_flow, pypower_opf, solved
from scipy.optimize import least_squares

import rpf_opt as rpf

pytestmark = pytest.mark.filterwarnings("ignore::rpf_opt.CaseWarning")


@pytest.mark.parametrize("point", RPF_POINTS)
def test_every_reference_figure(case9, point):
    given = {"controls": point["controls"]}
    result = solved(rpf.ResidualPowerFlow(case9, **given))
    np.testing.assert_allclose(result.voltages, point["rpf"]["voltages"], atol=1e-7, rtol=0)
    assert result.rho == pytest.approx(point["rpf"]["rho"], rel=1e-7)
    for slack, key in ((1, "slack_on_gen_1"), ("distributed", "slack_distributed")):
        result = solved(rpf.PowerFlow(case9, slack=slack, **given))
        np.testing.assert_allclose(result.voltages, point[key]["voltages"], atol=1e-7, rtol=0)
        assert result.slack_mw / 100 == pytest.approx(point[key]["slack"], abs=1e-7)
    result = solved(rpf.QuasiSteadyState(case9, **given))
    assert result.frequency_pu == pytest.approx(point["qss_frequency_pu"], abs=1e-8)


@pytest.mark.parametrize("full", [False, True])
def test_weights_against_scipys_least_squares(case9, full):
    rng, controls = np.random.default_rng(0), case9.scale_loads(1.1).controls
    root = np.diag(rng.uniform(0.5, 2, 19)) + full * 0.05 * rng.standard_normal((19, 19))
    weights = root.T @ root if full else np.diag(root) ** 2
    start = np.repeat([1.0, 0.0], 9)
    best = least_squares(
        lambda v: root @ rpf.residual(case9, v, controls),
        start,
        "3-point",
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-15,
    )
    result = solved(rpf.ResidualPowerFlow(case9, controls=controls, weights=weights))
    np.testing.assert_allclose(result.voltages, best.x, atol=1e-7)
    assert result.rho == pytest.approx(best.cost)


def test_weighted_slack(case9):
    result = solved(rpf.PowerFlow(case9.scale_loads(1.1), slack={2: 3, 3: 1}))
    np.testing.assert_allclose(
        result.generators.p_mw - [72.3, 163, 85],
        np.array([0, 0.75, 0.25]) * result.slack_mw,
        atol=1e-8,
    )


QUICK = [name for name, answer in MATPOWER.items() if name != "about" and len(answer["bus"]) <= 300]


@pytest.mark.parametrize("name", [*QUICK, "case1888rte"])
def test_power_flow_is_matpowers(name):
    result, answer = solved(rpf.PowerFlow(rpf.load_case(name), hold_voltage=True)), MATPOWER[name]
    np.testing.assert_allclose(result.buses.vm_pu, answer["vm_pu"], atol=1e-7, rtol=0)
    np.testing.assert_allclose(result.buses.va_deg, answer["va_deg"], atol=1e-5, rtol=0)
    assert result.generators.p_mw.sum() == pytest.approx(answer["generation_mw"], rel=1e-6)


@pytest.mark.parametrize("name", [n for n in QUICK if "cost" in MATPOWER[n] and n != "case33mg"])
def test_opf_is_matpowers(name):
    result = solved(rpf.OptimalPowerFlow(rpf.load_case(name)))
    assert result.cost == pytest.approx(MATPOWER[name]["cost"], rel=1e-6)
    np.testing.assert_allclose(result.buses.lmp, MATPOWER[name]["lmp"], rtol=1e-3)


def test_case33mg_is_cheaper_than_where_matpower_stops():
    """One generator feeds it, so the optimum is the power flow at the highest voltage."""
    case = rpf.load_case("case33mg")
    data = case.to_dict()
    data["gen"][0, 5] = 1.1
    best = 20 * pypower_flow(data)["gen"][0, 1]
    assert solved(rpf.OptimalPowerFlow(case)).cost == pytest.approx(best, rel=1e-8)
    assert 0 < MATPOWER["case33mg"]["cost"] / best - 1 < 3e-5


def test_a_feeders_price_is_the_cost_of_one_more_megawatt():
    case, costs = rpf.load_case("case51ga"), []
    result = solved(rpf.OptimalPowerFlow(case))
    for step in (1e-4, -1e-4):
        data = case.to_dict()
        data["bus"][15, 2] += step
        data["gen"][0, 5] = result.buses.vm_pu[1]
        costs.append(20 * pypower_flow(data)["gen"][0, 1])
    assert result.buses.lmp[16] == pytest.approx((costs[0] - costs[1]) / 2e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("pglib_opf_case5_pjm", "1.7552e+04"),
        ("pglib_opf_case240_pserc__api", "4.6922e+06"),
        ("pglib_opf_case300_ieee__sad", "5.6570e+05"),
        ("pglib_opf_case500_goc", "4.5495e+05"),
    ],
)
def test_opf_is_pglibs_baseline(name, cost):
    assert f"{solved(rpf.OptimalPowerFlow(rpf.load_case(name))).cost:.4e}" == cost


@pytest.mark.parametrize(
    "name", ["case5", "case24_ieee_rts", "pglib_opf_case30_as", "case89pegase"]
)
def test_reactive_power_and_flows_are_pypowers(name):
    case = rpf.load_case(name)
    result, answer = solved(rpf.PowerFlow(case, hold_voltage=True)), pypower_flow(case.to_dict())
    np.testing.assert_allclose(
        result.generators[["p_mw", "q_mvar"]], answer["gen"][:, 1:3], atol=1e-5
    )
    flows = result.branches[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]]
    np.testing.assert_allclose(flows, answer["branch"][:, 13:17], atol=1e-5)


def test_capability_curves_bind_as_in_matpowers_own_test():
    block = rpf.OptimalPowerFlow(rpf.load_case("t_case9_opfv2"))
    held = solved(block).cost
    assert min(limit.slack() for limit in block.capability.values()) < 1e-6
    block.capability.deactivate()
    assert solved(block).cost < held - 1e-3


def test_dispatchable_loads_keep_their_power_factor():
    case = rpf.load_case("t_auction_case")
    found, gens = solved(rpf.OptimalPowerFlow(case)).generators, case.generators
    loads = gens.p_min < 0
    assert (found.p_mw[loads] < -1).all()
    np.testing.assert_allclose(
        (found.q_mvar / found.p_mw)[loads], (gens.q_min[loads] / gens.p_min[loads])
    )


def test_current_limits_are_pypowers(case9):
    from pypower.api import ppoption, runopf

    data = case9.to_dict()
    data["branch"][6, 5] = 100
    case = rpf.load_case(data)
    apparent, current = (
        solved(rpf.OptimalPowerFlow(case, branch_limit=k)).cost for k in ("apparent", "current")
    )
    assert apparent == pytest.approx(pypower_opf(data)["f"], rel=1e-6)
    assert current == pytest.approx(
        runopf(data, ppoption(VERBOSE=0, OUT_ALL=0, OPF_FLOW_LIM=2))["f"], rel=1e-6
    )
    assert current < apparent - 10


def test_deciding_a_subset(case9):
    found = solved(rpf.OptimalPowerFlow(case9, decide=["gen_p[1]", "gen_p[2]"])).generators
    assert (found.p_mw[3], found.vref_pu.tolist()) == (85, [1.04, 1.025, 1.025])
    assert found.p_mw[2] < 150


def test_a_moved_control_changes_through_its_set_point(case9):
    model = model_of(rpf.PowerFlow(case9, slack="distributed"))
    model.grid.set_controls(RPF_POINTS[1]["controls"])
    solved(model)
    assert pyo.value(model.grid.slack) == pytest.approx(
        RPF_POINTS[1]["slack_distributed"]["slack"], abs=1e-8
    )
    with pytest.raises(KeyError):
        model.grid.setpoint["load_p[5]"]


@pytest.mark.parametrize(
    ("block", "options", "named"),
    [
        (rpf.PowerFlow, {"slack": 9}, "no generator 9"),
        (rpf.PowerFlow, {"slack": {1: 0}}, "all be zero"),
        (rpf.PowerFlow, {"controls": [1, 2]}, "length 12"),
        (rpf.PowerFlow, {"controls": {"load_p[5]": np.nan}}, "finite"),
        (rpf.PowerFlow, {"feasibility": "soft"}, "balance, penalty"),
        (rpf.QuasiSteadyState, {"droop": None}, "nothing responds"),
        (rpf.OptimalPowerFlow, {"decide": "gen_pp"}, "Did you mean gen_p"),
        (rpf.ResidualPowerFlow, {"weights": -np.ones(19)}, "positive definite"),
    ],
)
def test_bad_options(case9, block, options, named):
    with pytest.raises(rpf.InputError, match=named):
        block(case9, **options)


def test_an_opf_without_costs_says_so():
    with pytest.raises(rpf.InputError, match="no gencost"):
        rpf.OptimalPowerFlow(rpf.load_case("case4gs"))
