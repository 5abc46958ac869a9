"""The parts of the paper's study, on cases that differ from the paper's."""

import io
import re
from dataclasses import replace

import numpy as np
import pytest
from answers import pypower_flow

import rpf_opt as rpf
from rpf_opt.paper import balancing, optimising, penalties, prediction, targets
from rpf_opt.paper.bim import BusTypes
from rpf_opt.paper.conditions import draw_conditions, fits_paper_sampler
from rpf_opt.paper.report import run_study
from rpf_opt.paper.setup import Setup, Sizes
from rpf_opt.paper.tasks import generation_cost, solve_balances

TINY = Sizes(training=100, test=6, iterations=20, qss=3, opf=2, contour=5)
TASKS = (
    balancing.slack_errors,
    balancing.rho_along_slack,
    balancing.frequency,
    optimising.contours,
    penalties.penalty_sweep,
)


def with_surrogate(case, surrogate, kind=Setup):
    """A study that uses a trained surrogate in place of training its own."""
    setup = kind(case, TINY, seed=0)
    vars(setup)["surrogate"] = surrogate
    return setup


def is_finite(claim):
    return not re.search(r"\b(nan|inf)\b", claim.measured)


@pytest.mark.parametrize(
    ("name", "at_pv_buses", "regulated", "load_rows", "pq_rows", "reference"),
    [
        ("case9", [1, 2], [0, 1, 2], [4, 6, 8], [3, 4, 5, 6, 7, 8], 0),
        ("pglib_opf_case5_pjm", [0, 1, 2, 4], [0, 0, 1, 2, 3], [1, 2, 3], [1], 3),
    ],
)
def test_bims_inputs_and_targets_are_a_power_flows(
    name, at_pv_buses, regulated, load_rows, pq_rows, reference
):
    case = rpf.load_case(name)
    data = BusTypes(case).recast(rpf.generate_dataset(case, 1, sampler="paper", feasible=True))
    sizes = [len(at_pv_buses), len(set(regulated)), len(load_rows)]
    scheduled, held, load_p, load_q = np.split(data.controls[0], np.cumsum(sizes))
    grid = case.to_dict()
    grid["gen"][at_pv_buses, 1], grid["gen"][:, 5] = 100 * scheduled, held[regulated]
    grid["bus"][load_rows, 2], grid["bus"][load_rows, 3] = 100 * load_p, 100 * load_q
    bus = pypower_flow(grid)["bus"]
    expected = [*bus[pq_rows, 7], *np.radians(np.delete(bus[:, 8], reference))]
    np.testing.assert_allclose(data.voltages[0], expected, atol=1e-8)


def test_the_exact_slack_is_pypowers_on_another_base(case9):
    grid = case9.to_dict()
    grid["baseMVA"] = 200.0
    case = rpf.load_case(grid)
    block = rpf.PowerFlow(case, hold_voltage=True)
    found = solve_balances(Setup(case, TINY, seed=0), block, case.controls[None])
    added_mw = pypower_flow(case.to_dict())["gen"][0, 1] - grid["gen"][0, 1]
    assert found.slack[0] == pytest.approx(added_mw / 200, abs=1e-7)


def test_the_cost_counts_every_generator_and_reactive_power():
    grid = rpf.load_case("pglib_opf_case5_pjm").to_dict()
    reactive = grid["gencost"].copy()
    reactive[:, 4:] = [0.01, 0, 0]
    grid["gencost"] = np.vstack([grid["gencost"], reactive])
    flow = rpf.solve(rpf.PowerFlow(rpf.load_case(grid)), "rpf_ipopt")
    powers = [*flow.generators.p_mw, *flow.generators.q_mvar]
    expected = sum(map(np.polyval, grid["gencost"][:, 4:], powers))
    found = generation_cost(flow.case, flow.voltages[None], flow.controls[None])
    assert found[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "row", "column", "value"),
    [
        ("gen", 2, 8, 10.0),  # Pmax equals Pmin
        ("gen", 0, 5, 1.08),  # a set point above the paper's
        ("bus", 4, 3, 80.0),  # a power factor below the paper's
        ("bus", 4, 3, -5.0),  # a leading power factor
        ("bus", slice(None), 2, 200.0),  # many loads
    ],
)
def test_the_papers_sampler_is_kept_to_cases_that_it_covers(case9, table, row, column, value):
    grid = case9.to_dict()
    grid[table][row, column] = value
    assert fits_paper_sampler(case9)
    assert not fits_paper_sampler(rpf.load_case(grid))


def test_a_synchronous_condenser_generates_nothing_in_infeasible_conditions(case9):
    grid = case9.to_dict()
    grid["gen"][2, [1, 8, 9]] = 0.0
    data = draw_conditions(rpf.load_case(grid), 40, feasible=False, seed=0)
    assert not data.controls[:, 2].any()
    assert np.median(data.rho) > 1e-4


def test_generators_are_named_by_their_rows_in_the_file(case9):
    """Generator 1 is out of service, and no branch has a rating."""
    grid = case9.to_dict()
    grid["gen"][0, 7], grid["bus"][:2, 1], grid["branch"][:, 5] = 0, [1, 3], 0
    grid["bus"][:, 2:4] *= 0.7
    setup = Setup(rpf.load_case(grid), TINY, seed=0)
    titles = [ax.get_title().partition(":")[0] for ax in balancing.slack_errors(setup).figure.axes]
    assert titles == ["generator 2", "generator 3", "distributed"]
    assert "at branch 4" in targets.angles(setup).claims[0].measured
    assert "$P_{2}$" in balancing.rho_along_slack(setup).figure.axes[0].get_xlabel()
    figure, (claim,) = optimising.contours(setup)
    assert claim.measured.startswith("in (P2, P3)")
    assert not any("current" in ax.get_title() for ax in figure.axes)


def test_the_opf_frees_everything_if_two_generators_cannot_meet_the_limits(case9, surrogate9):
    grid = case9.to_dict()
    grid["gen"][:2, 8] = 100.0  # with generator 3 at the file's 85 MW, the load is 30 MW short
    (claim,) = optimising.contours(with_surrogate(rpf.load_case(grid), surrogate9)).claims
    # Generator 2 is at its limit, where any surrogate would find it.
    assert claim.measured.startswith("in (P1, P3) of the OPF over all generators")
    assert float(re.search(r"(\S+) p.u. apart by the balance", claim.measured)[1]) < 1e-2


@pytest.mark.parametrize(
    ("table", "rows", "column", "value", "experiment", "cause"),
    [
        ("gencost", slice(None), slice(4, 6), 0.0, penalties.penalty_sweep, "no costs that depend"),
        ("gencost", 1, 4, np.nan, optimising.contours, "gencost row 2"),
        ("gen", slice(1, 3), 8, 10.0, optimising.contours, "only one to dispatch"),
        ("gen", slice(None), 8, 10.0, penalties.penalty_sweep, "no dispatchable generator"),
        ("gen", slice(None), slice(8, 10), 0.0, balancing.frequency, "no governor responds"),
    ],
)
def test_an_experiment_is_skipped_with_its_cause(
    case9, table, rows, column, value, experiment, cause
):
    grid = case9.to_dict()
    grid[table][rows, column] = value
    figure, (claim,) = experiment(Setup(rpf.load_case(grid), TINY, seed=0))
    assert figure is None
    assert claim.holds is None
    assert cause in claim.measured


def test_a_grid_without_pq_buses_has_no_magnitudes_to_compare(case9):
    grid = case9.to_dict()
    del grid["branch_g"]
    grid["bus"], grid["branch"] = grid["bus"][:3], grid["branch"][:2]
    grid["bus"][:, 2], grid["branch"][:, :2] = 100.0, [[1, 2], [2, 3]]
    setup = Setup(rpf.load_case(grid), TINY, seed=0)
    claims = prediction.errors(setup).claims + prediction.residuals(setup).claims
    assert all(map(is_finite, claims))
    reasons = [claim.measured for claim in claims if claim.holds is None]
    assert len(reasons) == 4
    assert all("has a generator" in reason for reason in reasons)


@pytest.mark.parametrize("failing", ["exact", "surrogate", "penalty"])
def test_solves_without_an_answer_give_no_number_and_no_yes(case9, surrogate9, failing):
    class Failing(Setup):
        def solve(self, block):
            forms = ["exact"]
            if hasattr(block, "learned"):
                forms = ["surrogate", "balance" if hasattr(block.learned, "balance") else "penalty"]
            if failing in forms:
                return rpf.Result("failed", "The test makes this solve fail.", "none")
            return super().solve(block)

    setup = with_surrogate(case9, surrogate9, Failing)
    for experiment in TASKS:
        figure, claims = experiment(setup)
        if figure is not None:
            figure.savefig(io.BytesIO(), dpi=20)
        for claim in claims:
            assert is_finite(claim), claim
            assert not claim.holds, claim
            if failing == "exact":
                assert claim.holds is None, claim
                assert "exact" in claim.measured


def test_the_options_of_a_study_reach_the_solver(case9):
    setup = Setup(case9, TINY, seed=0)
    stopped = replace(setup, solve_options={"options": {"max_iter": 1}})
    assert stopped.solve(rpf.OptimalPowerFlow(case9)).status == "failed"
    assert setup.solve(rpf.OptimalPowerFlow(case9)).status == "solved"


def test_an_unsuitable_case_is_refused_before_anything_is_written(case9, tmp_path):
    one_bus = case9.to_dict()
    one_bus["bus"][0, 2] = 50.0
    one_bus["bus"][1:, 1] = 4
    unsuitable = {
        "2 islands": case9.without_branch(4),
        "no active power": case9.scale_loads(0.0),
        "no branch": rpf.load_case(one_bus),
    }
    for cause, case in unsuitable.items():
        with pytest.raises(rpf.InputError, match=cause):
            run_study(case, tmp_path / "study", quick=True, seed=0)
    assert not (tmp_path / "study").exists()
