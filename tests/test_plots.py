import numpy as np
import pytest
from answers import solved
from matplotlib.figure import Figure

import rpf_opt as rpf


@pytest.mark.parametrize("name", ["case9", "case16ci", "case1354pegase"])
def test_plots_draw_the_results_numbers(name):
    result, axes = solved(rpf.PowerFlow(rpf.load_case(name))), Figure().subplots(5)
    assert rpf.plots.voltages(result, axes[0]) is axes[0]
    np.testing.assert_array_equal(axes[0].lines[0].get_ydata(), result.buses.vm_pu)
    bars = rpf.plots.dispatch(result, axes[1]).containers[1]
    np.testing.assert_allclose([bar.get_height() for bar in bars], result.generators.p_mw)
    for ax, show in zip(axes[2:], ("voltage", "residual", "loading"), strict=True):
        places = np.vstack(
            [dots.get_offsets() for dots in rpf.plots.network(result, ax, show).collections[-2:]]
        )
        assert len(np.unique(places, axis=0)) == len(result.buses)
    np.testing.assert_array_equal(
        axes[4].collections[1].get_array(), result.branches.loading_percent
    )


def test_a_failed_solve_has_no_picture(case9):
    with pytest.raises(rpf.InputError, match="no operating point"):
        rpf.plots.voltages(rpf.solve(rpf.OptimalPowerFlow(case9), options={"max_iter": 1}))
