"""The shipped surrogates at their own files' values, against the exact blocks."""

from functools import cache

import numpy as np
import pytest
from answers import solved
from meters import readings

import rpf_opt as rpf

CASE30, CASE118 = "pglib_opf_case30_ieee", "pglib_opf_case118_ieee"
shipped = pytest.mark.parametrize("name", ["case9", CASE30, CASE118])
surrogate_of = cache(rpf.load_surrogate)


def agree(make, name):
    """The surrogate's result and the exact one, once the check has passed inside the range."""
    surrogate = surrogate_of(name)
    learned, exact = (solved(make(surrogate.case, surrogate=each)) for each in (surrogate, None))
    assert learned.check.ok and not learned.check.at_edge, learned.check.message
    return learned, exact


@shipped
@pytest.mark.parametrize(
    ("block", "options"),
    [
        (rpf.ResidualPowerFlow, {}),
        (rpf.PowerFlow, {}),
        (rpf.PowerFlow, {"hold_voltage": True}),
        (rpf.QuasiSteadyState, {}),
    ],
)
def test_flows(name, block, options):
    learned, exact = agree(lambda case, **physics: block(case, **options, **physics), name)
    np.testing.assert_allclose(learned.buses.vm_pu, exact.buses.vm_pu, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("name", "generator", "limit"),
    [("case9", 2, "p_min"), ("case9", 3, "p_max"), (CASE30, 2, "p_max"), (CASE118, 45, "p_min")],
)
def test_an_opf_with_a_generator_at_its_limit(name, generator, limit):
    def held(case, surrogate):
        block = rpf.OptimalPowerFlow(case, surrogate=surrogate)
        block.gen_p[generator].fix(float(getattr(case.generators, limit)[generator - 1]))
        return block

    learned, exact = agree(held, name)
    assert learned.cost == pytest.approx(exact.cost, rel=1e-4)


@pytest.mark.parametrize(("name", "seed"), [("case9", 0), (CASE30, 0), (CASE30, 1), (CASE118, 0)])
def test_an_estimate_from_noisy_meters_is_as_good_as_the_exact_one(name, seed):
    truth = solved(rpf.PowerFlow(surrogate_of(name).case))
    table = readings(truth, seed)
    results = agree(lambda case, **physics: rpf.StateEstimation(case, table, **physics), name)
    learned, exact = ((each.buses.vm_pu - truth.buses.vm_pu).abs().max() for each in results)
    assert learned < exact + 1e-4
