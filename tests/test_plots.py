import numpy as np
import pandas as pd
import pytest
from answers import solved
from matplotlib.axes import Axes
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


def _schedule(case, table, **options):
    result = rpf.solve(rpf.Schedule(case, pd.DataFrame(table), **options))
    return result, rpf.plots.schedule(result, Figure(figsize=(10, 7)).subplots(3))


def _with_battery(case):
    return case.with_injector(rpf.Battery(0.2, 0.3, start=0.5), bus=5, name="store")


def test_a_schedule_draws_its_numbers_under_the_users_labels(case9):
    table = {"when": ["night", "$x^$", "2025-06-02T18:00"], "load_scale": [0.6, 1, 1.2]}
    result, (price, energy, voltage) = _schedule(_with_battery(case9), table, hours=[1, 2, 0.5])
    np.testing.assert_allclose(price.patches[0].get_data().values, result.lmp.max(axis=1))
    outline = energy.collections[0].get_paths()[0].vertices.round(3).tolist()
    assert [0, 15] in outline
    assert [1, 30] in outline
    high, edges, low = voltage.patches[0].get_data()
    np.testing.assert_array_equal([low, high], result.periods[["vm_min_pu", "vm_max_pu"]].T)
    assert list(edges) == [0, 1, 3, 3.5]
    labels = [label.get_text() for label in voltage.get_xticklabels()]
    assert (labels, voltage.get_xlabel()) == (["night", "$x^$", "2025-06-02\n18:00"], "when")
    FigureCanvasAgg(voltage.figure).draw()
    with pytest.raises(rpf.InputError, match=r"result\[t\]"):
        rpf.plots.voltages(result)
    with pytest.raises(rpf.InputError, match="with a Schedule"):
        rpf.plots.schedule(result[0])
    with pytest.raises(rpf.InputError, match="3 axes"):
        rpf.plots.schedule(result, price)


def test_a_long_schedule_joins_periods_and_keeps_the_extremes(case9, monkeypatch):
    monkeypatch.setattr("rpf_opt.plots.periods._STEPS", 3)
    result, axes = _schedule(_with_battery(case9), {"load_scale": [0.6, 1, 1.2, 0.7, 0.9]})
    high, edges, low = axes[0].patches[0].get_data()
    assert list(edges) == [0, 2, 4, 5]
    assert (low.min(), high.max()) == (result.lmp.min(axis=None), result.lmp.max(axis=None))


def test_an_infeasible_schedule_without_batteries(case9):
    result, (top, middle, _) = _schedule(case9, {"load_scale": [1, 2.6, 1]})
    assert top.get_title() == "case9: least infeasible schedule"
    assert list(top.patches[0].get_data().values > 0) == [False, True, False]
    np.testing.assert_allclose(middle.patches[1].get_data().values, result.periods.load_mw)


def test_the_powers_of_a_schedule_under_the_users_times(case9):
    times = pd.date_range("2025-06-01 11:30", periods=3, freq="15min")
    table = pd.DataFrame({"price[1]": [30, -5, 30], "gen_p_max_mw[3]": [20, 150, 40]}, times)
    result = rpf.solve(rpf.Schedule(_with_battery(case9), table))
    _, energy, voltage = rpf.plots.schedule(result)
    top, powers, *others = voltage.figure.axes
    assert others == [energy, voltage] and top.get_ylabel() == "price, $/MWh"
    drawn = {each.get_label(): each.get_data() for each in powers.patches}
    given = result.generators.p_mw.unstack()
    np.testing.assert_allclose(drawn["import"].values, given[1])
    np.testing.assert_allclose(drawn["plants"].values, given[3])
    np.testing.assert_allclose(drawn["curtailed"].values, [20, 150, 40], atol=1e-6)
    np.testing.assert_allclose(drawn["batteries"].values, result.injectors.p_mw)
    assert given[3][1] < 100 and voltage.get_xticklabels()[1].get_text() == "2025-06-01\n11:45"


def test_titles_say_what_is_drawn_and_grey_is_one_per_unit(case9):
    result = rpf.solve(rpf.OptimalPowerFlow(case9))
    drawn = [rpf.plots.network(result), rpf.plots.network(result, show="loading")]
    drawn += [rpf.plots.voltages(result), rpf.plots.dispatch(result)]
    assert [ax.get_title().removesuffix(" of case9") for ax in drawn] == [
        "Bus voltages",
        "Branch loading",
        "Voltage profile",
        "Dispatch",
    ]
    assert drawn[0].figure.axes[1].get_ylim() == pytest.approx((0.9, 1.1))  # case9's limits


def test_no_colour_is_a_name_paired_with_an_alpha(case9, monkeypatch):
    """matplotlib before 3.9.1 refuses a pair such as ("C0", 0.35)."""
    styles, stairs = [], Axes.stairs

    def noting(ax, *arguments, **style):
        styles.append(style)
        return stairs(ax, *arguments, **style)

    monkeypatch.setattr(Axes, "stairs", noting)
    rpf.plots.schedule(solved(rpf.Schedule(case9, {"load_scale": [0.8, 1.0]})))
    pairs = [each for style in styles for each in style.values() if isinstance(each, tuple)]
    assert pairs and not any(isinstance(each[0], str) for each in pairs)
