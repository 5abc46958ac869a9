import tracemalloc

import numpy as np
import pytest
from answers import RPF_POINTS, solved

import rpf_opt as rpf


def varied(case, count):
    rows = np.tile(case.controls, (count, 1))
    loads = [name.startswith("load") for name in case.control_names]
    rows[:, loads] *= np.random.default_rng(0).uniform(0.97, 1.03, (count, sum(loads)))
    return rows


def block_for(case, slack, **options):
    if slack is None:
        return rpf.ResidualPowerFlow(case, **options)
    return (
        rpf.QuasiSteadyState(case, **options)
        if slack == "frequency"
        else rpf.PowerFlow(case, slack=slack, **options)
    )


def test_reference_figures(case9):
    rows = [point["controls"] for point in RPF_POINTS]
    for slack, key in ((None, "rpf"), (1, "slack_on_gen_1"), ("distributed", "slack_distributed")):
        found = rpf.solve_batch(case9, rows, slack).voltages
        np.testing.assert_allclose(
            found, [point[key]["voltages"] for point in RPF_POINTS], atol=1e-8, rtol=0
        )


@pytest.mark.parametrize("slack", [None, "default", "distributed", "frequency"])
@pytest.mark.parametrize("name", ["case118", "case16ci", "case89pegase", "components"])
def test_the_pyomo_blocks_are_the_definition(case9, name, slack):
    if name == "components":
        case = case9.with_zip_loads((0.2, 0.3, 0.5)).with_frequency_loads(1.5, -1)
        case = case.with_injector(rpf.SynchronousMachine(p=0.3, vref=1.05), bus=6, name="g")
    else:
        case = rpf.load_case(name)
    batch = rpf.solve_batch(case, rows := varied(case, 35), slack)
    assert batch.converged.all()
    for k in (0, 34):
        result = solved(block_for(case, slack, controls=rows[k]))
        np.testing.assert_allclose(batch.voltages[k], result.voltages, atol=1e-8, rtol=0)
        np.testing.assert_allclose(batch.controls[k], result.controls, atol=1e-8, rtol=0)
        assert batch.rho[k] == pytest.approx(result.rho, abs=1e-10)


@pytest.mark.parametrize("slack", [2, "distributed", "frequency"])
def test_on_a_surrogate(case9, surrogate9, slack):
    case = case9.with_frequency_loads(1.5)
    rows = varied(case, 300)
    rows[7, 3] = 0.9
    batch = rpf.solve_batch(case, rows, slack, surrogate9)
    result = solved(block_for(case, slack, surrogate=surrogate9, controls=rows[-1]))
    np.testing.assert_allclose(batch.voltages[-1], result.voltages, atol=1e-8, rtol=0)
    np.testing.assert_allclose(batch.voltages, surrogate9.predict(batch.controls), atol=1e-12)
    assert np.flatnonzero(~batch.in_range).tolist() == [7]


def test_a_diverging_row_leaves_the_others_alone(case9):
    rows = varied(case9, 70)
    clean = rpf.solve_batch(case9, rows, 1)
    rows[[3, 40], 6:] *= [[10], [1e200]]
    mixed = rpf.solve_batch(case9, rows, 1)
    assert np.flatnonzero(~mixed.converged).tolist() == [3, 40]
    assert np.isnan(mixed.voltages[3]).all()
    np.testing.assert_array_equal(mixed.voltages[mixed.converged], clean.voltages[mixed.converged])


def test_working_memory_does_not_grow_with_the_rows(case9):
    extra = []
    for count in (100, 100_000, 400_000):
        rows = varied(case9, count)
        tracemalloc.start()
        result = rpf.solve_batch(case9, rows, 1)
        extra.append(
            tracemalloc.get_traced_memory()[1] - sum(a.nbytes for a in vars(result).values())
        )
        tracemalloc.stop()
    assert extra[2] < 1.1 * extra[1]
