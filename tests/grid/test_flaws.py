"""Data that a task does not read does not stop it."""

import numpy as np
import pytest
import scipy.io
from answers import CASE9_TEXT, DATA, pypower_flow, pypower_opf, solved

import rpf_opt as rpf

pytestmark = pytest.mark.filterwarnings("ignore::rpf_opt.CaseWarning")


def voltages(case):
    return solved(rpf.PowerFlow(case, hold_voltage=True)).buses.vm_pu


def cost(case):
    return solved(rpf.OptimalPowerFlow(case)).cost


def assert_only_an_opf_is_stopped(case, sound, named):
    np.testing.assert_allclose(voltages(case), voltages(sound), atol=1e-8)
    solved(rpf.ResidualPowerFlow(case))
    solved(rpf.QuasiSteadyState(case))
    with pytest.raises(rpf.InputError, match=named):
        rpf.OptimalPowerFlow(case)


def test_extra_cost_rows():
    case = rpf.load_case(DATA / "extra_cost_rows.m")
    assert voltages(case)[2] == pytest.approx(0.98351, abs=1e-5)
    with pytest.raises(rpf.InputError, match="gencost has 3 rows for 1 generators"):
        rpf.OptimalPowerFlow(case)


@pytest.mark.parametrize(
    ("matrix", "place", "value", "named"),
    [
        ("gen", (2, 9), 999, "generator 3.*(?i:pmin)"),
        ("gen", (0, 8), np.nan, "generator 1 has NaN for Pmax"),
        ("gen", (1, 4), 999, "generator 2 has Qmin 999 above Qmax"),
        ("gen", (1, 3), np.nan, "generator 2 has NaN for Qmax"),
        ("gen", (1, 10), 50, "generator 2 has a capability curve"),
        ("bus", (4, 12), 1.2, "bus 5 has Vmin 1.2 above Vmax 1.1"),
        ("bus", (4, 11), np.nan, "bus 5 has NaN for Vmax"),
        ("branch", (3, 5), -1, "branch 4 has the negative rating"),
        ("branch", (3, 5), np.nan, "branch 4 has NaN for its rating"),
        ("branch", (3, [11, 12]), [30, -30], "branch 4 has angmin 30 above"),
    ],
)
def test_a_flawed_limit_gives_a_warning_and_stops_an_opf(case9, matrix, place, value, named):
    data = case9.to_dict()
    data[matrix][place] = value
    with pytest.warns(rpf.CaseWarning, match=named):
        case = rpf.load_case(data)
    assert_only_an_opf_is_stopped(case, case9, named)


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("mpc.gencost(3, :) = [];", "2 rows for 3 generators"),
        ("mpc.gencost = mpc.gencost(:, 1:3);", "3 columns"),
        ("mpc.gencost(2, 1) = 3;", r"row 2 \(generator 2\) has model 3"),
        ("mpc.gencost(2, 4) = 9;", "row 2.*NCOST = 9"),
        ("mpc.gencost(3, 6) = NaN;", "row 3.*NaN"),
        ("mpc.gencost(1, 1:8) = [1 0 0 2 100 1000 0 0];", "row 1.*out of order"),
        ("mpc.gencost(1, 1:8) = [1 0 0 2 100 1000 100 2000];", "two costs at 100 MW"),
        ("mpc.gencost = [2 0 0 2 10 0; 2 0 0 3 1 10 0; 2 0 0 2 10 0];", "line .*this row has"),
        ("mpc.gencost = my_costs(3);", "my_costs.*savecase"),
    ],
)
def test_a_flawed_cost_stops_only_an_opf(tmp_path, case9, statement, named):
    (tmp_path / "mine.m").write_text(CASE9_TEXT + statement)
    assert_only_an_opf_is_stopped(rpf.load_case(tmp_path / "mine.m"), case9, named)


def test_flaws_of_a_generator_out_of_service_stop_nothing(case9):
    data = case9.scale_loads(0.9).to_dict()
    data["gen"][2, 7] = 0
    expected = pypower_opf(data)["f"]
    data["gen"][2, 9], data["gencost"][2, 0] = 999, 7
    assert cost(rpf.load_case(data)) == pytest.approx(expected, rel=1e-6)


def test_a_repeated_cost_point():
    assert cost(rpf.load_case(DATA / "repeated_cost_point.m")) == pytest.approx(502.208, abs=1e-3)


def test_a_spare_bus_is_left_out():
    with pytest.warns(rpf.CaseWarning, match="bus 3 is left out"):
        case = rpf.load_case(DATA / "spare_bus.m")
    assert voltages(case).to_dict() == pytest.approx({1: 1, 2: 0.98351}, abs=1e-5)
    assert cost(case) == pytest.approx(502.208, abs=1e-3)


def test_a_spare_island_is_left_out_with_its_branch(tmp_path):
    (tmp_path / "mine.m").write_text(
        (DATA / "spare_bus.m").read_text()
        + "mpc.bus(4, :) = [4 mpc.bus(3, 2:end)]; mpc.branch(2, :) = [3 4 mpc.branch(1, 3:end)];"
    )
    with pytest.warns(rpf.CaseWarning, match="bus 3, 4 is left out"):
        case = rpf.load_case(tmp_path / "mine.m")
    assert case.branches.number.tolist() == [1]
    assert cost(case) == pytest.approx(502.208, abs=1e-3)


def solved_version_1(data, by):
    """Version 1 has an OPF's multipliers, and the flows, where version 2 has more limits."""
    result = pypower_opf(data) if by == "opf" else pypower_flow(data)
    gen, branch = result["gen"], result["branch"]
    return {
        "baseMVA": np.array([[result["baseMVA"]]]),
        "bus": result["bus"],
        "gen": np.hstack([gen[:, :10], gen[:, 21:25]]),
        "branch": np.hstack([branch[:, :11], branch[:, 13:19]]),
        "gencost": data["gencost"],
    }


@pytest.mark.parametrize("by", ["pf", "opf"])
@pytest.mark.parametrize("form", ["dict", "stated", "m", "mat"])
def test_a_solved_version_1_case(tmp_path, case9, by, form):
    fields, source = solved_version_1(case9.to_dict(), by), tmp_path / f"old.{form}"
    if form == "mat":
        scipy.io.savemat(source, fields)
    elif form == "m":
        lines = ["function [baseMVA, bus, gen, branch, areas, gencost] = old"]
        for name, matrix in fields.items():
            lines += [f"{name} = [", *(" ".join(map(str, row)) for row in matrix), "];"]
        source.write_text("\n".join(lines))
    else:
        source = fields | ({"version": "1"} if form == "stated" else {})
    assert cost(rpf.load_case(source)) == pytest.approx(5296.69, abs=0.01)


def test_angle_limits_need_version_2_or_all_generator_columns(case9):
    data = case9.to_dict()
    data["branch"][:, 11:13] = -4, 4
    limited = cost(rpf.load_case(data))
    assert limited > 5297
    del data["version"]
    assert cost(rpf.load_case(data)) == pytest.approx(limited)
    data["gen"] = data["gen"][:, :10]
    assert cost(rpf.load_case(data | {"version": "2"})) == pytest.approx(limited)
    with pytest.warns(rpf.CaseWarning, match="read as version 1, without angle limits"):
        assert cost(rpf.load_case(data)) == pytest.approx(5296.69, abs=0.01)
