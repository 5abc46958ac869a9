"""A case takes some things from its surrogate. A warning says so where the answer depends on it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from answers import solved
from meters import readings

import rpf_opt as rpf
from rpf_opt.surrogate.surrogate import matching_case

PD, QD, QMAX = 2, 3, 3
TABLE = pd.DataFrame({"load_scale": [0.9, 1.0]})
USES = {
    "a block": lambda case, net: rpf.PowerFlow(case, surrogate=net),
    "a schedule": lambda case, net: rpf.Schedule(case, TABLE, surrogate=net),
    "windows": lambda case, net: rpf.solve_rolling(case, TABLE, window=1, step=1, surrogate=net),
    "a batch": lambda case, net: rpf.solve_batch(case, case.controls, surrogate=net),
    "scenarios": lambda case, net: rpf.solve_scenarios(case, TABLE, "pf", surrogate=net),
    "adapting": lambda case, net: net.adapt(case, samples=200),
}


@pytest.fixture(scope="module")
def by_default(case9):
    """Without the paper's K_V, which the surrogate has learned."""
    return rpf.load_case({k: v for k, v in case9.to_dict().items() if k != "k_v"})


def warnings_of(work, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work(*arguments)
    return [each for each in caught if each.category is rpf.CaseWarning]


@pytest.mark.parametrize("use", USES)
def test_a_replaced_k_v_is_said_once_in_each_call(by_default, surrogate9, use):
    for _ in range(2):
        (warning,) = warnings_of(USES[use], by_default, surrogate9)
        assert "K_V" in str(warning.message) and "with_k_v" in str(warning.message)
        assert "generator 2 has 21 in place of" in str(warning.message)
        assert warning.filename == __file__


@pytest.mark.filterwarnings("ignore:the adapted surrogate is far less accurate")
def test_the_warnings_advice_works(by_default, surrogate9):
    assert not warnings_of(USES["a block"], by_default.with_k_v([130, 21, 13]), surrogate9)
    own = by_default.with_k_v(by_default.generators.k_v)
    polished = solved(rpf.PowerFlow(own, surrogate=surrogate9.adapt(own, samples=200)), polish=True)
    exact = solved(rpf.PowerFlow(by_default))
    np.testing.assert_allclose(polished.voltages, exact.voltages, atol=1e-8)


def test_only_limits_that_change_k_v_are_warned_of():
    surrogate = rpf.load_surrogate("pglib_opf_case30_ieee")
    case = rpf.load_case("pglib_opf_case30_ieee").scale_loads(0.9)
    assert not warnings_of(matching_case, surrogate, case)
    data = case.to_dict()
    data["gen"][1, QMAX] *= 2
    (warning,) = warnings_of(matching_case, surrogate, rpf.load_case(data))
    assert "generator 2 has" in str(warning.message) and "generator 1" not in str(warning.message)


def test_other_load_buses_matter_to_an_estimate_only(case9, surrogate9):
    data = case9.to_dict()
    data["bus"][4, [PD, QD]] = 0
    case = rpf.load_case(data)
    assert not warnings_of(matching_case, surrogate9, case, "pf")
    (warning,) = warnings_of(matching_case, surrogate9, case, "estimation")
    assert "differ at bus 5" in str(warning.message)
    meters = readings(solved(rpf.PowerFlow(case)), seed=0)
    with pytest.warns(rpf.CaseWarning, match="differ at bus 5"):
        rpf.StateEstimation(case, meters, surrogate=surrogate9)
