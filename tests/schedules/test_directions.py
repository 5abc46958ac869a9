"""A battery with losses keeps to one direction in a period, and chooses it well."""

import pytest
from arbitrage import behind_a_connection, best_arbitrage, overlap

import rpf_opt as rpf


@pytest.mark.parametrize(
    "price", [[-50, -52, -49, -51, -50, -48], [-5, -30, -31, 20, -10, -12, -9]]
)
def test_negative_prices_earn_what_a_mixed_integer_program_does(price):
    case = behind_a_connection(rpf.Battery(1, 1, efficiency=0.9, start=0.5), 1e-6, 5)
    plan = rpf.Schedule(case, {"price[1]": price})
    components = set(plan.component_map())
    assert rpf.solve(plan).cost == pytest.approx(best_arbitrage(price, 0.9, 0.5), rel=0.01)
    assert overlap(plan) < 1e-6 and set(plan.component_map()) == components


def test_it_discharges_at_a_loss_to_make_room_for_what_cannot_be_exported():
    case = behind_a_connection(rpf.Battery(2, 1, efficiency=0.9, start=0.9), 1e-3, 1)
    plan = rpf.Schedule(case, {"load_p_mw[2]": [0, -1.3], "price[1]": [-20, -5]})
    result = rpf.solve(plan)
    first, second = result.injectors.p_mw
    assert result.status == "solved" and first > 0 and second < -0.29 and overlap(plan) < 1e-6
