"""The batch gives the table that a block for each row gives, which naming a solver still does."""

import numpy as np
import pandas as pd
import pytest

import rpf_opt as rpf
from rpf_opt.studies import scenarios

TABLE = pd.DataFrame({"name": list("abcde"), "load_scale": [0.7, "x", 1.1, 9.0, 1.0]})


@pytest.mark.parametrize(
    ("task", "options"),
    [
        ("pf", {}),
        ("pf", {"slack": "distributed", "hold_voltage": True}),
        ("pf", {"q_limits": True}),
        ("qss", {"droop": {1: 0.05, 2: 0.1}}),
    ],
)
@pytest.mark.parametrize("is_split", [False, True])
def test_the_same_table_with_only_the_failing_row_on_a_block(monkeypatch, task, options, is_split):
    data = rpf.load_case("case9").to_dict()
    data["gen"][1:, 3], data["branch"][:, 5] = 20, 120
    case = rpf.load_case(data).with_tap(1, 0.9, 1.1).with_frequency_loads(1.5)
    case = case.with_injector(rpf.PowerInjector(0.1), bus=7, name="pv")
    case = case.without_branch(7) if is_split else case
    table = TABLE.assign(**{"tap[1]": 1.02, "load_p_mw[4]": 5.0})
    by_blocks = rpf.solve_scenarios(case, table, task, solver="rpf_ipopt", **options)
    solved, solve = [], scenarios.solve
    monkeypatch.setattr(
        scenarios, "solve", lambda *given, **named: solved.append(1) or solve(*given, **named)
    )
    by_batch = rpf.solve_scenarios(case, table, task, **options)
    assert len(solved) == np.sum(by_blocks.status.isin(["infeasible", "failed"])) >= 1
    assert by_batch.violations.max() > 0
    is_solved = by_blocks.status == "solved"
    pd.testing.assert_frame_equal(by_batch[is_solved], by_blocks[is_solved], atol=1e-5)
    assert by_batch.status.equals(by_blocks.status)
