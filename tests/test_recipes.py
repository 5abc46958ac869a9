"""The recipes of docs/contributing.md, carried out as that page prints them."""

import re

import pyomo.environ as pyo
import pytest
from answers import ROOT

import rpf_opt as rpf

PAGE = (ROOT / "docs" / "contributing.md").read_text()


@pytest.fixture(scope="module")
def recipes():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.S):
        exec(code, names)
    return names


def test_a_new_task_is_solved_and_reported(recipes):
    result, factor = recipes["nose_result"], recipes["nose"].factor.value
    assert result.status == "solved"
    case = rpf.load_case("case9")
    assert rpf.solve(rpf.PowerFlow(case.scale_loads(0.999 * factor))).status == "solved"
    assert rpf.solve(rpf.PowerFlow(case.scale_loads(1.001 * factor))).status == "infeasible"
    assert result.slack_mw > 315 * (factor - 1)  # the added load, and more losses


def test_a_new_device_is_priced_and_reported(recipes):
    result = recipes["plan_result"]
    capacity_mw, wanted_mw = 250 + 300 + 270, 300
    lacking = (result.periods.generation_mw + wanted_mw - capacity_mw).clip(lower=0)
    assert lacking[0] == 0 and lacking[1] > 100
    assert result.periods.margin_lacking_mw.tolist() == pytest.approx(lacking.tolist(), abs=1e-4)

    by_hand = rpf.OptimalPowerFlow(rpf.load_case("case9").scale_loads(2.0))
    by_hand.objective.expr += 500 * (sum(by_hand.gen_p.values()) + 3.0 - 8.2)
    rpf.solve(by_hand)
    assert result.periods.cost[1] == pytest.approx(pyo.value(by_hand.objective), rel=1e-6)


def test_the_engine_names_no_device_and_no_task():
    for path in (ROOT / "rpf_opt" / "solving").rglob("*.py"):
        text = path.read_text()
        assert not re.search(r"rpf_opt\.devices\.(?!device\b)|\.task [!=]= ", text), path.name


def test_the_reading_order_names_files_that_exist():
    files = re.findall(r"`(\w+/[\w/]+\.py)`", PAGE)
    assert files and [name for name in files if not _exists(name)] == []


def _exists(name):
    return (ROOT / name).exists() or (ROOT / "rpf_opt" / name).exists()
