import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import solved

import rpf_opt as rpf
from rpf_opt.results import display


@pytest.fixture(scope="module")
def case118():
    return rpf.load_case("case118")


def first_column(text, title):
    """The elements of the printed table whose title starts so."""
    section = next(part for part in text.split("\n\n") if part.startswith(title))
    return [line.split()[0] for line in section.splitlines()[2:]]


def numbers(series):
    return [str(number) for number in series.index]


def test_only_a_power_flow_that_droops_says_so(case9):
    drooped = solved(rpf.PowerFlow(case9))
    assert str(drooped).count("--hold-voltage") == drooped._repr_html_().count("--hold-v") == 1
    for block in (rpf.PowerFlow(case9, hold_voltage=True), rpf.OptimalPowerFlow(case9)):
        assert "--hold-voltage" not in str(solved(block))


def test_a_small_grid_shows_every_row(case9):
    text = str(solved(rpf.PowerFlow(case9)))
    assert first_column(text, "buses") == first_column(text, "branches") == list("123456789")
    assert "left out" not in text


def test_a_large_grid_shows_its_worst_rows(case118):
    result = solved(rpf.OptimalPowerFlow(case118))
    text, buses = str(result), result.buses
    assert first_column(text, "buses: lowest voltages") == numbers(buses.vm_pu.nsmallest(5))
    assert first_column(text, "buses: highest prices") == numbers(buses.lmp.nlargest(5))
    assert first_column(text, "generators") == numbers(result.generators.p_mw.nlargest(5))
    assert "load 4242 MW" in text
    assert "49 of generators, 181 of branches" in text
    assert result._repr_html_().count("<tr") < 50
    assert len(result.to_dict()["buses"]) == 118


def test_a_large_grid_without_a_solution_shows_where_it_gives_way(case118):
    result = rpf.solve(rpf.PowerFlow(case118.scale_loads(5)))
    assert result.status == "infeasible"
    text = str(result)
    assert first_column(text, "buses: largest res") == numbers(result.buses.residual_pu.nlargest(5))
    assert "--out FILE.json" in text


def test_a_failed_solve_prints_its_reason_alone(case9):
    result = rpf.solve(rpf.OptimalPowerFlow(case9), options={"max_iter": 1})
    assert str(result) == f"failed by {result.solver}: {result.message}"


def test_several_blocks_show_a_row_each_or_the_first(case9, monkeypatch):
    model = pyo.ConcreteModel()
    for hour in range(11):
        model.add_component(f"hour{hour}", rpf.PowerFlow(case9))
    result = solved(model)
    assert len(first_column(str(result), "blocks")) == 11
    assert str(result).count("--hold-voltage") == 1
    monkeypatch.setattr(display, "MAX_ROWS_SHOWN", 10)
    assert "rows left out: 1 of blocks" in str(result)


def test_a_row_that_is_shown_twice_counts_once():
    table = pd.DataFrame({"x": [1.0, 2.0, 3.0, None]})
    sections = [display.worst("t", table, sign * table.x, "", count=2) for sign in (1, -1)]
    assert display.Page([], sections, "hint").text().endswith("rows left out: 1 of t\nhint")


def test_html_shows_users_text_as_text():
    table = pd.DataFrame({"injector": ["<b>"]})
    assert "<b>" not in display.Page(["<b>"], [display.whole("<b>", table)], "").html()


def test_a_wide_table_goes_on_below_and_loses_no_column():
    table = pd.DataFrame({f"column_{k:02}": [k + 0.5, -1.4e-9] for k in range(20)})
    text = display.Page([], [display.whole("t", table.rename_axis("bus"))], "").text()
    parts = [part.splitlines()[-3:] for part in text.split("\n\n")]
    assert [name for head, _, _ in parts for name in head.split()[1:]] == list(table)
    assert all(head.split()[0] == "bus" and len(head) <= 100 for head, _, _ in parts)
    assert {cell for _, _, last in parts for cell in last.split()[1:]} == {"0"}
