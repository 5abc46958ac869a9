import numpy as np
import pytest
from answers import solved
from matplotlib.backends.backend_agg import FigureCanvasAgg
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


@pytest.fixture(scope="module")
def pegase():
    return solved(rpf.PowerFlow(rpf.load_case("case1354pegase")))


def test_each_of_many_generators_has_a_visible_bar(pegase):
    canvas = FigureCanvasAgg(Figure(figsize=(3, 3), dpi=100))  # under a pixel for each bar
    ax = rpf.plots.dispatch(pegase, canvas.figure.subplots())
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba(), dtype=int)[::-1]
    tall = [bar for bar in ax.containers[1] if abs(bar.get_height()) > 100]
    x, y = ax.transData.transform([bar.get_center() for bar in tall]).astype(int).T
    blueness = pixels[y, x, 2] - pixels[y, x, 0]
    assert len(tall) > 100
    assert blueness.min() > 75


def test_a_large_diagram_names_its_extremes(pegase):
    voltage, loading = Figure().subplots(2)
    vm, percent = pegase.buses.vm_pu, pegase.branches.loading_percent
    named = [text.get_text().split(":")[0] for text in rpf.plots.network(pegase, voltage).texts]
    assert named == [f"bus {vm.idxmax()}", f"bus {vm.idxmin()}"]
    (label,) = rpf.plots.network(pegase, loading, show="loading").texts
    assert label.get_text() == f"branch {percent.idxmax()}: 110%"


def test_the_voltage_axis_holds_every_bus(pegase):
    low, high = rpf.plots.voltages(result=pegase, ax=Figure().subplots()).get_ylim()
    assert 0.85 < low < pegase.buses.vm_pu.min() < pegase.buses.vm_pu.max() < high < 1.15


def test_a_failed_solve_has_no_picture(case9):
    with pytest.raises(rpf.InputError, match="no operating point"):
        rpf.plots.voltages(rpf.solve(rpf.OptimalPowerFlow(case9), options={"max_iter": 1}))
