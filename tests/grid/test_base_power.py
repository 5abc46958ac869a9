"""The same grid gives the same answers and verdicts on any base power."""

import numpy as np
import pandas as pd
import pytest

import rpf_opt as rpf
from rpf_opt.grid import columns as c

on_other_bases = pytest.mark.parametrize("base", [1.0, 10_000.0])


def on_base(data, base):
    """Return the case of a PYPOWER dict on another base power, with the default K_V."""
    ratio = base / data["baseMVA"]
    branch = data["branch"].copy()
    branch[:, [c.BR_R, c.BR_X, c.BR_B]] *= [ratio, ratio, 1 / ratio]
    kept = {name: matrix for name, matrix in data.items() if name != "k_v"}
    return rpf.load_case(kept | {"baseMVA": base, "branch": branch})


@pytest.mark.parametrize("base", [1.0, 100.0, 10_000.0])
@pytest.mark.parametrize(
    ("p_max", "q_max", "mvar_per_pu"),
    [(30, 40, 50 / 0.05), (0.3, 0.4, 100), (6000, 8000, 100_000), (9999, 9999, 100 / 0.05)],
    ids=["ordinary", "small", "large", "unlimited"],
)
def test_the_default_droop_is_the_same_on_any_base(case9, base, p_max, q_max, mvar_per_pu):
    data = case9.to_dict()
    data["gen"][2, [c.PG, c.QG, c.PMIN, c.PMAX, c.QMIN, c.QMAX]] = 0, 0, 0, p_max, -q_max, q_max
    assert on_base(data, base).generators.k_v[2] * base == pytest.approx(mvar_per_pu)


@on_other_bases
def test_a_power_flow_has_the_same_voltages_on_any_base(case9, base):
    usual, other = (rpf.solve(rpf.PowerFlow(on_base(case9.to_dict(), b))) for b in (100.0, base))
    assert other.voltages == pytest.approx(usual.voltages, abs=1e-6)


@pytest.mark.parametrize("name", ["case9", "feeder"])
def test_a_shipped_case_has_the_droop_that_its_surrogate_learned(name):
    learned = rpf.load_surrogate(name).case.generators.k_v
    assert rpf.load_case(name).generators.k_v == pytest.approx(learned, rel=1e-12)
